command: check-efficiency
description: "Sadowsky and Bucklew: a Markov chain twisted through its Perron-Frobenius eigenvector is efficient."
distribution:
  type: markov
  transition: [[0.9, 0.1], [0.4, 0.6]]
  initial: [1, 0]
  increments: [0, 1]
event: {at_least: 0.6}
methods: [oet, naive]
seed: 1

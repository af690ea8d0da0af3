command: check-efficiency
description: "Dieker and Mandjes, Section 5: one twist is efficient, although the rate function is not convex."
distribution:
  type: mixture
  per: path
  weights: [0.5, 0.5]
  components: [{type: exponential, mean: 1}, {type: exponential, mean: 5}]
event: {any_of: [{below: 0.1}, {above: 10}]}
methods: [oet, partition]
seed: 1

command: tail
description: "A link that is down a fifth of the time, in bursts: the chance that it is down for 60% of n slots."
distribution:
  type: markov
  transition: [[0.9, 0.1], [0.4, 0.6]]
  initial: [1, 0]
  increments: [0, 1]
event: {at_least: 0.6}
n: [50, 200, 1000]
methods: [auto, oet]
samples: 2e4
seed: 1
known:
  - {where: {n: 50}, log10_truth: -3.467981463706254, uncertainty: 1e-10}
  - {where: {n: 200}, log10_truth: -11.130114536435066, uncertainty: 1e-10}
  - {where: {n: 1000}, log10_truth: -50.87615401337508, uncertainty: 1e-10}

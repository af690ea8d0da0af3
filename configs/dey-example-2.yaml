command: tail
description: "Dey, Juneja and Agarwal, Example 2: an orthant with a free coordinate."
distribution: {type: multivariate_normal, mean: [0, 0], cov: [[1, 0.6], [0.6, 1]]}
n: [25, 100]
event: {at_least: [1, null]}
methods: [auto, oet, sp-is, sp-qmc]
samples: 32768
seed: 1
known:   # a normal tail
  - {where: {n: 25}, log10_truth: -6.542645672390654}
  - {where: {n: 100}, log10_truth: -23.11805340548608}

command: boundary
description: >-
  The type I error of Pocock's two-sided group-sequential test with five looks, whose critical value 2.413 is
  meant to give 5%.
distribution: {type: normal}
n: 5
statistic: sum
boundary: {upper: 2.413 * sqrt(k), lower: -2.413 * sqrt(k)}
methods: [auto, naive, mixture]
samples: 1e5
seed: 1
known:
  - {where: {n: 5}, log10_truth: -1.3008369726452267, uncertainty: 1.0e-10}

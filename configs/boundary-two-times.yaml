command: boundary
description: >-
  A boundary that is as likely to be crossed at t = 1/4 as at t = 1, so that no single twist serves.
distribution: {type: normal}
n: [20, 50, 100]
boundary: {upper: sqrt(t) * (1 + 4*(t - 0.25)^2 * (t - 1)^2)}
methods: [auto, mixture]
samples: 5e4
seed: 1
known:
  - {where: {n: 20}, log10_truth: -4.666796782234999, uncertainty: 1.0e-8}
  - {where: {n: 50}, log10_truth: -11.213679054985802, uncertainty: 1.0e-8}
  - {where: {n: 100}, log10_truth: -22.097805624835598, uncertainty: 1.0e-8}

command: boundary
description: >-
  Ruin at any time for an insurer with capital u, whose claims are exponential with rate 5 and whose premiums between
  claims are exponential with rate 3. The true value is 0.6 exp(-2 u).
distribution:
  type: sum
  terms: [{type: exponential, rate: 5}, {type: exponential, rate: 3}]
  weights: [1, -1]
n: inf
statistic: sum
boundary: {upper: 10}
sweep: {boundary.upper: [10, 100]}
methods: [auto, step-twist]
samples: 5e4
seed: 1
known:
  - {where: {boundary.upper: 10}, log10_truth: -8.907738387681393, uncertainty: 1.0e-12}
  - {where: {boundary.upper: 100}, log10_truth: -87.08074513026671, uncertainty: 1.0e-12}

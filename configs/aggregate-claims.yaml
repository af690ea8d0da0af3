command: overshoot
description: "A year of 200 lognormal claims on average, each capped at 50: the stop-loss premium above 1500."
distribution:
  type: compound
  count: {type: poisson, mean: 200}
  severity: {type: clipped, high: 50, of: {type: scipy, name: lognorm, s: 1.5}}
n: 1
statistic: sum
threshold: 1500
methods: [auto, oet]
samples: 2e4
seed: 1
known:   # by fine transform inversion
  - {where: {quantity: probability}, log10_truth: -12.704560164971992, uncertainty: 1e-9}

command: boundary
description: >-
  The average run length of a CUSUM chart for a normal mean that is in control, with the reference value 0.5, at a
  usual decision limit and at one that gives a false alarm once in 1e15 steps.
distribution: {type: normal, mean: -0.5}
n: inf
statistic: sum
floor: 0
boundary: {upper: 4}
sweep: {boundary.upper: [4, 33]}
quantities: [stopping_time]
methods: [auto, mixture]
samples: 5e4
seed: 1
known:
  - {where: {boundary.upper: 4}, log10_truth: 2.5255210739229064, uncertainty: 1.0e-9}
  - {where: {boundary.upper: 33}, log10_truth: 15.13579779081123, uncertainty: 1.0e-9}

command: boundary
description: >-
  The second example of Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary".
  Only step-twist is efficient; add --method path-twist to see a low estimate and its warning.
distribution: {type: normal}
n: [20, 50, 100]
boundary: {upper: 1 + abs(t - 0.5)}
methods: [auto, mixture, step-twist]
samples: 5e4
seed: 1
known:
  - {where: {n: 20}, log10_truth: -9.361039269672883, uncertainty: 1.0e-8}
  - {where: {n: 50}, log10_truth: -22.42479478486502, uncertainty: 1.0e-8}
  - {where: {n: 100}, log10_truth: -44.16239432456338, uncertainty: 1.0e-8}

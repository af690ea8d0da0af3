command: boundary
description: >-
  The first example of Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary".
  The boundary is steep enough for both path-twist and step-twist to be efficient. The fourth moment of
  path-twist is not, so its error bar may carry a warning.
distribution: {type: normal}
n: [20, 50, 100]
boundary: {upper: 1 + abs(2*t - 1)}
methods: [auto, mixture, step-twist, path-twist]
samples: 5e4
seed: 1
known:
  - {where: {n: 20}, log10_truth: -9.87555297460434, uncertainty: 1.0e-8}
  - {where: {n: 50}, log10_truth: -23.097085843907827, uncertainty: 1.0e-8}
  - {where: {n: 100}, log10_truth: -44.96013799903642, uncertainty: 1.0e-8}

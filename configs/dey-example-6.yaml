command: tail
description: "Dey, Juneja and Agarwal, Example 6: a paraboloid, where the relative error is bounded but does not vanish."
distribution: {type: multivariate_normal, mean: [0, 0], cov: [[1, 0], [0, 1]]}
n: [50, 500]
event:
  paraboloid: {vertex: [1, 0], curvature: [1]}
methods: [auto, oet, sp-is, sp-qmc]
samples: 32768
seed: 1
known:   # by one-dimensional quadrature
  - {where: {n: 50}, log10_truth: -12.35692221798557}
  - {where: {n: 500}, log10_truth: -110.5620523616983}

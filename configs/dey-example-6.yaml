command: tail
description: "Dey, Juneja and Agarwal, Example 6: a paraboloid, where the CoV of the paper's sampler does not vanish."
distribution: {type: multivariate_normal, mean: [0, 0], cov: [[1, 0], [0, 1]]}
n: [50, 500]
event:
  paraboloid: {vertex: [1, 0], curvature: [1]}
methods: [auto, oet, sp-is, sp-qmc, {name: sp-is, label: sp-is-paper, core: law}, bgl]
samples: 32768
seed: 1
known:   # by one-dimensional quadrature
  - {where: {n: 50}, log10_truth: -12.35692221798557}
  - {where: {n: 500}, log10_truth: -110.5620523616983}
  - where: {method: sp-is-paper}
    printed: {cov: 0.246}
    note: >-
      The printed CoV is the paper's limit as n grows, the root of (1 + 1 / 2a) / sqrt(1 + 1 / a) - 1 at a = 1.
      It is that of sp-is-paper, whose normal core follows the law alone. By default sp-is takes the paraboloid's
      own curvature into its core, and its CoV does fall toward 0.

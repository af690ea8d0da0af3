command: density
description: "Dey, Juneja and Agarwal, Table 1: the density of the mean of 30 exponentials."
distribution: {type: exponential, rate: 1}
n: 30
at: [1.0, 1.5, 2.0]
methods: [auto, {name: sp-is, a: 2, alpha: 2, p: 0.9}, cmc]
baseline: cmc
samples: 1e5
seed: 1
known:   # true values from the gamma density
  - {where: {at: 1.0}, log10_truth: 0.3382643642862611}
  - {where: {at: 1.5}, log10_truth: -1.0695063516477603}
  - {where: {at: 2.0}, log10_truth: -3.960700218555839}
  - {where: {at: 1.0, method: sp-is}, printed: {estimate: 2.185}}
  - {where: {at: 1.5, method: sp-is}, printed: {estimate: 0.087}}
  - {where: {at: 2.0, method: sp-is}, printed: {estimate: 1.105e-4}}
  - {where: {at: 1.0, method: cmc}, printed: {estimate: 2.360}}
  - {where: {at: 1.5, method: cmc}, printed: {estimate: 0.067}}
  - where: {at: 2.0, method: cmc}
    printed: {estimate: 7.342e-7}
    note: >-
      The printed cmc variances are 31.4, 0.478 and 0.334; the true ones are 27.7, 1.00 and 1.08e-3.
      At 2.0 the paper's 10,000 samples missed the region that matters, and its estimate is 150 times too low.

command: density
description: "Dey, Juneja and Agarwal, Table 1, at its own sample sizes: 1,000, and 10,000 at 2.0."
distribution: {type: exponential, rate: 1}
n: 30
at: [1.0, 1.5, 2.0]
methods: [{name: sp-is, a: 2, alpha: 2, p: 0.9}, cmc]
baseline: cmc
sweep: {samples: [1000, 10000]}
seed: 1
known:
  - {where: {at: 1.0}, log10_truth: 0.3382643642862611}
  - {where: {at: 1.5}, log10_truth: -1.0695063516477603}
  - {where: {at: 2.0}, log10_truth: -3.960700218555839}
  - {where: {at: 1.0, samples: 1000, method: sp-is}, printed: {estimate: 2.185}}
  - {where: {at: 1.0, samples: 1000, method: cmc}, printed: {estimate: 2.360}}
  - {where: {at: 1.5, samples: 1000, method: sp-is}, printed: {estimate: 0.087}}
  - {where: {at: 1.5, samples: 1000, method: cmc}, printed: {estimate: 0.067}}
  - {where: {at: 2.0, samples: 10000, method: sp-is}, printed: {estimate: 1.105e-4}}
  - {where: {at: 2.0, samples: 10000, method: cmc}, printed: {estimate: 7.342e-7}}

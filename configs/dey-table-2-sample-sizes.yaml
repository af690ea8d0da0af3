command: tail
description: "Dey, Juneja and Agarwal, Table 2, at each of its sample sizes."
distribution:
  type: affine
  matrix: [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]
  of:
    type: independent
    components: [{type: exponential, rate: 1}, {type: exponential, rate: 1}, {type: exponential, rate: 1}]
n: [10, 20, 40, 60, 80, 100]
event: {at_least: [1.4, 1.5, 1.4]}
methods: [oet, {name: sp-is, a: 2, alpha: 3, p: 0.95}]
baseline: oet
sweep: {samples: [1000, 10000, 100000]}
seed: 1
known:
  - {where: {n: 10}, log10_truth: -2.6079879691613375, uncertainty: 1e-10}
  - {where: {n: 20}, log10_truth: -3.825601179938298, uncertainty: 1e-10}
  - {where: {n: 40}, log10_truth: -6.080360783254577, uncertainty: 1e-10}
  - {where: {n: 60}, log10_truth: -8.238812422725516, uncertainty: 1e-10}
  - {where: {n: 80}, log10_truth: -10.35122680156679, uncertainty: 1e-10}
  - {where: {n: 100}, log10_truth: -12.436178895388782, uncertainty: 1e-10}
  - {where: {n: 10, samples: 1000, method: oet}, printed: {estimate: 2.391e-3}}
  - {where: {n: 10, samples: 1000, method: sp-is}, printed: {estimate: 2.492e-3, vr_vs_baseline: 5.48}}
  - {where: {n: 10, samples: 10000, method: oet}, printed: {estimate: 2.546e-3}}
  - {where: {n: 10, samples: 10000, method: sp-is}, printed: {estimate: 2.478e-3, vr_vs_baseline: 4.98}}
  - {where: {n: 10, samples: 100000, method: oet}, printed: {estimate: 2.503e-3}}
  - {where: {n: 10, samples: 100000, method: sp-is}, printed: {estimate: 2.479e-3, vr_vs_baseline: 4.34}}
  - {where: {n: 20, samples: 1000, method: oet}, printed: {estimate: 1.621e-4}}
  - {where: {n: 20, samples: 1000, method: sp-is}, printed: {estimate: 1.383e-4, vr_vs_baseline: 13.37}}
  - {where: {n: 20, samples: 10000, method: oet}, printed: {estimate: 1.507e-4}}
  - {where: {n: 20, samples: 10000, method: sp-is}, printed: {estimate: 1.513e-4, vr_vs_baseline: 16.55}}
  - {where: {n: 20, samples: 100000, method: oet}, printed: {estimate: 1.506e-4}}
  - {where: {n: 20, samples: 100000, method: sp-is}, printed: {estimate: 1.474e-4, vr_vs_baseline: 16.90}}
  - {where: {n: 40, samples: 1000, method: oet}, printed: {estimate: 7.349e-7}}
  - {where: {n: 40, samples: 1000, method: sp-is}, printed: {estimate: 8.309e-7, vr_vs_baseline: 41.53}}
  - {where: {n: 40, samples: 10000, method: oet}, printed: {estimate: 7.77e-7}}
  - {where: {n: 40, samples: 10000, method: sp-is}, printed: {estimate: 8.186e-7, vr_vs_baseline: 43.33}}
  - {where: {n: 40, samples: 100000, method: oet}, printed: {estimate: 8.039e-7}}
  - {where: {n: 40, samples: 100000, method: sp-is}, printed: {estimate: 8.181e-7, vr_vs_baseline: 47.50}}
  - {where: {n: 60, samples: 1000, method: oet}, printed: {estimate: 5.411e-9}}
  - {where: {n: 60, samples: 1000, method: sp-is}, printed: {estimate: 5.869e-9, vr_vs_baseline: 63.69}}
  - {where: {n: 60, samples: 10000, method: oet}, printed: {estimate: 5.734e-9}}
  - {where: {n: 60, samples: 10000, method: sp-is}, printed: {estimate: 5.632e-9, vr_vs_baseline: 88.52}}
  - {where: {n: 60, samples: 100000, method: oet}, printed: {estimate: 5.666e-9}}
  - {where: {n: 60, samples: 100000, method: sp-is}, printed: {estimate: 5.651e-9, vr_vs_baseline: 86.57}}
  - {where: {n: 80, samples: 1000, method: oet}, printed: {estimate: 4.101e-11}}
  - {where: {n: 80, samples: 1000, method: sp-is}, printed: {estimate: 4.337e-11, vr_vs_baseline: 84.52}}
  - {where: {n: 80, samples: 10000, method: oet}, printed: {estimate: 4.615e-11}}
  - {where: {n: 80, samples: 10000, method: sp-is}, printed: {estimate: 4.401e-11, vr_vs_baseline: 111.14}}
  - {where: {n: 80, samples: 100000, method: oet}, printed: {estimate: 4.343e-11}}
  - {where: {n: 80, samples: 100000, method: sp-is}, printed: {estimate: 4.381e-11, vr_vs_baseline: 107.93}}
  - {where: {n: 100, samples: 1000, method: oet}, printed: {estimate: 3.676e-13}}
  - {where: {n: 100, samples: 1000, method: sp-is}, printed: {estimate: 3.618e-13, vr_vs_baseline: 102.48}}
  - {where: {n: 100, samples: 10000, method: oet}, printed: {estimate: 3.923e-13}}
  - {where: {n: 100, samples: 10000, method: sp-is}, printed: {estimate: 3.637e-13, vr_vs_baseline: 118.32}}
  - {where: {n: 100, samples: 100000, method: oet}, printed: {estimate: 3.546e-13}}
  - {where: {n: 100, samples: 100000, method: sp-is}, printed: {estimate: 3.609e-13, vr_vs_baseline: 115.56}}

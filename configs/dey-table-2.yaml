command: tail
description: "Dey, Juneja and Agarwal, Table 2: three correlated averages of exponentials, all large at once."
distribution:
  type: affine
  matrix: [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]
  of:
    type: independent
    components: [{type: exponential, rate: 1}, {type: exponential, rate: 1}, {type: exponential, rate: 1}]
n: [10, 20, 40, 60, 80, 100]
event: {at_least: [1.4, 1.5, 1.4]}
methods: [auto, oet, {name: sp-is, a: 2, alpha: 3, p: 0.95}, sp-qmc]
baseline: oet
samples: 65536
seed: 1
known:   # true values by one-dimensional quadrature; printed ones from the rows with N = 100,000
  - {where: {n: 10}, log10_truth: -2.6079879691613375, uncertainty: 1e-10}
  - {where: {n: 20}, log10_truth: -3.825601179938298, uncertainty: 1e-10}
  - {where: {n: 40}, log10_truth: -6.080360783254577, uncertainty: 1e-10}
  - {where: {n: 60}, log10_truth: -8.238812422725516, uncertainty: 1e-10}
  - {where: {n: 80}, log10_truth: -10.35122680156679, uncertainty: 1e-10}
  - {where: {n: 100}, log10_truth: -12.436178895388782, uncertainty: 1e-10}
  - {where: {n: 10, method: oet}, printed: {estimate: 2.503e-3}}
  - {where: {n: 20, method: oet}, printed: {estimate: 1.506e-4}}
  - {where: {n: 40, method: oet}, printed: {estimate: 8.039e-7}}
  - {where: {n: 60, method: oet}, printed: {estimate: 5.666e-9}}
  - {where: {n: 80, method: oet}, printed: {estimate: 4.343e-11}}
  - {where: {n: 100, method: oet}, printed: {estimate: 3.546e-13}}
  - where: {n: 10, method: sp-is}
    printed: {estimate: 2.479e-3, asymptotic: 1.22562e-2, vr_vs_baseline: 4.34}
    note: >-
      The printed probabilities are off: five of the six printed sp-is intervals miss the true value.
      The printed c_n are right.
  - {where: {n: 20, method: sp-is}, printed: {estimate: 1.474e-4, asymptotic: 4.490e-4, vr_vs_baseline: 16.90}}
  - {where: {n: 40, method: sp-is}, printed: {estimate: 8.181e-7, asymptotic: 1.704e-6, vr_vs_baseline: 47.50}}
  - {where: {n: 60, method: sp-is}, printed: {estimate: 5.651e-9, asymptotic: 9.960e-9, vr_vs_baseline: 86.57}}
  - {where: {n: 80, method: sp-is}, printed: {estimate: 4.381e-11, asymptotic: 6.946e-11, vr_vs_baseline: 107.93}}
  - where: {n: 100, method: sp-is}
    printed: {estimate: 3.609e-13, asymptotic: 5.336e-13, vr_vs_baseline: 115.56}
    note: >-
      The paper's proposal tail, C / |v|^3, has infinite mass in three dimensions. Here alpha is the exponent of
      the radius's density, which gives a smaller variance reduction than the printed one.

command: tail
description: "Dey, Juneja and Agarwal, Table 3, at each of its sample sizes."
distribution: {type: exponential, rate: 1}
n: [50, 100, 200, 300]
event: {at_least: 1.5}
methods: [bgl, {name: sp-is, a: 2, alpha: 2, p: 0.9}]
baseline: bgl
sweep: {samples: [1000, 10000, 100000]}
seed: 1
known:
  - {where: {n: 50}, log10_truth: -3.0438642185733613}
  - {where: {n: 100}, log10_truth: -5.227345339411859}
  - {where: {n: 200}, log10_truth: -9.472227945011408}
  - {where: {n: 300}, log10_truth: -13.661874499429842}
  - {where: {n: 50, samples: 1000, method: bgl}, printed: {estimate: 9.276e-4, cov: 1.41}}
  - {where: {n: 50, samples: 1000, method: sp-is}, printed: {estimate: 9.055e-4, cov: 0.32, vr_vs_baseline: 20.38}}
  - {where: {n: 50, samples: 10000, method: bgl}, printed: {estimate: 9.127e-4, cov: 1.41}}
  - {where: {n: 50, samples: 10000, method: sp-is}, printed: {estimate: 9.036e-4, cov: 0.32, vr_vs_baseline: 19.77}}
  - {where: {n: 50, samples: 100000, method: bgl}, printed: {estimate: 9.036e-4, cov: 1.41}}
  - {where: {n: 50, samples: 100000, method: sp-is}, printed: {estimate: 9.038e-4, cov: 0.32, vr_vs_baseline: 19.13}}
  - {where: {n: 100, samples: 1000, method: bgl}, printed: {estimate: 5.936e-6, cov: 1.44}}
  - {where: {n: 100, samples: 1000, method: sp-is}, printed: {estimate: 5.932e-6, cov: 0.28, vr_vs_baseline: 25.84}}
  - {where: {n: 100, samples: 10000, method: bgl}, printed: {estimate: 5.913e-6, cov: 1.45}}
  - {where: {n: 100, samples: 10000, method: sp-is}, printed: {estimate: 5.923e-6, cov: 0.29, vr_vs_baseline: 24.54}}
  - {where: {n: 100, samples: 100000, method: bgl}, printed: {estimate: 5.928e-6, cov: 1.44}}
  - {where: {n: 100, samples: 100000, method: sp-is}, printed: {estimate: 5.921e-6, cov: 0.29, vr_vs_baseline: 24.20}}
  - {where: {n: 200, samples: 1000, method: bgl}, printed: {estimate: 3.355e-10, cov: 1.48}}
  - {where: {n: 200, samples: 1000, method: sp-is}, printed: {estimate: 3.378e-10, cov: 0.28, vr_vs_baseline: 25.83}}
  - {where: {n: 200, samples: 10000, method: bgl}, printed: {estimate: 3.381e-10, cov: 1.46}}
  - {where: {n: 200, samples: 10000, method: sp-is}, printed: {estimate: 3.368e-10, cov: 0.29, vr_vs_baseline: 26.17}}
  - {where: {n: 200, samples: 100000, method: bgl}, printed: {estimate: 3.370e-10, cov: 1.46}}
  - {where: {n: 200, samples: 100000, method: sp-is}, printed: {estimate: 3.374e-10, cov: 0.28, vr_vs_baseline: 26.92}}
  - {where: {n: 300, samples: 1000, method: bgl}, printed: {estimate: 2.169e-14, cov: 1.46}}
  - {where: {n: 300, samples: 1000, method: sp-is}, printed: {estimate: 2.180e-14, cov: 0.29, vr_vs_baseline: 26.48}}
  - {where: {n: 300, samples: 10000, method: bgl}, printed: {estimate: 2.180e-14, cov: 1.47}}
  - {where: {n: 300, samples: 10000, method: sp-is}, printed: {estimate: 2.175e-14, cov: 0.28, vr_vs_baseline: 27.76}}
  - {where: {n: 300, samples: 100000, method: bgl}, printed: {estimate: 2.173e-14, cov: 1.47}}
  - {where: {n: 300, samples: 100000, method: sp-is}, printed: {estimate: 2.179e-14, cov: 0.28, vr_vs_baseline: 27.89}}

command: tail
description: "Dey, Juneja and Agarwal, Table 3: the mean of n exponentials reaches 1.5."
distribution: {type: exponential, rate: 1}
n: [50, 100, 200, 300]
event: {at_least: 1.5}
methods: [auto, bgl, {name: sp-is, a: 2, alpha: 2, p: 0.9}, oet]
baseline: bgl
samples: 5e4
seed: 1
known:   # true values from the incomplete gamma function; printed ones from the rows with N = 100,000
  - {where: {n: 50}, log10_truth: -3.0438642185733613}
  - {where: {n: 100}, log10_truth: -5.227345339411859}
  - {where: {n: 200}, log10_truth: -9.472227945011408}
  - {where: {n: 300}, log10_truth: -13.661874499429842}
  - where: {n: 50, method: bgl}
    printed: {estimate: 9.036e-4, cov: 1.41}
    note: >-
      As the paper words it, bgl twists downward when the walk is ahead, which inflates its variance. Here it does
      not twist while the mean still needed is at or below the true mean, which gives a CoV just under the printed one.
  - {where: {n: 100, method: bgl}, printed: {estimate: 5.928e-6, cov: 1.44}}
  - {where: {n: 200, method: bgl}, printed: {estimate: 3.370e-10, cov: 1.46}}
  - {where: {n: 300, method: bgl}, printed: {estimate: 2.173e-14, cov: 1.47}}
  - {where: {n: 50, method: sp-is}, printed: {estimate: 9.038e-4, cov: 0.32, asymptotic: 9.992e-4, vr_vs_baseline: 19.13}}
  - {where: {n: 100, method: sp-is}, printed: {estimate: 5.921e-6, cov: 0.29, asymptotic: 6.261e-6, vr_vs_baseline: 24.20}}
  - {where: {n: 200, method: sp-is}, printed: {estimate: 3.374e-10, cov: 0.28, asymptotic: 3.473e-10, vr_vs_baseline: 26.92}}
  - where: {n: 300, method: sp-is}
    printed: {estimate: 2.179e-14, cov: 0.28, asymptotic: 2.226e-14, vr_vs_baseline: 27.89}
    note: >-
      The paper's true value at n = 300, 2.176e-14, and its c_n from n = 100 on are off in the last digit or two.
      With p fixed the CoV levels off; it vanishes only on the schedule that sp-is follows when p is unset.

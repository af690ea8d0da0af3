command: expectation
description: >-
  The delta of DP-SGD at several epsilon: 15,000 steps of the Gaussian mechanism with noise sigma, each on a Poisson
  sample of rate q, when one record is removed. A step is the privacy loss, and delta is E max(0, 1 - exp(eps - S_n)).
let: {q: 0.004, sigma: 1.1, eps: 2}
distribution:
  type: function
  of:
    type: mixture
    components: [{type: normal, mean: 0, sd: sigma}, {type: normal, mean: 1, sd: sigma}]
    weights: [1 - q, q]
  formula: log1p(q * expm1((2 * x - 1) / (2 * sigma^2)))
n: 15000
statistic: sum
payoff: max(0, 1 - exp(eps - x))
sweep: {let.eps: [1, 2, 4, 6]}
seed: 1
known:   # by the trapezoid rule in the noise and along one line: tests/privacy_oracle.py
  - {where: {let.eps: 1}, log10_truth: -1.8826516359462, uncertainty: 1.0e-10}
  - {where: {let.eps: 2}, log10_truth: -4.1280220978767, uncertainty: 1.0e-10}
  - {where: {let.eps: 4}, log10_truth: -11.8592122851088, uncertainty: 1.0e-10}
  - {where: {let.eps: 6}, log10_truth: -22.6546463444827, uncertainty: 1.0e-9}

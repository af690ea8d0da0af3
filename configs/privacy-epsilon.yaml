command: expectation
description: The epsilon of DP-SGD at delta = 1e-5, after 15,000 and after 60,000 steps, when one record is removed.
let: {q: 0.004, sigma: 1.1}
distribution:
  type: function
  of:
    type: mixture
    components: [{type: normal, mean: 0, sd: sigma}, {type: normal, mean: 1, sd: sigma}]
    weights: [1 - q, q]
  formula: log1p(q * expm1((2 * x - 1) / (2 * sigma^2)))
n: [15000, 60000]
statistic: sum
payoff: max(0, 1 - exp(eps - x))
solve: {for: eps, between: [0.1, 10], target: 1e-5}
seed: 1
known:   # roots of the delta that tests/privacy_oracle.py gives
  - {where: {n: 15000, quantity: solution}, truth: 2.29537019666, uncertainty: 1.0e-10}
  - {where: {n: 60000, quantity: solution}, truth: 4.99791587769, uncertainty: 1.0e-10}

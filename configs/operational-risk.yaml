command: quantile
description: "A year of 100 lognormal losses on average, with no limit: the value at risk and the expected shortfall."
distribution:
  type: compound
  count: {type: poisson, mean: 100}
  severity: {type: lognormal, mu: 0, sigma: 2}
n: 1
statistic: sum
probability: 1e-3
sweep: {probability: [1e-3, 1e-6, 1e-9, 1e-12]}
seed: 1
known:   # by Laplace inversion along the branch cut, in extended precision
  - {where: {probability: 1e-3, quantity: quantile}, truth: 5853.06011704974, uncertainty: 1e-11}
  - {where: {probability: 1e-3, quantity: tail_mean}, truth: 9470.70688365907, uncertainty: 1e-11}
  - {where: {probability: 1e-6, quantity: quantile}, truth: 75653.9963194982, uncertainty: 1e-11}
  - {where: {probability: 1e-6, quantity: tail_mean}, truth: 113000.780482384, uncertainty: 1e-11}
  - {where: {probability: 1e-9, quantity: quantile}, truth: 668741.830721, uncertainty: 1e-10}
  - {where: {probability: 1e-9, quantity: tail_mean}, truth: 933962.115978, uncertainty: 1e-10}
  - {where: {probability: 1e-12, quantity: quantile}, truth: 4418997.632, uncertainty: 1e-8}
  - {where: {probability: 1e-12, quantity: tail_mean}, truth: 5906908.681, uncertainty: 1e-8}

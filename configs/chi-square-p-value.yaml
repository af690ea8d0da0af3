command: tail
description: "The p-value of a variance-component score test: a weighted sum of chi-squares with one degree of freedom."
distribution:
  type: sum
  of: {type: chi_squared, df: 1}
  weights: [4.2, 2.6, 1.1, 0.5, 0.2]   # the eigenvalues of the test's kernel
n: 1
statistic: sum
event: {above: 60}
sweep: {event.above: [60, 150, 400]}
seed: 1
known:   # by Talbot's inversion in 40-digit arithmetic
  - {where: {event.above: 60}, log10_truth: -3.451057009830173}
  - {where: {event.above: 150}, log10_truth: -8.313739376889864}
  - {where: {event.above: 400}, log10_truth: -21.45397498744521}

command: tail
description: "The exact p-value of Wilcoxon's signed-rank test: with no effect, each rank is positive with chance 1/2."
let: {pairs: 100, observed: 300}   # the sum of the positive ranks
distribution:
  type: sum
  of: {type: bernoulli, p: 1/2}
  weights: {from: 1, to: pairs}
n: 1
statistic: sum
event: sum <= observed or sum >= pairs * (pairs + 1) / 2 - observed
sweep: {let.observed: [1500, 300, 10]}
seed: 1
known:   # by counting the subsets of ranks in whole numbers
  - {where: {let.observed: 1500}, log10_truth: -3.4570414061470554}
  - {where: {let.observed: 300}, log10_truth: -17.465590789922697}
  - {where: {let.observed: 10}, log10_truth: -28.16850111515455}

command: tail
description: "A Reed-Solomon (544, 514) word fails to decode when more than 15 of its symbols are wrong."
distribution: {type: bernoulli, p: 1e-3}   # the symbol error rate
n: 544
statistic: sum
event: {above: 15}
sweep: {distribution.p: [1e-3, 2e-4, 1e-5]}
methods: [auto, oet]
samples: 5e4
seed: 1
known:   # the binomial tail, summed in 40-digit arithmetic
  - {where: {distribution.p: 1e-3}, log10_truth: -17.86349165151662}
  - {where: {distribution.p: 2e-4}, log10_truth: -28.87444092734111}
  - {where: {distribution.p: 1e-5}, log10_truth: -49.64991867336626}

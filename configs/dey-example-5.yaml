command: tail
description: "Dey, Juneja and Agarwal, Example 5: a corner whose second twist is zero (at 0.8) or negative (at 0.6)."
distribution: {type: multivariate_normal, mean: [0, 0], cov: [[1, 0.8], [0.8, 1]]}
n: [25, 100]
event: {at_least: [1, 0.6]}
sweep: {event.at_least.1: [0.6, 0.8]}
methods: [auto, oet, sp-is, sp-qmc]
samples: 32768
seed: 1
known:   # by one-dimensional quadrature
  - {where: {n: 25, event.at_least.1: 0.6}, log10_truth: -6.55617593697887}
  - {where: {n: 25, event.at_least.1: 0.8}, log10_truth: -6.768642456246641}
  - {where: {n: 100, event.at_least.1: 0.6}, log10_truth: -23.11817912549484}
  - {where: {n: 100, event.at_least.1: 0.8}, log10_truth: -23.37662715080136}

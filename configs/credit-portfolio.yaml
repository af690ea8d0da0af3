command: tail
description: "The loss of 1,000 loans in three grades, whose defaults share one normal factor (Vasicek's model)."
let: {correlation: 0.12}
distribution:
  type: conditional
  given: {z: {type: normal}}
  per: path
  of:
    type: sum
    for: {loans: [600, 300, 100], chance: [2%, 0.5%, 0.1%], exposure: [1, 4, 12]}
    of:
      type: binomial
      trials: loans
      p: normal_cdf((normal_quantile(chance) + sqrt(correlation) * z) / sqrt(1 - correlation))
    weights: exposure
n: 1
statistic: sum
event: {at_least: 100}
sweep: {event.at_least: [100, 250, 500, 1000, 2000]}
methods: [auto, two-step]
samples: 2e4
seed: 1
known:   # by exact convolution given z, and a fixed Gauss rule of 3,840 nodes over z
  - {where: {event.at_least: 100}, log10_truth: -1.938656240116}
  - {where: {event.at_least: 250}, log10_truth: -3.798302464896}
  - {where: {event.at_least: 500}, log10_truth: -6.149622189106}
  - {where: {event.at_least: 1000}, log10_truth: -10.087879643501}
  - {where: {event.at_least: 2000}, log10_truth: -18.395148898778}

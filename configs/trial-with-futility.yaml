command: boundary
description: >-
  A one-sided trial with four unequal looks and binding futility bounds, under no effect: its type I error, the mean
  share of the information that it uses, and the chance of stopping on each side at each look.
distribution: {type: normal}
looks: [0.33, 0.5, 0.75, 1]
statistic: z
boundary:
  upper: [3.72, 3.09, 3.09, 1.96]
  lower: [-1.32, 0, 0.5, 1.96]
quantities: [upper, stopping_time, upper_by_look, lower_by_look]
methods: [auto, mixture]
samples: 1e5
seed: 1
known:
  - {where: {quantity: upper}, log10_truth: -1.6026226506303, uncertainty: 1.0e-11}
  - {where: {quantity: stopping_time}, log10_truth: -0.1685996653981, uncertainty: 1.0e-11}
  - {where: {quantity: upper_by_look, look: 1}, log10_truth: -4.0016910040801, uncertainty: 1.0e-11}
  - {where: {quantity: upper_by_look, look: 2}, log10_truth: -3.0254596428439, uncertainty: 1.0e-11}
  - {where: {quantity: upper_by_look, look: 3}, log10_truth: -3.1479102090692, uncertainty: 1.0e-11}
  - {where: {quantity: upper_by_look, look: 4}, log10_truth: -1.6342575501469, uncertainty: 1.0e-11}
  - {where: {quantity: lower_by_look, look: 1}, log10_truth: -1.0295717174894, uncertainty: 1.0e-11}
  - {where: {quantity: lower_by_look, look: 2}, log10_truth: -0.3896626602058, uncertainty: 1.0e-11}
  - {where: {quantity: lower_by_look, look: 3}, log10_truth: -0.6609121102841, uncertainty: 1.0e-11}
  - {where: {quantity: lower_by_look, look: 4}, log10_truth: -0.5924376958136, uncertainty: 1.0e-11}

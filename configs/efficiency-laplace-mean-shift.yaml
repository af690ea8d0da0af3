command: check-efficiency
description: "Sadowsky and Bucklew, Figure 3: shifting the mean of a Laplace law is not efficient, but twisting it is."
distribution: {type: clipped, low: -1, high: 1, of: {type: laplace, loc: -1, scale: 1}}
event: {at_least: 0}
n: [4, 8, 12, 16, 24]
methods:
  - oet
  - name: proposal
    label: mean-shift
    distribution: {type: clipped, low: -1, high: 1, of: {type: laplace, loc: 0, scale: 1}}
  - naive
samples: 3e4
seed: 1

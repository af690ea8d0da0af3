command: overshoot
description: "Dey, Juneja and Agarwal, Section 4.2: how far a sum of exponentials passes 1.5 n."
distribution: {type: exponential, rate: 1}
n: [100, 1000]
statistic: sum
threshold: 1.5 * n
methods: [auto, oet, sp-is]
samples: 1e5
seed: 1
known:   # from the incomplete gamma function
  - {where: {n: 100, quantity: probability}, log10_truth: -5.227345339411859}
  - {where: {n: 100, quantity: overshoot}, log10_truth: -4.786617552437129}
  - {where: {n: 100, quantity: conditional_overshoot}, log10_truth: 0.4407277869747294}
  - {where: {n: 100, quantity: tail_mean}, log10_truth: 2.184006374813152}
  - {where: {n: 1000, quantity: probability}, log10_truth: -42.65665077143736}
  - {where: {n: 1000, quantity: overshoot}, log10_truth: -42.18378119731981}
  - {where: {n: 1000, quantity: conditional_overshoot}, log10_truth: 0.4728695741175428}
  - {where: {n: 1000, quantity: tail_mean}, log10_truth: 3.176950535521407}

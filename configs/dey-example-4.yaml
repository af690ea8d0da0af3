command: tail
description: "Dey, Juneja and Agarwal, Example 4: a bounded box."
distribution:
  type: independent
  components: [{type: exponential, rate: 1}, {type: normal}]
n: [25, 100]
event: {at_least: [1.6, 0.8], at_most: [1.8, 1.0]}
methods: [auto, oet, sp-is, sp-qmc]
samples: 32768
seed: 1
known:   # a gamma interval times a normal interval
  - {where: {n: 25}, log10_truth: -6.897611129020754}
  - {where: {n: 100}, log10_truth: -22.04725933744821}

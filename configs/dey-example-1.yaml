command: tail
description: "Dey, Juneja and Agarwal, Example 1: an orthant."
distribution:
  type: independent
  components: [{type: exponential, rate: 1}, {type: normal}]
n: [25, 100]
event: {at_least: [1.6, 0.8]}
methods: [auto, oet, sp-is, sp-qmc]
samples: 32768
seed: 1
known:   # a gamma tail times a normal tail
  - {where: {n: 25}, log10_truth: -6.847799440470714}
  - {where: {n: 100}, log10_truth: -22.04717052914436}

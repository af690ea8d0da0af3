command: tail
description: "Dey, Juneja and Agarwal, Example 3: a cone."
distribution:
  type: affine
  matrix: [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]
  of:
    type: independent
    components: [{type: exponential, rate: 1}, {type: exponential, rate: 1}, {type: exponential, rate: 1}]
n: [30, 100]
event:
  cone: {vertex: [1.4, 1.5, 1.4], generators: [[1, 0, 1], [1, 1, 0], [0, 1, 1]]}
methods: [auto, oet, sp-is, sp-qmc]
samples: 32768
seed: 1
known:   # in the cone's coordinates, a product of three gamma tails
  - {where: {n: 30}, log10_truth: -5.497224926525777}
  - {where: {n: 100}, log10_truth: -13.01529349826582}

command: tail
description: "Dieker and Mandjes, Section 5: a mixture of two Erlang laws, twisted directly and cut into parts."
distribution:
  type: mixture
  per: path
  weights: [0.5, 0.5]
  components: [{type: exponential, mean: 1}, {type: exponential, mean: 5}]
event: {any_of: [{below: 0.1}, {above: 10}]}
n: [20, 60, 200]
methods: [auto, {name: oet, label: direct}, {name: partition, label: cut}]
samples: 1e5
seed: 1
known:
  - {where: {n: 20}, log10_truth: -4.054770545023693, uncertainty: 1e-10}
  - {where: {n: 60}, log10_truth: -9.599288818456694, uncertainty: 1e-10}
  - {where: {n: 200}, log10_truth: -28.5079725359425, uncertainty: 1e-10}

command: tail
distribution: {type: exponential, rate: 1}
n: [10, 100]
event: {at_least: 1.5}
methods: [auto, oet, naive, {name: oet, twist: 0.2, label: weak}]
samples: 4096
seed: 1

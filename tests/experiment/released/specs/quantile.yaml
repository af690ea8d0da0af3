command: quantile
distribution: {type: normal}
n: 10
probability: 1e-9
methods: [auto, oet]
samples: 4096
seed: 1

command: boundary
distribution: {type: normal, mean: -0.5}
n: inf
statistic: sum
boundary: {upper: 20}
methods: [auto, mixture]
samples: 4096
seed: 1

command: check-efficiency
distribution: {type: normal}
boundary: {upper: 1 + abs(2*t - 1)}
methods: [path-twist, step-twist]
seed: 1

command: tail
distribution: {type: multivariate_normal, mean: [0, 0], cov: [[1, 0], [0, 1]]}
n: 30
event: {where: "x1^2 + x2^2 >= 1"}
methods: [auto]
samples: 4096
seed: 1

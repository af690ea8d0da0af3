command: check-efficiency
description: "Dieker and Mandjes, Figure 1, right: the second piece is so near that no single twist is efficient."
distribution: {type: multivariate_normal, mean: [0, 0], cov: [[1, 0], [0, 1]]}
event: {any_of: [{at_least: [1, null]}, {at_least: [null, 1.5]}]}
methods: [oet, mixture, partition]
seed: 1

command: check-efficiency
description: "Dieker and Mandjes, Figure 1, left: a set with no dominating point, for which one twist is efficient."
distribution: {type: multivariate_normal, mean: [0, 0], cov: [[1, 0], [0, 1]]}
event: {any_of: [{at_least: [1, null]}, {at_least: [null, 2.1]}]}
methods: [oet, mixture, naive]
seed: 1

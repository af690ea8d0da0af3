command: check-efficiency
distribution: {type: normal}
n: 100
event: {any_of: [{at_least: 1}, {at_most: -1.1}]}
methods: [oet, mixture]
seed: 1

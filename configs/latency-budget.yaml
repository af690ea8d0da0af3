command: quantile
description: "The time budget in ms that 40 hops in a row exceed only rarely, from synthetic latencies."
distribution: {type: empirical, file: data/synthetic-latencies.csv, column: latency_ms}
n: 40
statistic: sum
probability: [1e-3, 1e-6, 1e-9]
seed: 1
known:   # by direct convolution
  - {where: {probability: 1e-3, quantity: quantile}, truth: 160.0}
  - {where: {probability: 1e-3, quantity: tail_mean}, truth: 164.010388520796, uncertainty: 1e-12}
  - {where: {probability: 1e-6, quantity: quantile}, truth: 184.8}
  - {where: {probability: 1e-6, quantity: tail_mean}, truth: 187.943113056817, uncertainty: 1e-12}
  - {where: {probability: 1e-9, quantity: quantile}, truth: 205.0}
  - {where: {probability: 1e-9, quantity: tail_mean}, truth: 207.727033763784, uncertainty: 1e-12}

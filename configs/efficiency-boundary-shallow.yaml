command: check-efficiency
description: >-
  The second example of Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary":
  crossings at t = 1 make path-twist inefficient, while step-twist stays efficient.
distribution: {type: normal}
boundary: {upper: 1 + abs(t - 0.5)}
seed: 1

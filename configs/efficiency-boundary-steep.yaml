command: check-efficiency
description: >-
  The first example of Dieker and Mandjes, "Efficient simulation of random walks exceeding a nonlinear boundary":
  path-twist is efficient here, which corrects Sadowsky's claim that it never is.
distribution: {type: normal}
boundary: {upper: 1 + abs(2*t - 1)}
seed: 1

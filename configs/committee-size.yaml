command: tail
description: "The least committee from which on a third of faulty nodes win half its seats with a chance under 2^-bits."
let: {faulty: 1/3}
distribution: {type: bernoulli, p: faulty}
event: mean >= 1/2
solve: {for: n, between: [10, 1000], target: 2^-bits}
sweep: {let.bits: [20, 40, 60]}
seed: 1
known:   # by the binomial tail in whole numbers, at every n of the range
  - {where: {quantity: solution, let.bits: 20}, truth: 197}
  - {where: {quantity: solution, let.bits: 40}, truth: 427}
  - {where: {quantity: solution, let.bits: 60}, truth: 659}

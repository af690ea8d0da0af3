command: tail
description: >-
  The chance that one coefficient of ML-KEM-512, -768 and -1024 is decrypted wrongly, in the usual model of independent
  terms with uniform compression errors. 256 times this bounds the failure of a whole message.
let: {k: 2, eta: 2 + (k == 2), du: 10 + (k == 4), dv: 4 + (k == 4)}
sweep: {let.k: [2, 3, 4]}   # ML-KEM-512, -768 and -1024
distribution:
  type: sum
  terms:
    - type: sum   # the key's noise times the sender's secret
      copies: 256 * k
      of:
        type: function
        given:
          a: {type: binomial, trials: 2 * eta, p: 0.5}
          b: {type: binomial, trials: 2 * eta, p: 0.5}
        formula: (a - eta) * (b - eta)
    - type: sum   # the secret key times the noise and the compression error of u
      copies: 256 * k
      of:
        type: function
        given:
          a: {type: binomial, trials: 2 * eta, p: 0.5}
          b: {type: binomial, trials: 4, p: 0.5}
          u: {type: discrete, values: {from: 0, to: 3328}}
        formula: (a - eta) * (b - 2 + (round(3329 * round(2^du * u / 3329) / 2^du) - u))
    - type: function   # the noise and the compression error of v
      given:
        b: {type: binomial, trials: 4, p: 0.5}
        v: {type: discrete, values: {from: 0, to: 3328}}
      formula: b - 2 + (round(3329 * round(2^dv * v / 3329) / 2^dv) - v)
n: 1
statistic: sum
event: {any_of: [{at_least: 832}, {at_most: -832}]}
seed: 1
known:   # by direct convolution: tests/kem_oracle.py
  - {where: {let.k: 2}, log10_truth: -44.183639622735, uncertainty: 1.0e-11}
  - {where: {let.k: 3}, log10_truth: -52.021499959177, uncertainty: 1.0e-11}
  - {where: {let.k: 4}, log10_truth: -55.016538684091, uncertainty: 1.0e-11}

"""How many evaluations `solve` takes, on smooth problems with generous ranges and on saw-toothed ones."""

import yaml

from tests.benchmarks.timing import timed

SMOOTH = """
a normal threshold, 1e-20: {distribution: normal, n: 10, event: mean >= c, between: [-100, 100], target: 1e-20}
a gamma threshold, 1e-2000:
  {distribution: {type: gamma, shape: 2, rate: 1}, n: 1000, event: mean >= c, between: [2, 50], target: 1e-2000}
a threshold near the end of the support:
  {distribution: {type: uniform, low: 0, high: 1}, n: 20, event: mean >= c, between: [0, 1], target: 1e-25}
a rate: {distribution: {type: exponential, rate: c}, n: 100, event: mean >= 2, between: [0.01, 100], target: 1e-30}
a standard deviation: {distribution: {type: normal, sd: c}, n: 4, event: mean >= 2, between: [1e-3, 1e3], target: 1e-6}
a symbol error rate: {distribution: {type: bernoulli, p: c}, n: 255, event: sum > 8, between: [0, 0.1], target: 1e-15}
an effect for 90% power:
  {distribution: {type: normal, mean: c}, n: 50, statistic: z, event: x > 1.96, between: [0, 2], target: 90%}
a retention for a stop-loss premium:
  {command: overshoot, distribution: {type: exponential, rate: 1}, n: 100, statistic: sum, threshold: c,
   quantity: overshoot, between: [50, 1000], target: 1e-3}
a shape for a quantile:
  {command: quantile, distribution: {type: gamma, shape: c, rate: 1}, n: 10, level: 99.5%, between: [0.1, 100],
   target: 5}
Pocock's constant:
  {command: boundary, distribution: normal, n: 5, statistic: z, boundary: {upper: c, lower: -c}, between: [1, 10],
   target: 5%}
a capital against ruin:
  {command: boundary, distribution: {type: normal, mean: -0.5}, n: inf, statistic: sum, boundary: {upper: c},
   between: [0.1, 100], target: 0.5%}
a number of steps:
  {distribution: {type: exponential, rate: 1}, event: mean >= 1.1, for: n, between: [1, 1e9], target: 1e-12}
a threshold, sampled: {distribution: normal, n: 10, event: mean >= c, methods: oet, between: [0.1, 20], target: 1e-20}
"""
SAW_TOOTHED = """
a committee of 427:
  {distribution: {type: bernoulli, p: 1/3}, event: mean >= 1/2, for: n, between: [10, 1e3], target: 2^-40}
a poll of 90,015:
  {distribution: {type: bernoulli, p: 49%}, event: mean >= 1/2, for: n, between: [10, 1e8], target: 1e-9}
"""
MOST_EVALUATIONS = 12


def searches(text):
    for what, keys in yaml.safe_load(text).items():
        solve = {"for": "c"} | {key: keys.pop(key) for key in ("for", "between", "target", "quantity") if key in keys}
        (row, *_), seconds = timed({"command": "tail", "seed": 1, "solve": solve} | keys, repeats=1)
        yield f"Solving for {what}", f"{row['evaluations']} evaluations, {1e3 * seconds:.0f} ms", row


def measure():
    for what, measured, row in searches(SMOOTH):
        met = row["status"] == "ok" and row["evaluations"] <= MOST_EVALUATIONS
        yield what, measured, f"at most {MOST_EVALUATIONS} evaluations", met
    for what, measured, _ in searches(SAW_TOOTHED):
        yield what, measured, "", None

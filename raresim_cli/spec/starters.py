"""Commented starter specs."""

STARTERS = {
    "density": """\
# The density of the mean of n steps; for counts, the probability of one value.
command: density
distribution: {type: exponential, rate: 1}  # the law of one step
n: 30
at: [1.0, 1.5, 2.0]  # a point, a list, or a range such as {from: 1, to: 2, points: 5}
methods: [auto]      # `raresim list methods` explains the others
seed: 1
""",
    "tail": """\
# The probability that the mean of n steps lies in a set.
command: tail
distribution: {type: exponential, rate: 1}  # the law of one step
n: [50, 100, 300]       # a value, a list, or a range such as {from: 50, to: 300, step: 50}
statistic: mean         # or sum
event: {at_least: 1.5}  # or above, at_most, below, where, any_of
methods: [auto, oet]    # auto is the best valid method; oet is importance sampling, as a check
precision: 0.01         # sampling stops at this relative standard error
seed: 1
""",
    "overshoot": """\
# The expected excess of the sum of n steps over a threshold: a stop-loss premium.
command: overshoot
distribution: {type: gamma, shape: 2, scale: 1}  # the law of one step
n: 100
statistic: sum    # or mean
threshold: 3 * n  # a number, a formula in n, a list or a range
power: 1          # E[(T - threshold)^power; T > threshold]
seed: 1
""",
    "expectation": """\
# The mean of a formula in the sum of n steps, over a set or over everything: here, a layer of 50 above 300.
command: expectation
distribution: {type: gamma, shape: 2, scale: 1}  # the law of one step
n: 100
statistic: sum                    # or mean
payoff: min(max(x - 300, 0), 50)  # a formula in x, or for a vector in x1, x2, ...
# event: {at_least: 320}          # counts the payoff only on this set
seed: 1
""",
    "boundary": """\
# The probability that a random walk crosses a boundary within n steps.
command: boundary
distribution: {type: normal, mean: 0, sd: 1}  # the law of one step
n: 50            # inf, with statistic: sum, gives ruin at any time
statistic: mean  # the walk crosses when S_k / n >= upper; with sum, when S_k >= upper
boundary:
  upper: 1 + abs(t - 0.5)  # a number, a formula in t = k / n, k and n, or a list; lower works alike
monitoring: steps          # polygonal also looks between the steps
seed: 1
""",
    "quantile": """\
# The level that the sum of n steps exceeds with a given probability, and the mean beyond it.
command: quantile
distribution: {type: exponential, mean: 1}  # the law of one step
n: 100
statistic: sum              # or mean
probability: [1e-6, 1e-20]  # down to 1e-300
side: upper                 # or lower
seed: 1
""",
    "check-efficiency": """\
# Whether importance sampling is asymptotically efficient for a set, and why.
command: check-efficiency
distribution: {type: normal}  # the law of one step
event:                        # or boundary: {upper: 1 + abs(t - 0.5)}
  any_of: [{at_least: 1}, {at_most: -1.5}]
methods: [oet, mixture]       # leave out to judge every twisting method
nu: [2, 4]                    # the moments: 2 is the variance, 4 the error of the error bar
# n: [10, 20, 40]             # also measures the growth by simulation
seed: 1
""",
}

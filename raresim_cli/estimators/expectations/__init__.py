"""The expectation of a payoff: whether it exists, its value with a bound, and samplers of it."""

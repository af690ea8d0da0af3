"""Conditional laws, and problems about them whose answers come from independent quadratures."""

NORMAL = {"type": "normal"}
GAMMA = {"type": "gamma", "shape": 3, "rate": 2}
POISSON = {"type": "poisson", "mean": "z"}


def conditional(of, per="path", **given):
    return {"type": "conditional", "given": given or {"z": NORMAL}, "of": of, "per": per}


def loan(chance, correlation):
    p = f"normal_cdf((normal_quantile({chance}) + sqrt({correlation}) * z) / sqrt(1 - {correlation}))"
    return {"type": "bernoulli", "p": p}


def tail(distribution, n, at_least):
    keys = {"distribution": distribution, "n": n, "event": {"at_least": at_least}}
    return {"command": "tail", "statistic": "sum", "seed": 1} | keys


UNEQUAL = {
    "type": "sum",
    "for": {"i": {"from": 1, "to": 1000}},
    "of": loan("0.01 * (1 + sin(2 * pi * mod(i, 125) / 125))", 0.25),
    "weights": "ceil(i / 200)^2",
}
T_COPULA = conditional(
    {"type": "bernoulli", "p": "normal_cdf((z / 4 - sqrt(250 * w / 12) / 2) / (3 * sqrt(15 / 16)))"},
    z=NORMAL,
    w={"type": "chi_squared", "df": 12},
)
TRANCHE = {"command": "expectation", "distribution": conditional(loan(0.005, 0.1)), "n": 125, "statistic": "sum"}
REFERENCE = {
    "a homogeneous portfolio": (tail(conditional(loan(0.01, 0.2)), 1000, 200), -3.6352636569283847),
    "a million loans": (tail(conditional(loan(0.005, 0.12)), 10**6, 250_000), -7.992994125596779),
    "a tranche": (TRANCHE | {"payoff": "min(max(x - 37, 0), 38)", "seed": 1}, -9.074834335749651),
    "1,000 unequal loans": (tail(conditional(UNEQUAL), 1, 3000), -4.194920871008726),
    "a t copula": (tail(T_COPULA, 250, 63), -4.970567818557364),
    "a rate for the path": (tail(conditional(POISSON, z=GAMMA), 50, 8000), -131.58863428176963),
    "a rate for each step": (tail(conditional(POISSON, "step", z=GAMMA), 50, 300), -46.731867084304405),
}
"""Each spec with the log10 of its answer, which is good to 1e-10."""

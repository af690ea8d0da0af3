"""Formulas and chances near 1, against mpmath."""

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.spec.arithmetic import typed, value_of
from raresim_cli.spec.formula import parse_formula
from tests.estimators.factor_problems import GAMMA, conditional
from tests.truth import assert_holds, normal_tail, row

SMALL = [1e-30, 3e-17, 1e-12, 1e-6, 0.01, 0.3]


@pytest.mark.parametrize(
    "text",
    [
        "1 - (1 - x)^256",
        "1 - (1 - x)^(1 / 365)",
        "1 - exp(-x)",
        "exp(x) - exp(-x)",
        "1 - sqrt(1 - x)",
        "1 - (1 - x) * exp(-2 * x)",
        "1 - 1 / (1 + x * sqrt(2))",
        "1 - 2^-x",
        "1 - cos(x)",
        "log(1 + x)",
        "(1 - x)^(1 / x)",
        "1 - normal_cdf(sqrt(-log(x)))",
    ],
)
def test_an_offset_from_one_keeps_its_digits(text):
    names = {"normal_cdf": mp.ncdf, "exp": mp.exp, "log": mp.log, "sqrt": mp.sqrt, "cos": mp.cos}
    with mp.workdps(100):
        truths = [float(eval(text.replace("^", "**"), names | {"x": mp.mpf(x)})) for x in SMALL]
    formula = parse_formula(text, ["x"])
    assert [float(value_of(formula, {"x": typed(x)})) for x in SMALL] == pytest.approx(truths, rel=1e-11, abs=0)
    assert value_of(formula, {"x": np.array(SMALL)}) == pytest.approx(truths, rel=1e-11, abs=0)


def coin(p):
    return {"type": "bernoulli", "p": p}


@pytest.mark.parametrize(
    ("law", "event", "truth"),
    [
        (coin("1 - (1 - 2^-64)^256"), "sum >= 1", 2560 * mp.mpf(2) ** -64),
        ({"type": "geometric", "p": "1 - 2^-70"}, "sum > 10", 10 * mp.mpf(2) ** -70),
        ({"type": "negative_binomial", "r": 2, "p": "1 - 2^-70"}, "sum > 0", 20 * mp.mpf(2) ** -70),
        (coin("1 - 2^-60"), "sum <= 9", 10 * mp.mpf(2) ** -60),
        (coin(0.999999999999999), "sum <= 9", 1e-14),
        ({"type": "sum", "for": {"i": [1, 2, 3]}, "of": coin("1 - i * 1e-20")}, "sum <= 29", 6e-19),
        (conditional(coin("1 - exp(-1e-17 * z)"), z=GAMMA), "sum >= 1", 1.5e-16),
        (conditional(coin("normal_cdf(9 + z / 5)")), "sum <= 9", 10 * normal_tail(45 / mp.sqrt(26))),
    ],
)
def test_a_chance_near_nought_or_one(law, event, truth):
    assert_holds(row("tail", law, 10, event=event), truth, 1e-8, 1e-12)

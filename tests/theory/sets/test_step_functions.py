import math

import numpy as np
import pytest
from scipy import stats

from raresim_cli import run
from raresim_cli.model.expression import OPERATIONS, Expression
from raresim_cli.model.interval_arithmetic import formula_range
from raresim_cli.spec.formula import parse_formula


@pytest.mark.parametrize(
    ("where", "holds"),
    [
        ("floor(x / 10) >= 3", lambda k: k >= 30),
        ("floor(0.29 * x) == 29", lambda k: 100 <= k <= 103),
        ("ceil(0.07 * x) > 7", lambda k: k > 100),
        ("round(x / 20) >= 3", lambda k: k >= 50),
        ("mod(x, 7) == 3 and 40 < x < 70", lambda k: k % 7 == 3 and 40 < k < 70),
        ("mod(0.1 * x, -0.4) > -0.15 and x > 40", lambda k: k % 4 in (0, 3) and k > 40),
        ("normal_quantile(x / 100) > 0", lambda k: 50 < k <= 100),
        ("t_quantile(0.9, x - 40) < 1.5", lambda k: k >= 45),
        ("log1p(x - 50) < expm1(1) * normal_cdf(x)", lambda k: 49 <= k <= 54),
    ],
)
def test_roundings_and_quantiles_in_an_event(where, holds):
    law = {"type": "poisson", "mean": 1}
    (row,) = run({"distribution": law, "n": 10, "statistic": "sum", "event": where, "seed": 1}, command="tail").rows
    truth = sum(stats.poisson.pmf(k, 10) for k in range(400) if holds(k))
    assert row["status"] == "ok"
    assert abs(row["log10_estimate"] - math.log10(truth)) * math.log(10) <= 5 * row["relative_error"] + 1e-12


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x1)" for name in ("floor", "ceil", "round", "expm1", "log1p", "normal_cdf", "normal_quantile")),
        *("mod(x1, x2)", "mod(x1, -0.7)", "t_quantile(x1, x2)"),
    ],
)
def test_a_range_holds_every_value_on_its_box(text):
    rng, formula = np.random.default_rng(1), parse_formula(text, ["x1", "x2"])
    low = rng.uniform(-2, 2, (300, 2))
    high = low + 10 ** rng.uniform(-3, 0.5, (300, 2))
    points = low + rng.random((30, 300, 2)) * (high - low)
    values = formula.evaluate({"x1": points[..., 0], "x2": points[..., 1]})
    found, defined = formula_range(formula, low, high), ~np.isnan(values)
    assert not ((values < found.low) | (values > found.high)).any()
    assert (found.holed | defined).all() and not (found.void & defined).any()
    assert np.median(found.high[~found.holed] - found.low[~found.holed]) < 0.5


def test_an_operation_with_no_rule_may_take_any_value(monkeypatch):
    monkeypatch.setitem(OPERATIONS, "tan", np.tan)
    found = formula_range(Expression("tan", (Expression("name", name="x1"),)), np.zeros((1, 1)), np.ones((1, 1)))
    assert (found.low[0], found.high[0], found.holed[0]) == (-np.inf, np.inf, True)

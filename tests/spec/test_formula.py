import math

import numpy as np
import pytest

from raresim_cli.model.errors import ModelError
from raresim_cli.spec.formula import parse_formula


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-t^2", -9),
        ("2^t^2", 512),
        ("2**-t * 8", 1),
        ("1 - t - 4 / t / 2 * 3", -4),
        ("010 + 1_000 + .5e1", 1015),
        ("MAX(1, T, 2) + min(t, -1)", 2),
        ("sqrt(abs(-t * 3)) + log(e) + cos(pi) + exp(0) * sin(0)", 3),
        ("1 < t <= 3", 1),
        ("4 > t > 3", 0),
        ("5 > 4 > t > 2", 1),
        ("not t > 4 and t > 5 or t == 2", 0),
        ("(t > 2) * 7", 7),
        ("2 \u00d7 t \u2212 1", 5),
        ("t + inf", math.inf),
    ],
)
def test_value(text, expected):
    assert parse_formula(text, ["t"]).evaluate({"t": 3.0}) == pytest.approx(expected)


def test_random_arithmetic_agrees_with_python():
    rng = np.random.default_rng(1)
    for _ in range(200):
        terms = [rng.choice(["", "-"]) + rng.choice(["t", "2.0", "(t+1.5)", "t**2", "2**-t"]) for _ in range(6)]
        text = terms[0] + "".join(rng.choice(list("+-*/")) + term for term in terms[1:])
        found = parse_formula(text.replace("**", "^"), ["t"]).evaluate({"t": 0.7})
        assert found == pytest.approx(eval(text, {"t": 0.7}), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + tt", "Unknown name 'tt' at character 5"),
        ("sqr(t)", "Did you mean 'sqrt'"),
        ("2 t", r"character 3.*operator such as \*"),
        ("(1 + t", r"closing \)"),
        ("1 +", "unexpected end"),
        ("", "unexpected end"),
        ("1,5 * t", "decimals with a point"),
        ("sqrt(1,5)", "number of arguments"),
        ("t = 1", "=="),
        ("9^9^9^9", "overflows"),
        ("1e999", "range of a double"),
        ("t + sqrt(-1)", "NaN"),
        ("t > 1 and 2", "given a number"),
        ("__import__('os')", "Unknown name"),
        ("t.real", "Syntax error"),
        ("(" * 1000 + "t" + ")" * 1000, "nesting"),
        ("-" * 3000 + "t", "nesting"),
        ("t^" * 1000 + "t", "nesting"),
        ("t % 2", r"mod\(x, divisor\)"),
        ("7 % -2", r"mod\(x, divisor\)"),
        ("mod(t)", "number of arguments"),
        ("t_quantile(0.1, 2, 3)", "number of arguments"),
        ("exp(-800)", "underflows"),
        ("normal_quantile(2)", "NaN"),
        ("mod(1, 0)", "NaN"),
        ("0<(" * 30 + "t" + ")<1" * 30, "nesting"),
        ("t" * 50000, "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, message):
    with pytest.raises(ModelError, match=message):
        parse_formula(text, ["t"])

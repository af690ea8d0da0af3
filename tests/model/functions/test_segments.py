"""The analysis of formulas: derivatives, inverses, segments, and values beyond a double."""

import math

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.model.formulas.algebra import derivative, substituted
from raresim_cli.model.formulas.log_values import log_value
from raresim_cli.model.formulas.segments import Cutter, Inverse, Segment, TooManySegments, value_at
from raresim_cli.spec.formula import parse_formula

INF = math.inf


def formula(text):
    return substituted(parse_formula(text, ["x1"]), {})


@pytest.mark.parametrize(
    "text",
    [
        "x1^x1 / (1 + x1^2)",
        "sqrt(x1) * cos(3 * x1) - sin(x1)",
        "log1p(expm1(x1) / 3) + log(x1) * exp(-x1)",
        "normal_quantile(x1) + normal_cdf(2 * x1) + 2^x1",
        "t_quantile(x1, 4)",
    ],
)
def test_derivatives_match_differences(text):
    x, g = np.array([0.2, 0.55, 0.9]), formula(text)
    differences = (value_at(g, x + 1e-5) - value_at(g, x - 1e-5)) / 2e-5
    assert value_at(derivative(g), x) == pytest.approx(differences, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "cuts"),
    [
        ("min(max(x1 - 37, 0), 38)", [37, 75]),
        ("abs(x1^2 - 2)", [-math.sqrt(2), math.sqrt(2)]),
        ("max(0, 1 - exp(674800 - x1))", [674800]),
        ("max(0, x1 - exp(674800 - x1) - 674799)", [674800]),
        ("1 / (x1 - 0.1)", [0.1]),
        ("(x1 - 1) * (x1 - 1.000001) + 1e-13 > 0", [1 + 1e-6 * (1 + s * math.sqrt(0.6)) / 2 for s in (-1, 1)]),
        ("floor(min(max(x1, 0), 0.35) * 10)", [0.1, 0.2, 0.3]),
    ],
)
def test_cuts_are_found_and_branches_agree(text, cuts):
    segments = Cutter(0.0, 1.0).smooth(g := formula(text), -INF, INF)
    assert [segment.low for segment in segments[1:]] == pytest.approx(cuts, rel=1e-13)
    for low, high, branch in segments:
        x = np.linspace(max(low, cuts[0] - 1), min(high, cuts[-1] + 1), 7)[1:-1]
        assert value_at(branch, x) == pytest.approx(value_at(g, x), rel=1e-12)


def test_an_undefined_segment_is_marked_and_endless_jumps_are_a_limit():
    assert [part.is_undefined for part in Cutter(0.0, 1.0).smooth(formula("log(x1^2 - 1)"), -INF, INF)] == [0, 1, 0]
    with pytest.raises(TooManySegments):
        Cutter(0.0, 1.0).smooth(formula("mod(x1, 1)"), 0.0, INF)


@pytest.mark.parametrize(
    ("text", "low", "high", "image"),
    [
        ("exp(x1) / (1 + exp(x1))", -INF, INF, (0, 1)),
        ("sin(x1) / cos(x1)", 0.0, math.pi / 2, (0, INF)),
        ("(x1 - 1)^2", -INF, 1.0, (0, INF)),
        ("x1 + log(x1)", 0.0, INF, (-INF, INF)),
    ],
)
def test_inverses_and_their_images(text, low, high, image):
    inverse, y = Inverse(Segment(low, high, formula(text)), 0.5, 1.0), np.array([1e-3, 0.3, 0.99])
    assert inverse.image == pytest.approx(image, abs=1e-290)
    assert value_at(formula(text), inverse(y)) == pytest.approx(y, rel=1e-11)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("exp(x1) - exp(x1 + 1)", lambda x: mp.exp(x) - mp.exp(x + 1)),
        ("max(exp(-x1), 0)^3 / x1", lambda x: mp.exp(-3 * x) / x),
        ("log1p(exp(x1)) * normal_cdf(-x1)", lambda x: mp.log1p(mp.exp(x)) * mp.ncdf(-x)),
        ("sqrt(expm1(x1)) / exp(x1)", lambda x: mp.sqrt(mp.expm1(x)) / mp.exp(x)),
    ],
)
def test_values_beyond_a_double(text, truth):
    x = np.array([2.0, 5000.0])
    found, truths = log_value(formula(text), {"x1": x}), [truth(mp.mpf(at)) for at in x]
    assert np.broadcast_to(found.sign, 2).tolist() == [mp.sign(each) for each in truths]
    assert found.log == pytest.approx([float(mp.log(abs(each))) for each in truths], rel=1e-13)

"""Formulas as polyhedra and intervals, and interval arithmetic, against plain evaluation."""

import numpy as np
import pytest

from raresim_cli.model.interval_arithmetic import formula_range
from raresim_cli.model.sets.events import AnyOf, Polyhedron, Region
from raresim_cli.spec.formula import parse_formula
from raresim_cli.theory.sets.on_the_line import scalar_intervals
from raresim_cli.theory.sets.reduction import simplify
from raresim_cli.theory.sets.shape import is_plain

GRID = np.stack(np.meshgrid(*[np.arange(-12, 13) / 4] * 2), axis=-1).reshape(-1, 2)


def formula(text):
    return parse_formula(text, ["x1", "x2"])


@pytest.mark.parametrize(
    "text",
    [
        "abs(x1) + abs(x2) > 2",
        "abs(x1) - 2 * abs(x2 - 1) <= 0.5",
        "not (max(x1, x2) < 1 or x1 == x2)",
        "-min(x1, x2 / 2, 1) >= -max(x1, 0) and x2 != 0",
        "abs(abs(x1) - 1) < 0.5 and not x2 > 2 * x1",
        "x1 > 1 and x1 < 0",
        "x1 - x1 >= 0",
    ],
)
def test_linear_formulas_become_polyhedra_with_the_same_ties(text):
    region = Region(formula(text), 8.0)
    simple = simplify(region, 2)
    assert all(isinstance(piece, Polyhedron) for piece in simple.pieces())
    assert (simple.contains(8 * GRID) == region.contains(8 * GRID)).all()


def test_curved_pieces_keep_their_faces_and_their_undefined_points():
    region = Region(formula("(not sqrt(x1) < 1 and abs(x2) >= 1) or x1 * x2 > 2"))
    assert (simplify(region, 2).contains(GRID) == region.contains(GRID)).all()


@pytest.mark.parametrize(
    "text",
    ["x1^2 - x2^3", "x1 / x2", "x1^-2 + x2^-1", "sqrt(x1) * log(x2)", "sin(3*x1) - cos(x2)", "x1^x2", "abs(x1)^0.3"],
)
def test_a_range_holds_every_value(text):
    rng = np.random.default_rng(1)
    low = rng.uniform(-3, 3, (400, 2))
    high = low + rng.exponential(0.7, (400, 2))
    x = low + (high - low) * rng.random((50, 400, 2))
    values = formula(text).evaluate({"x1": x[..., 0], "x2": x[..., 1]})
    found, undefined = formula_range(formula(text), low, high), np.isnan(values)
    assert (undefined | (values >= found.low) & (values <= found.high)).all()
    assert (found.holed | ~undefined).all() and (undefined | ~found.void).all()
    assert (np.isfinite(found.high) & np.isfinite(found.low)).mean() > 0.3


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("x1^2 > 4", [(-np.inf, -2), (2, np.inf)]),
        ("log(x1) <= -70", [(0, np.exp(-70))]),
        ("(x1 - 3)^2 <= 1e-18 or x1^3 < -8e60", [(-np.inf, -2e20), (3 - 1e-9, 3 + 1e-9)]),
        ("1 / x1 >= 4 or sqrt(x1 - 1) < 1", [(0, 0.25), (1, 2)]),
        ("x1^2 <= 0", [(0, 0)]),
        ("x1^2 == 9", [(-3, -3), (3, 3)]),
    ],
)
def test_scalar_formulas_become_intervals_at_any_scale(text, ends):
    region = Region(formula(text))
    intervals, unresolved = scalar_intervals(list(simplify(region, 1).pieces()), 0.5, 1.0)
    found = [(part.low[0], part.high[0]) for part in intervals]
    np.testing.assert_allclose(found, ends, rtol=1e-13, atol=1e-300)
    whole = np.array([[-3.0], [-2], [0.25], [1], [2], [3]])
    assert not unresolved and (AnyOf(tuple(intervals)).contains(whole) == region.contains(whole)).all()


def test_a_periodic_set_is_resolved_near_the_centre():
    intervals, unresolved = scalar_intervals([Region(formula("sin(x1) > 0.5"))], 0.0, 1.0)
    x = np.linspace(-100, 100, 2001)[:, None]
    assert (AnyOf(tuple(intervals)).contains(x) == (np.sin(x[:, 0]) > 0.5)).all()
    assert AnyOf(tuple(unresolved)).contains(np.array([[-1e5], [1e5]])).all()


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("x1 * x2 >= 1", True),
        ("exp(x1) + 2 * exp(x2) >= 9", True),
        ("sqrt(x1^2 + x2^2) > 3", True),
        ("log(x1) >= x2^2 and x2 > 1", True),
        ("sin(x1) > x2", False),
        ("x1^2 + x2^2 > 1 and x1^2 + x2^2 < 2", False),
    ],
)
def test_only_shapes_without_hidden_parts_skip_the_proof(text, plain):
    assert is_plain(simplify(Region(formula(text)), 2)) == plain

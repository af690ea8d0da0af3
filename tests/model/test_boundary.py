import math

import numpy as np
import pytest

from raresim_cli.model.boundaries.crossing import Boundary
from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.discrete import Discrete
from tests.estimators.walks.helpers import problem


@pytest.mark.parametrize(
    ("arguments", "key", "words"),
    [
        ({"n": 5}, "upper", "give an `upper`"),
        ({"n": 10, "upper": "sqrt(t - 0.5)"}, "upper", "NaN at k = 1"),
        ({"n": 2, "upper": "2 + sqrt(abs(t - 0.7) - 0.1)", "monitoring": "polygonal"}, "upper", "NaN at k = 1.2"),
        ({"n": 3, "lower": [-1, -2]}, "lower", "2 values and n is 3"),
        ({"n": 4, "upper": "1 - t", "lower": 0.3}, "lower", "above the upper at k = 3"),
        ({"n": 10**9, "upper": 1}, "n", "from 1 to"),
        ({"n": math.inf, "upper": 1}, "statistic", "statistic: sum"),
        ({"n": math.inf, "upper": "sqrt(k)", "statistic": "sum"}, "upper", "straight line"),
        ({"n": math.inf, "upper": "1 + t", "statistic": "sum"}, "upper", "straight line"),
        ({"n": math.inf, "upper": 9, "lower": "k - 9", "statistic": "sum"}, "lower", "in the end"),
        ({"n": 3, "upper": 1, "law": Discrete(np.eye(2), None)}, "distribution", "scalar"),
    ],
)
def test_bad_problems_name_their_key(arguments, key, words):
    with pytest.raises(ModelError, match=words) as caught:
        problem(**arguments)
    assert caught.value.key == key


@pytest.mark.parametrize(("times", "values"), [([0, 1], [1]), ([0, 0.6, 0.4, 1], [1] * 4), ([0, 5], [1, 1])])
def test_bad_tables(times, values):
    with pytest.raises(ModelError):
        Boundary.table(times, values)


def test_a_table_takes_the_nearer_value_at_a_jump():
    table = Boundary.table([0, 0.3, 0.3, 0.6, 1], [1, 4, 2, 5, np.inf])
    k = np.array([1.0, 3, 4, 6, 7])
    assert table.at(k, 10, 1) == pytest.approx([2, 2, 3, 5, np.inf])
    assert table.at(k, 10, -1) == pytest.approx([-2, -4, -3, -5, np.inf])


def test_ties_on_a_lattice_count_whatever_the_rounding():
    law = Discrete(np.array([0.0, 0.1]), None)
    upper, lower = problem(10, "0.1 * k + 0.2", "0.3 - 0.1 * k", law, "sum").sides
    k = np.arange(1, 11)
    assert upper.levels(0, 10) == pytest.approx(0.1 * k + 0.15)
    assert -lower.levels(0, 10) == pytest.approx(0.35 - 0.1 * k)


def test_only_points_under_the_chord_are_dips():
    dips = problem(21, "1 + abs(2*t - 1)", monitoring="polygonal").sides[0].dips
    assert set(dips.step) == {11}
    assert dips.level.min() == pytest.approx(21, rel=1e-14)
    assert dips.fraction[np.argmin(dips.level)] == pytest.approx(0.5, rel=1e-13)
    for formula in ("1 + abs(2*t - 1)", "1 + sqrt(t)", "2 - t"):
        assert problem(20, formula, monitoring="polygonal").sides[0].dips is None


def test_a_curve_is_crossed_between_steps_where_a_fine_search_says_so():
    dips = problem(2, "1 + 6*(t - 0.6)^2", monitoring="polygonal").sides[0].dips
    before, after = np.random.default_rng(1).uniform([[1.0], [1.0]], [[2.1], [3.9]], (2, 4000))
    share = np.linspace(0, 1, 2001)[:, None]
    gap = (before + share * (after - before) - 2 * (1 + 6 * ((1 + share) / 2 - 0.6) ** 2)).max(axis=0)
    clear = np.abs(gap) > 2e-5
    crossed = dips.crossed(np.full(4000, 2), before, after)
    assert crossed.sum() > 100
    assert np.array_equal(crossed[clear], gap[clear] > 0)


def test_minus_infinity_in_an_upper_list_stops_every_walk():
    low, high = problem(3, [5, -np.inf, 5], [-3, -3, np.inf], statistic="sum").corridor(0, 3)
    assert (low.tolist(), high.tolist()) == ([-3, -np.inf, -np.inf], [5, -np.inf, 5])


@pytest.mark.parametrize("dip", ["100 * sqrt((t - 0.3)^2)", "100 * ((t - 0.3)^2)^0.25", "1 - exp(-1e9 * (t - 0.3)^2)"])
def test_the_tip_of_a_dip_is_found_however_it_is_spelt(dip):
    dips = problem(1001, f"0.08 + {dip}", monitoring="polygonal").sides[0].dips
    assert dips.level.min() == pytest.approx(0.08 * 1001, rel=1e-4)


def test_every_jump_of_a_sawtooth_is_found():
    dips = problem(5000, "9 + mod(k - 0.3, 1)", statistic="sum", monitoring="polygonal").sides[0].dips
    assert np.count_nonzero(dips.level < 9 + 1e-9) >= 4999

"""Round numbers put thresholds on atoms, on the mean and on the edge of the support, where random ones never fall."""

import itertools
import math
import random
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

import raresim_cli
from tests.estimators.round_problems import RELATIONS, RoundProblem
from tests.truth import EXPONENTIAL, assert_holds, gamma_tail, poisson_mass, row, rows

FORMULAS = {
    "x": lambda x: x,
    "abs(x)": abs,
    "x * x": lambda x: x * x,
    "x^3": lambda x: x**3,
    "x * (x - 1)": lambda x: x * (x - 1),
}


def table(*values):
    return {"type": "discrete", "values": [float(value) for value in values]}


def assert_none_is_wrong(found, truth):
    assert found[0]["status"] == "ok"
    for each in found:
        assert each["status"] != "failed", each["warnings"]
        assert each["status"] == "warning" or abs(each["estimate"] - truth) <= 5 * each["std_error"] + 1e-12


@pytest.mark.parametrize(
    ("law", "where", "truth"),
    [
        (EXPONENTIAL, "x^2 > 1", mp.exp(-1)),
        (EXPONENTIAL, "x^2 < 1", 1 - mp.exp(-1)),
        ({"type": "normal"}, "exp(x) > 1", 0.5),
        (table(-31.2, 3.055, 37.31), "x^3 <= 28.512391375", mp.mpf(2) / 3),
    ],
)
def test_a_root_at_the_mean(law, where, truth):
    assert_holds(row("tail", law, 1, event={"where": where}), truth, 1e-9, 1e-14)


def test_a_piece_that_holds_only_the_lowest_atom():
    event = {"any_of": [{"above": 12.63}, {"at_most": -8.42}]}
    assert_holds(row("tail", table(-8.42, -6.315, 4.21, 6.315, 12.63), 2, event=event), mp.mpf(1) / 25, 1e-9, 1e-14)


def test_a_tie_where_the_formula_is_nearly_flat():
    event = {"where": "x * (x - 1) + 0.2496 < 0"}
    assert row("tail", table(-0.288, -0.192, 0.48), 2, event=event)["estimate"] == 0


@pytest.mark.parametrize("method", ["mixture", "partition"])
def test_a_curved_set_that_touches_the_outermost_atoms(method):
    law = {"type": "independent", "components": [table(-7.35, 6.66), table(4.04, 5.264, 6.08117103344)]}
    found = row("tail", law, 1, event={"where": "x1 * x2 < -38.6904"}, methods=[method], samples=20000)
    assert_holds(found, mp.mpf(1) / 6, 0.02)


@pytest.mark.parametrize("seed", range(40))
def test_a_formula_through_an_atom_agrees_with_exact_fractions(seed):
    draw = random.Random(seed)
    unit, offset = Fraction(draw.randint(1, 999), 10 ** draw.randint(0, 3)), Fraction(draw.randint(-99, 99), 100)
    values, n = [offset + k * unit for k in draw.sample(range(-7, 8), 3)], draw.choice([1, 2, 4])
    means = [sum(steps) / n for steps in itertools.product(values, repeat=n)]
    (text, formula), (sign, relation) = draw.choice(list(FORMULAS.items())), draw.choice(list(RELATIONS.items()))
    level = formula(draw.choice([min(means), max(means), draw.choice(means)]))
    where = draw.choice([f"{text} {sign} {float(level)}", f"{text} - ({float(level)}) {sign} 0"])
    found = rows("tail", table(*values), n, event={"where": where}, methods=["auto", "mixture", "naive"], samples=8192)
    assert_none_is_wrong(found, sum(relation(formula(x), level) for x in means) / len(means))


@pytest.mark.parametrize("seed", range(40))
def test_round_problems_agree_with_a_plain_simulation(seed):
    problem = RoundProblem(seed)
    found = {each["quantity"]: each for each in raresim_cli.run(problem.spec, samples=8192).rows}
    for quantity, values in problem.payoffs.items():
        each, hits = found[quantity], np.count_nonzero(values)
        # With few hits, the sampler may rightly warn, but it may not fail.
        assert each["status"] == "ok" or (each["status"] == "warning" and hits <= 1000), each["warnings"]
        unseen = max(1.0, float(values.max())) / len(values)
        error = math.hypot(each["std_error"] or 0.0, values.std() / math.sqrt(len(values)), unseen)
        assert abs(each["estimate"] - values.mean()) <= 5 * error


def test_a_paraboloid_whose_axis_lies_far_from_the_mean():
    steps = [{"type": "chi_squared", "df": 1}, {"type": "poisson", "mean": 1}]
    event = {"paraboloid": {"vertex": [2, 1.5], "curvature": [1]}}
    truth = mp.fsum(poisson_mass(8, k) * gamma_tail(4, (2 + (k - 1.5) ** 2) / 2) for k in range(40))
    assert_holds(
        row("tail", {"type": "independent", "components": steps}, 8, event=event, statistic="sum"), truth, 0.011
    )


def test_a_set_that_misses_a_slanted_support_is_exactly_zero():
    steps = [{"type": "uniform", "low": 0, "high": 1}, {"type": "poisson", "mean": 1}]
    law = {"type": "affine", "of": {"type": "independent", "components": steps}, "matrix": [[1, 1], [1, -1]]}
    found = row("tail", law, 8, event={"at_most": [1.5, -2]})
    assert (found["estimate"], found["interval"]) == (0, "exact")

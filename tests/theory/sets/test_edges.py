"""Sets at or past the edge of the support, for lattice steps and for chains."""

import math

import numpy as np
import pytest

import raresim_cli
from raresim_cli.model.laws.families.continuous import Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, Poisson
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.processes.joint import stacked
from raresim_cli.model.processes.markov import markov_additive
from raresim_cli.model.sets.events import Region
from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.formula import parse_formula
from raresim_cli.theory.saddle import conjugate_twist
from raresim_cli.theory.sets.verdicts import guard_twist, judge_twist
from tests.truth import assert_holds, row, rows

COIN = Binomial(1, 0.3)
STICKY = np.array([[0.9, 0.1], [0.4, 0.6]])
PERIODIC = {
    "type": "markov",
    "transition": [[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]],
    "initial": [1, 0, 0],
    "increments": [[0, 2, -1], [-1, 0, 0], [0, 0, 0]],
}


def where(text):
    return Region(parse_formula(text, ["x1", "x2"]), 1.0)


def fixed(value):
    return constant(np.array([float(value)]))


def test_a_chain_goes_as_far_as_its_best_cycle():
    steps = [[fixed(value) for value in by_start] for by_start in PERIODIC["increments"]]
    law = markov_additive(np.array(PERIODIC["transition"]), None, steps).limit
    assert law.support == (-0.5, 0.5)
    assert conjugate_twist(law, np.array([-0.5, 0.5, 0.6]))[1] == pytest.approx([math.log(2) / 2] * 2 + [math.inf])
    assert judge_twist(law, where("x1 >= 0.5"), None, [4])[0].moment_rate == pytest.approx(2 * math.log(2))
    assert judge_twist(law, where("x1 >= 0.8"), None, [2])[0].verdict == "undetermined"


@pytest.mark.parametrize(("other", "lowest_rate"), [(fixed(0), -math.log(0.9)), (Uniform(0.0, 0.5), math.inf)])
def test_the_rate_at_a_chains_edge_is_that_of_staying_there(other, lowest_rate):
    law = markov_additive(STICKY, None, [[other, fixed(1)]] * 2).limit
    assert conjugate_twist(law, np.array([0.0, 1.0]))[1] == pytest.approx([lowest_rate, -math.log(0.6)])


@pytest.mark.parametrize("lower", [-0.6, -0.3])
def test_a_part_that_only_a_short_chain_reaches_is_counted_or_flagged(lower):
    event = {"any_of": [{"at_least": 0.8}, {"at_most": lower}]}
    *covering, single = rows("tail", PERIODIC, 5, event=event, methods=["auto", "mixture", "oet"], samples=4000)
    for found in covering:
        assert_holds(found, 0.25, 0.05, 1e-11)
    assert "not in the long run" in single["warnings"][0]


def test_two_chains_at_a_boundary_are_refused_by_name():
    with pytest.raises(SpecError, match="one markov law at a time"):
        row("boundary", {"type": "sum", "terms": [PERIODIC, PERIODIC]}, 10, boundary={"upper": 0.5})


@pytest.mark.parametrize(
    ("law", "text", "point"),
    [
        (COIN, "x1 >= 1 or x1 <= 0", 0.0),
        (stacked([Poisson(1.0), Normal(0.0, 1.0)]), "x1 <= 0 and x2 <= -0.5 or x2 >= 2", [0.0, -0.5]),
    ],
)
def test_an_infinite_twist_that_loses_a_part_has_no_growth_rate(law, text, point):
    for found in judge_twist(law, where(text), None, [2, 4]):
        assert (found.verdict, found.sample_growth) == ("inefficient", None)
        assert found.most_likely_points[0] == pytest.approx(point, rel=1e-9, abs=0)
        assert "edge" in found.reason
    assert "seldom visits" in str(guard_twist(law, where(text), None)[0])


def test_a_twist_that_squeezes_the_law_onto_an_atom_has_its_exact_moment():
    event = where("x1 >= 1 or x1 <= 0")
    for twist in np.linspace(-40, -20, 101):
        (found,) = judge_twist(COIN, event, (twist,), [4])
        assert found.moment_rate == pytest.approx(3 * (twist - math.log(0.7)) - math.log(0.3))


def test_no_verdict_is_given_on_a_chain_that_can_be_absorbed():
    steps = [{"type": "normal", "mean": 1}, {"type": "normal"}]
    law = {"type": "markov", "transition": [[0.9, 0.1], [0, 1]], "initial": [1, 0], "increments": steps}
    spec = {"command": "check-efficiency", "distribution": law, "event": {"at_least": 2}, "methods": ["oet"]}
    assert {row["verdict"] for row in raresim_cli.run(spec).rows} == {"undetermined"}

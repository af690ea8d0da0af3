"""The samplers and verdicts that a reader of the papers would try."""

import math

import mpmath as mp
import pytest

import raresim_cli
from raresim_cli.spec.errors import SpecError
from tests.truth import (
    EXPONENTIAL,
    assert_holds,
    binomial_mass,
    equicorrelated,
    gamma_tail,
    normal_tail,
    poisson_mass,
    row,
)

NORMAL, PLANE = {"type": "normal"}, equicorrelated(0)
WIDE = NORMAL | {"mean": 1, "sd": 2}
TWO_SIDES = {"any_of": [{"at_least": 1}, {"at_most": -1.1}]}
PARABOLOID = {"paraboloid": {"vertex": [1, 0], "curvature": [1]}}


def verdict(law, event, method, nu=2):
    spec = {"command": "check-efficiency", "distribution": law, "event": event, "methods": [method], "nu": [nu]}
    (found,) = raresim_cli.run(spec).rows
    return found


def chain(up_from_down, up_from_up, increments=(0, 1)):
    transition = [[1 - up_from_down, up_from_down], [1 - up_from_up, up_from_up]]
    return {"type": "markov", "transition": transition, "increments": list(increments), "initial": [1, 0]}


def test_a_mixture_of_given_twists():
    method = {"name": "mixture", "twists": [1, -1.1], "weights": [3, 1]}
    found = row("tail", NORMAL, 25, event=TWO_SIDES, methods=[method], samples=20000)
    assert_holds(found, normal_tail(5) + normal_tail(5.5), 0.03)
    judged = verdict(NORMAL, TWO_SIDES, method)
    assert (judged["verdict"], judged["sadowsky_necessary"]) == ("efficient", "holds")


def test_given_twists_that_leave_a_side_short():
    method = {"name": "mixture", "twists": [1, -0.2]}
    judged = verdict(NORMAL, TWO_SIDES, method)
    assert (judged["verdict"], judged["witness"]) == ("inefficient", pytest.approx(-1.1))
    assert judged["moment_rate"] == pytest.approx(1.1**2 / 2 + 0.2 * 1.1 - 0.2**2 / 2)
    assert "not efficient" in row("tail", NORMAL, 25, event=TWO_SIDES, methods=[method], samples=4000)["warnings"][0]


def test_given_twists_on_a_curved_set():
    event, method = {"where": "x1 * x2 >= 1"}, {"name": "mixture", "twists": [[1, 1], [-1, -1]]}
    assert verdict(PLANE, event, method)["verdict"] == "efficient"
    assert verdict(PLANE, event, method | {"twists": [[1, 1]]})["verdict"] == "inefficient"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"twists": [0.5, 2]}, "infinite at twist 2"),
        ({"twists": [[0.1, 0.1]]}, "dimension 1"),
        ({"twists": [0.1, 0.2], "weights": [1]}, "one for each"),
        ({"twists": [0.1, 0.2], "weights": [1, 0]}, "positive"),
        ({"weights": [1]}, "one for each"),
    ],
)
def test_bad_twists_and_weights(options, cause):
    with pytest.raises(SpecError, match=cause):
        row("tail", EXPONENTIAL, 9, event={"above": 2}, methods=[{"name": "mixture"} | options])


def test_a_markov_proposal_that_is_the_twisted_chain():
    """The law's steps are in fact independent coins, so the tail is binomial and the twist is known."""
    law, event = chain(0.2, 0.2), {"at_least": 0.6}
    method = {"name": "proposal", "distribution": chain(0.6, 0.6)}
    found = row("tail", law, 30, event=event, methods=[method], samples=20000)
    assert_holds(found, mp.fsum(binomial_mass(30, 0.2, k) for k in range(18, 31)), 0.02)
    judged = verdict(law, event, method)
    assert (judged["verdict"], judged["divergence"]) == ("efficient", 0)


def test_a_markov_proposal_with_the_right_mean_and_the_wrong_moves():
    law, event = chain(0.2, 0.2), {"at_least": 0.6}
    method = {"name": "proposal", "distribution": chain(0.3, 0.8)}
    judged = verdict(law, event, method)
    divergence = sum(
        share * (0.6 * math.log(0.6 / up) + 0.4 * math.log(0.4 / (1 - up))) for share, up in ((0.4, 0.3), (0.6, 0.8))
    )
    assert (judged["verdict"], judged["sadowsky_necessary"]) == ("inefficient", "fails")
    assert judged["divergence"] == pytest.approx(divergence)
    assert "not efficient" in row("tail", law, 30, event=event, methods=[method], samples=2000)["warnings"][0]


def test_a_markov_proposal_changes_the_increments_too():
    law, moved = (chain(0.3, 0.6, [NORMAL | {"mean": mean} for _ in "ab"]) for mean in (0, 1))
    found = row("tail", law, 25, event={"above": 1}, methods=[{"name": "proposal", "distribution": moved}], samples=2e4)
    assert_holds(found, normal_tail(5), 0.02)


@pytest.mark.parametrize(
    ("proposal", "cause"),
    [(chain(0.5, 1), "from state 2 to 1"), (chain(0.5, 0.5, (0, 2)), "every value"), (NORMAL, "same 2 states")],
)
def test_a_markov_proposal_must_reach_every_path(proposal, cause):
    with pytest.raises(SpecError, match=cause):
        row("tail", chain(0.2, 0.2), 9, event={"above": 0.6}, methods=[{"name": "proposal", "distribution": proposal}])


@pytest.mark.parametrize(
    ("law", "event", "method", "divergence"),
    [
        (NORMAL, {"above": 1}, "oet", 0),
        (NORMAL, {"above": 1}, {"name": "oet", "twist": 0.6}, 0.08),
        (NORMAL, {"where": "abs(x) > 1"}, "oet", 2),
        (NORMAL, {"where": "abs(x) > 1"}, "mixture", 0),
        (
            NORMAL,
            {"above": 1},
            {"name": "proposal", "distribution": WIDE},
            math.log(2) - 0.375,
        ),
        (PLANE, {"above": [1, 1]}, {"name": "proposal", "distribution": PLANE | {"mean": [1, 0.5]}}, 0.125),
    ],
)
def test_sadowskys_necessary_condition(law, event, method, divergence):
    judged = verdict(law, event, method)
    assert judged["divergence"] == pytest.approx(divergence, abs=1e-8)
    assert judged["sadowsky_necessary"] == ("fails" if divergence else "holds")


@pytest.mark.parametrize(
    ("law", "event", "method", "limit"),
    [
        (EXPONENTIAL, {"above": 1.5}, "sp-is", "vanishing"),
        (EXPONENTIAL, {"above": 1.5}, {"name": "sp-is", "p": 0.9}, "bounded"),
        (EXPONENTIAL, {"above": 1.5}, "bgl", "bounded"),
        (PLANE, PARABOLOID, "sp-is", "vanishing"),
        (PLANE, PARABOLOID, "bgl", "bounded"),
        ({"type": "poisson", "mean": 1}, {"above": 1.5}, "sp-is", None),
        ({"type": "poisson", "mean": 1}, {"above": 1.5}, "bgl", None),
    ],
)
def test_verdicts_on_the_relative_error(law, event, method, limit):
    judged = verdict(law, event, method)
    assert (judged["verdict"], judged["relative_error_limit"]) == ("efficient" if limit else "undetermined", limit)
    assert verdict(law, event, method, nu=4)["verdict"] == "undetermined"


def test_example_6_with_the_papers_own_sampler():
    paper, limit = {"name": "sp-is", "core": "law"}, math.sqrt(1.5 / math.sqrt(2) - 1)
    assert verdict(PLANE, PARABOLOID, paper)["limiting_cov"] == pytest.approx(limit)
    own, ours = (row("tail", PLANE, 10**6, event=PARABOLOID, methods=[m], samples=2e5) for m in (paper, "sp-is"))
    assert own["cov"] == pytest.approx(limit, rel=0.02)
    assert ours["cov"] < 0.03


def test_bgl_keeps_its_cov_on_a_smooth_convex_set():
    few, many = (row("tail", PLANE, n, event=PARABOLOID, methods=["bgl"], samples=6000) for n in (50, 500))
    assert_holds(few, mp.mpf(10) ** -12.35692221798557, 0.03)
    assert_holds(many, mp.mpf(10) ** -110.5620523616983, 0.03)
    ball = row("tail", PLANE, 30, event={"where": "(x1 - 1.2)^2 + (x2 - 1.6)^2 <= 1"}, methods=["bgl"], samples=8000)
    assert_holds(ball, mp.fsum(poisson_mass(60, k) * (1 - gamma_tail(k + 1, 15)) for k in range(120)), 0.03)
    with pytest.raises(SpecError, match="no corner"):
        row("tail", PLANE, 30, event={"above": [1, 1]}, methods=["bgl"])

"""A twist, a proposal or a partition of the user's own."""

import math

import pytest

import raresim_cli
from tests.estimators.walks.helpers import NORMAL, assert_row, walk_rows
from tests.estimators.walks.oracles import chain_crossing
from tests.estimators.walks.test_endless import FALLING

LOG_10 = math.log(10)
SHALLOW, LOG_SHALLOW = "1 + abs(t - 0.5)", -9.361039269672883 * LOG_10
TWO_TIMES = "sqrt(t) * (1 + 4*(t - 0.25)^2 * (t - 1)^2)"


def verdict(method, upper=SHALLOW, law=NORMAL, **keys):
    spec = {"command": "check-efficiency", "distribution": law, "boundary": {"upper": upper}, "methods": [method]}
    return raresim_cli.run(spec | {"nu": 2} | keys).rows[0]


def shifted(mean, sd=1):
    return {"name": "proposal", "distribution": NORMAL | {"mean": mean, "sd": sd}}


def sampled(method, upper=SHALLOW):
    return walk_rows(NORMAL, upper, n=20, statistic="mean", methods=[method], samples=30_000)[0]


@pytest.mark.parametrize("method", [{"name": "step-twist", "twist": 2}, shifted(2), {"name": "partition"}], ids=str)
def test_the_ideal_choice_is_efficient_and_right(method):
    assert verdict(method)["verdict"] == "efficient"
    assert_row(sampled(method), LOG_SHALLOW, 0.03)


@pytest.mark.parametrize("method", [{"name": "step-twist", "twist": 1.8}, shifted(1.8)], ids=str)
def test_any_other_twist_is_inefficient_by_its_square(method):
    """At t = 1/2 the moment's rate is 1 + alpha - alpha^2 / 4, which falls short of 2 by (2 - alpha)^2 / 4."""
    assert verdict(method)["sample_growth"] == pytest.approx(0.01, rel=0.01)
    row = sampled(method)
    assert row["status"] == "warning"
    assert abs(row["log10_estimate"] * LOG_10 - LOG_SHALLOW) < 4 * row["relative_error"] < 0.1


def test_a_path_twist_of_ones_own():
    found = verdict({"name": "path-twist", "twist": 1.5}, "1 + abs(2*t - 1)")
    assert (found["verdict"], found["twist"]) == ("inefficient", 1.5)
    assert found["sample_growth"] >= 0.5**2 / 4


def test_a_narrow_proposal_has_no_variance():
    assert "infinite" in verdict(shifted(2, 0.6))["reason"]


def test_a_partition_must_part_the_likely_times():
    upper = f"max(0.3, {TWO_TIMES})"
    assert verdict({"name": "partition", "times": [1]}, upper)["verdict"] == "inefficient"
    parted = {"name": "partition", "times": [0.15, 0.35, 0.6, 0.8]}
    assert verdict(parted, upper)["verdict"] == "efficient"
    row = walk_rows(NORMAL, TWO_TIMES, n=20, statistic="mean", methods=["partition"], samples=30_000)[0]
    assert_row(row, -4.666796782234999 * LOG_10, 0.05)


@pytest.mark.parametrize(("twist", "root"), [(1.0, 2.0), (0.8, 1.3 + math.sqrt(0.41)), (1.3, None)])
def test_only_siegmunds_twist_is_efficient_for_ruin(twist, root):
    """The moment decays by the root s of cgf(s - twist) + cgf(twist) = 0."""
    for method in ({"name": "step-twist", "twist": twist}, shifted(twist - 0.5)):
        found = verdict(method, 10, FALLING, n="inf", statistic="sum")
        assert found["verdict"] == ("efficient" if twist == 1 else "inefficient")
        assert found["moment_rate"] == (root and pytest.approx(10 * root, rel=1e-3))


def test_a_markov_proposal():
    def chain(transition):
        return {"type": "markov", "transition": transition, "initial": [1, 0], "increments": [-1, 1]}

    true = [[0.8, 0.2], [0.5, 0.5]]
    method = {"name": "proposal", "distribution": chain([[0.4, 0.6], [0.15, 0.85]])}
    (row,) = walk_rows(chain(true), 12, n=20, methods=[method], samples=30_000)
    truth = chain_crossing(true, [1, 0], [[{-1: 1}, {1: 1}]] * 2, [12] * 20)
    assert abs(row["log10_estimate"] * LOG_10 - truth) < 4 * row["relative_error"] < 0.1
    assert verdict(method, 0.6, chain(true))["moment_rate"] > verdict("naive", 0.6, chain(true))["moment_rate"]


@pytest.mark.parametrize(
    ("law", "n", "method", "words"),
    [
        ({"type": "exponential", "rate": 1}, 5, {"name": "step-twist", "twist": 1.5}, "infinite at 1.5"),
        (FALLING, "inf", {"name": "step-twist", "twist": 0.3}, "never end"),
        (FALLING, "inf", shifted(-0.1), "never end"),
        (NORMAL, 5, {"name": "proposal", "distribution": {"type": "exponential", "rate": 1}}, "every value"),
        (NORMAL, 5, {"name": "partition", "times": [0.6, 0.3]}, "increasing times"),
    ],
)
def test_a_choice_that_cannot_work_is_refused(law, n, method, words):
    with pytest.raises(raresim_cli.SpecError, match=words):
        walk_rows(law, 20, n=n, methods=[method])

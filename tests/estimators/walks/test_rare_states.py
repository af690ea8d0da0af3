"""Chains that cross by way of a state that they seldom enter."""

import numpy as np
import pytest

import raresim_cli
from raresim_cli.estimators.walks.auto import BoundaryAuto
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.path_twist import PathTwist
from raresim_cli.estimators.walks.step_twist import StepTwist
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.processes.markov import markov_additive
from tests.estimators.walks.helpers import assert_bounded, assert_sampled, problem
from tests.estimators.walks.oracles import chain_crossing
from tests.truth import rows


def chain(transition, initial, increments, unit=1.0):
    laws = [Discrete(unit * np.array(list(law), float), np.array(list(law.values()))) for law in increments]
    return markov_additive(np.array(transition), np.array(initial), [laws] * len(laws))


@pytest.mark.parametrize("unit", [1e-20, 0.1, 1e18])
@pytest.mark.parametrize(("n", "upper", "lower"), [(5, 9, -np.inf), (120, 200, -np.inf), (60, 12, -121)])
def test_auto_counts_a_lattice_chain_exactly(unit, n, upper, lower):
    model = [[1 - 2e-9, 2e-9], [0.3, 0.7]], [1.0, 0.0], [{-2: 0.9, -3: 0.1}, {3: 0.5, 1: 0.5}]
    truth = chain_crossing(*model[:2], [model[2]] * 2, np.full(n, upper), np.full(n, lower))
    task = problem(n, unit * upper, unit * lower if lower > -np.inf else None, chain(*model, unit), "sum")
    assert_bounded(BoundaryAuto(), task, truth, 1e-9)


@pytest.mark.parametrize("method", [BoundaryMixture(), StepTwist(), PathTwist()], ids=lambda method: method.name)
def test_a_rare_first_state_is_sampled(method):
    model = [[1 - 1e-8, 1e-8], [0.5, 0.5]], [1 - 1e-7, 1e-7], [{-1: 1.0}, {2: 0.5, 1: 0.5}]
    truth = chain_crossing(*model[:2], [model[2]] * 2, np.full(12, 23))
    assert_sampled(method, problem(12, 23, law=chain(*model), statistic="sum"), truth)


@pytest.mark.parametrize("twist", [-3.0, -0.5, -0.01, 0.4])
def test_the_limit_of_an_absorbed_chain_is_that_of_its_best_class(twist):
    absorbed = chain([[0.9, 0.1], [0.0, 1.0]], [1.0, 0.0], [{0: 1.0}, {1: 1.0}])
    assert absorbed.limit.cgf(np.array([twist])) == pytest.approx(max(np.log(0.9), twist), rel=1e-9)


@pytest.mark.parametrize("question", [{"event": {"at_least": 2}}, {"boundary": {"upper": 2}}])
def test_no_theorem_judges_a_chain_that_can_be_absorbed(question):
    laws = [{"type": "normal", "mean": 1}, {"type": "normal"}]
    chain = {"type": "markov", "transition": [[0.9, 0.1], [0, 1]], "initial": [1, 0], "increments": laws}
    spec = {"command": "check-efficiency", "distribution": chain, "methods": ["mixture"]}
    assert {row["verdict"] for row in raresim_cli.run(spec | question, workers=1).rows} == {"undetermined"}


def test_a_boundary_that_the_largest_steps_meet_but_for_rounding():
    chain = {"type": "markov", "transition": [[0.25, 0.75], [0.125, 0.875]], "increments": [-2, 2], "initial": [0, 1]}
    law = {"type": "affine", "of": chain, "scale": 6.509e-15}
    (found,) = rows("boundary", law, 20, boundary={"upper": 1.3018000000000001e-14}, methods=["path-twist"])
    assert found["status"] != "failed", found["warnings"]
    assert abs(found["estimate"] - 0.875**20) <= 5 * found["std_error"]

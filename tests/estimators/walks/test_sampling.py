import math
import pickle

import numpy as np
import pytest
from scipy.special import log_ndtr

from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.walks.auto import BoundaryAuto
from raresim_cli.estimators.walks.mixture import BoundaryMixture
from raresim_cli.estimators.walks.naive import BoundaryNaive
from raresim_cli.estimators.walks.path_twist import PathTwist
from raresim_cli.estimators.walks.recursion import Recursion
from raresim_cli.estimators.walks.step_twist import StepTwist
from raresim_cli.estimators.walks.whole_paths import whole_paths
from raresim_cli.model.boundaries.crossing import Boundary
from raresim_cli.model.laws.families.continuous import Gamma, Normal, Uniform
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.model.processes.joint import weighted_sum
from raresim_cli.model.processes.markov import markov_additive
from tests.estimators.walks.helpers import assert_bounded, assert_sampled, problem, solve
from tests.estimators.walks.oracles import chain_crossing, exponential_crossing, lattice_crossing, normal_crossing
from tests.model.building import per_path

LOG_10 = math.log(10)
TWISTING = [BoundaryMixture(), StepTwist(), PathTwist()]
EVERY = [*TWISTING, BoundaryNaive(), BoundaryAuto(), Recursion()]
COIN = Discrete(np.array([-1.0, 1.0]), np.array([0.7, 0.3]))


def named(method):
    return getattr(method, "name", None)


@pytest.mark.parametrize("method", TWISTING, ids=named)
@pytest.mark.parametrize(
    ("n", "monitoring", "log10_truth"),
    [(50, "steps", -23.097085843907827), (21, "steps", -10.74905393859972), (21, "polygonal", -10.498936189622178)],
)
def test_the_steep_boundary(method, n, monitoring, log10_truth):
    task = problem(n, "1 + abs(2*t - 1)", monitoring=monitoring)
    assert not assert_sampled(method, task, log10_truth * LOG_10).warnings


@pytest.mark.parametrize(
    ("formula", "log10_truth"),
    [
        ("1 + abs(t - 0.5)", -44.16239432456338),
        ("sqrt(t)", -21.403429726758027),
        ("sqrt(t) * (1 + 4*(t - 0.25)^2 * (t - 1)^2)", -22.097805624835598),
    ],
)
def test_mixture_finds_every_crossing_time(formula, log10_truth):
    assert not assert_sampled(BoundaryMixture(), problem(100, formula), log10_truth * LOG_10, 0.03).warnings


@pytest.mark.parametrize("method", [BoundaryMixture(), BoundaryNaive()], ids=named)
def test_two_sides_with_ties_on_a_fine_lattice(method):
    law = Discrete(np.array([-0.1, 0.1, 0.2]), np.array([0.6, 0.3, 0.1]))
    truth = lattice_crossing([-1, 1, 2], [0.6, 0.3, 0.1], np.full(30, 12), np.full(30, -15))
    assert_sampled(method, problem(30, 1.2, -1.5, law, "sum"), truth)


def test_ties_off_a_lattice_count():
    law = Discrete(np.array([0.1, 0.7, -math.pi]), None)
    prepared = assert_sampled(BoundaryAuto(), problem(2, [None, 0.8], law=law, statistic="sum"), math.log(3 / 9))
    assert prepared.algorithm == "mixture"


@pytest.mark.parametrize("method", TWISTING, ids=named)
def test_a_lower_boundary_with_skewed_steps(method):
    law = weighted_sum([Gamma(1.0, 1.0)], np.array([-1.0]))
    assert_sampled(method, problem(30, lower=-2.0, law=law), exponential_crossing(np.full(30, 60.0)))


@pytest.mark.parametrize(("n", "time"), [(2, 0.625), (4, 0.55)])
def test_a_deep_look_between_steps(n, time):
    table = Boundary.table([0, time, 1], [np.inf, 30 / n, np.inf])
    whole, fraction = divmod(n * time, 1)
    truth = log_ndtr(-30 / math.sqrt(whole + fraction**2))
    assert_sampled(BoundaryAuto(), problem(n, table, monitoring="polygonal"), truth, 0.1)


def test_many_sharp_dips_all_count():
    task = problem(300, "35 + 900 * cos(3.141592653589793 * k)^2", statistic="sum", monitoring="polygonal")
    steps = np.random.default_rng(2).standard_normal((20_000, 300))
    share = ((steps.cumsum(axis=1) - steps / 2).max(axis=1) >= 35).mean()
    log_value, error, _ = solve(BoundaryMixture(), task, 8000)
    assert abs(log_value - math.log(share)) < 4 * math.hypot(error, (20_000 * share) ** -0.5) < 0.2


def test_a_curve_that_is_in_reach_only_between_steps():
    task = problem(2, "k - 0.01 + 0.1 * (k - 1.5)^2", law=COIN, statistic="sum", monitoring="polygonal")
    assert_sampled(BoundaryAuto(), task, 2 * math.log(0.3))


@pytest.mark.parametrize("method", [BoundaryMixture(), StepTwist()], ids=named)
def test_ruin_by_siegmunds_twist(method):
    law = weighted_sum([Gamma(1.0, 5.0), Gamma(1.0, 3.0)], np.array([1.0, -1.0]))
    prepared = assert_sampled(method, problem(math.inf, 10, law=law, statistic="sum"), math.log(0.6) - 20, 0.01)
    assert prepared.details["lundberg_exponent"] == pytest.approx(2, rel=1e-12)
    assert not prepared.warnings


def test_ruin_between_two_lines():
    k = np.arange(1, 61)
    task = problem(math.inf, "4 + k", "-4.2 - k", statistic="sum")
    truth = lattice_crossing([-2, 2], [0.5, 0.5], 4 + np.arange(1, 401), -4.2 - np.arange(1, 401))
    assert_sampled(
        BoundaryMixture(), problem(math.inf, "4 + k", "-4.2 - k", Discrete(np.array([-2.0, 2.0]), None), "sum"), truth
    )
    assert StepTwist().prepare(task, Budget()).warnings
    assert_sampled(BoundaryMixture(), task, normal_crossing(4 + k[:25], -4.2 - k[:25]))


def test_ruin_in_one_long_step_needs_more_than_siegmunds_twist():
    task = problem(math.inf, 1, law=Normal(-10.0, 1.0), statistic="sum")
    assert_sampled(BoundaryMixture(), task, log_ndtr(-11))
    assert StepTwist().prepare(task, Budget()).warnings


@pytest.mark.parametrize("method", [*TWISTING, BoundaryAuto()], ids=named)
def test_a_markov_chain(method):
    transition, initial = [[0.9, 0.1], [0.4, 0.6]], [1.0, 0.0]
    low, high = {-2: 0.5, 0: 0.5}, {1: 0.7, 3: 0.3}
    laws = [Discrete(np.array(list(law), float), np.array(list(law.values()))) for law in (low, high)]
    law = markov_additive(np.array(transition), np.array(initial), [laws, laws])
    truth = chain_crossing(transition, initial, [[low, high]] * 2, np.full(25, 35))
    assert_sampled(method, problem(25, 35, law=law, statistic="sum"), truth)


def test_a_chain_that_cannot_repeat_its_largest_step():
    transition, initial, low, high = [[0.999, 0.001], [1.0, 0.0]], [1.0, 0.0], {-1: 1.0}, {10: 1.0}
    laws = [Discrete(np.array(list(law), float), None) for law in (low, high)]
    law = markov_additive(np.array(transition), np.array(initial), [laws, laws])
    truth = chain_crossing(transition, initial, [[low, high]] * 2, np.full(3, 19))
    assert_sampled(BoundaryMixture(), problem(3, 19, law=law, statistic="sum"), truth)
    assert solve(BoundaryAuto(), problem(3, 20, law=law, statistic="sum"))[:2] == (-math.inf, 0)


def test_a_twist_that_shuns_the_state_of_crossing_is_flagged():
    laws = [Normal(0.0, 1.0), Normal(3.0, 1.0), Normal(-30.0, 1.0)]
    law = markov_additive(np.array([[0.9, 0.1, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]]), None, [laws] * 3)
    for method in (StepTwist(), BoundaryMixture()):
        assert "almost never visits" in method.prepare(problem(400, 1.5, law=law), Budget()).warnings[0].cause


def test_a_chain_whose_steps_undo_each_other_is_not_certain_of_ruin():
    laws = [Discrete(np.array([value]), None) for value in (1.0, -1.0)]
    law = markov_additive(np.array([[0.0, 1.0], [1.0, 0.0]]), None, [laws, laws])
    assert "finite n" in BoundaryAuto().refusal(problem(math.inf, 3, law=law, statistic="sum"))


@pytest.mark.parametrize("method", [BoundaryMixture(), StepTwist()], ids=named)
def test_a_long_walk_with_few_looks_costs_only_those(method):
    levels = np.full(100_000, np.inf)
    levels[[49_999, -1]] = np.array([9.0, 6.0]) * math.sqrt(50_000)
    task, truth = problem(100_000, levels, statistic="sum"), normal_crossing([9.0, 6.0])
    assert assert_sampled(method, task, truth).cost < 100
    assert_bounded(Recursion(), task, truth, 1e-7)


@pytest.mark.parametrize(("method", "level"), [(BoundaryMixture(), 14), (BoundaryNaive(), 5)], ids=named)
def test_a_mixture_drawn_once_a_path(method, level):
    law = per_path([Normal(0.0, 1.0), Normal(0.2, 1.0), Uniform(-1.0, 0.0)], np.array([0.7, 0.1, 0.2]))
    parts = [normal_crossing(level - mean * np.arange(1, 9)) for mean in (0, 0.2)]
    truth = np.logaddexp(parts[0] + math.log(0.7), parts[1] + math.log(0.1))
    prepared = assert_sampled(method, problem(8, level, law=law, statistic="sum"), truth)
    assert prepared.binomial == (method.name == "naive")


@pytest.mark.parametrize("method", EVERY, ids=named)
@pytest.mark.parametrize(
    ("task", "log_truth", "words"),
    [
        (problem(10, 11, law=COIN, statistic="sum"), -math.inf, "cannot reach"),
        (problem(3, 0.3, law=Uniform(0.0, 0.1), statistic="sum"), -math.inf, "cannot reach"),
        (problem(2, [None, None]), -math.inf, "cannot reach"),
        (problem(math.inf, "1 + k", law=COIN, statistic="sum"), -math.inf, "cannot reach"),
        (problem(math.inf, lower=-50, law=COIN, statistic="sum"), 0.0, "drifts toward"),
        (problem(math.inf, 50, statistic="sum"), 0.0, "no drift"),
        (problem(5, "2 - 2*t", "2*t - 2"), 0.0, "step 5"),
        (problem(5, "5*t - 0.1", monitoring="polygonal"), 0.0, "starts beyond"),
    ],
)
def test_exact_answers_say_why(method, task, log_truth, words):
    log_value, error, prepared = solve(method, task)
    assert (log_value, error, prepared.estimates[0].interval) == (log_truth, 0, "exact")
    assert words in prepared.notes[0]


def test_heavy_tails_are_refused_with_a_remedy_and_naive_works():
    law = scipy_law("pareto", {"b": 3})
    task = problem(1, 4, law=law)
    for method in [StepTwist(), PathTwist(), Recursion()]:
        assert "heavy" in method.refusal(task) and "{type: clipped, high: LIMIT" in method.refusal(task)
    assert_sampled(BoundaryNaive(), task, -3 * math.log(4), 0.1)


@pytest.mark.parametrize("method", [BoundaryNaive(), PathTwist()], ids=named)
def test_methods_that_would_never_end_refuse(method):
    assert "n: inf" in method.refusal(problem(math.inf, 5, law=COIN, statistic="sum"))


@pytest.mark.parametrize(
    ("method", "task", "better"),
    [
        (PathTwist(), problem(100, "1 + abs(t - 0.5)"), "step-twist"),
        (StepTwist(), problem(100, "sqrt(t)"), "mixture"),
        (StepTwist(), problem(100, 1, -1.01), "mixture"),
    ],
)
def test_the_guard_names_a_better_method(method, task, better):
    (warning,) = method.prepare(task, Budget()).warnings
    assert f"Use {better}" in str(warning)


@pytest.mark.parametrize("method", TWISTING, ids=named)
def test_samplers_survive_pickling(method):
    sampler = method.prepare(problem(11, "1 + abs(2*t - 1)", monitoring="polygonal"), Budget())
    first, second = (one.draw(np.random.default_rng(1), 100) for one in (sampler, pickle.loads(pickle.dumps(sampler))))
    assert first.values.any() and np.array_equal(first.values, second.values)


def test_whole_paths_end_at_their_first_crossing():
    paths = whole_paths(problem(40, "1 + abs(t - 0.5)"), np.random.default_rng(1), 20)
    above = [path >= 1 + np.abs(np.arange(len(path)) / 40 - 0.5) for path in paths]
    assert not any(flags[:-1].any() for flags in above)
    assert sum(flags[-1] for flags in above) > 10

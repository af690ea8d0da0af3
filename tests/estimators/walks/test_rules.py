"""Each rule of the recursion on its own, against a closed form."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm, poisson

from raresim_cli.estimators.walks.propagation.ledger import Course, Ledger
from raresim_cli.estimators.walks.propagation.mass_grid import Edge, Kernel
from raresim_cli.estimators.walks.propagation.moves import Texture, coarsest_grid, moves_of
from raresim_cli.estimators.walks.propagation.occupation import exits_from
from raresim_cli.estimators.walks.propagation.passes import Pass
from raresim_cli.estimators.walks.propagation.refinement import remainder
from raresim_cli.estimators.walks.propagation.work import Meter
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.processes.process import Independent
from raresim_cli.theory.paths.ruin import lundberg_twist
from raresim_cli.theory.paths.taut import taut_slopes
from tests.estimators.walks.helpers import problem
from tests.estimators.walks.oracles import normal_outcomes

NODES = np.arange(-100, 101)


def move_of(law, twist=0.0, stride=1.0, slope=None):
    process, twists = Independent(law), np.array([twist])
    grid = coarsest_grid(process, twists, stride, slope=slope)
    return grid, moves_of(process, grid, twists, np.array([stride]), Meter())[0]


@pytest.mark.parametrize("place", [-7.3, 0.0, 0.5, 11.999])
@pytest.mark.parametrize("decay", [0.0, 0.4, 3.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_edge_integrates_a_discounted_normal_tail(place, decay, sign):
    truth = math.exp(decay * sign * place + (6 * decay) ** 2 / 2 + log_ndtr(-sign * place / 6 - 6 * decay))
    assert Edge.smooth(decay).beyond(norm.pdf(NODES, 0, 6), -100, place, sign) == pytest.approx(truth, rel=1e-11)


def test_the_weights_of_an_interval_narrower_than_a_cell():
    found = Edge.smooth(0.0).between(-100, 201, 2.1, 2.4) @ norm.pdf(NODES, 0, 6)
    assert found == pytest.approx(ndtr(0.4) - ndtr(0.35), rel=1e-11)
    assert Edge.sharp(0.0).between(0, 5, 0.5, 3.5).tolist() == [0, 1, 1, 1, 0]


def test_an_impulse_between_nodes_has_the_moments_of_a_point():
    impulse = Kernel.impulse(3.37)
    nodes = impulse.first + np.arange(len(impulse.masses))
    assert [impulse.masses @ nodes**power for power in range(3)] == pytest.approx([1, 3.37, 3.37**2], rel=1e-9)


def test_a_lattice_kernel_is_the_twisted_law_of_a_fractional_stride():
    grid, move = move_of(Poisson(2.0), math.log(3), 0.7)
    (kernel,) = move.kernels
    truth = poisson.pmf(kernel.first + np.arange(len(kernel.masses)), 4.2)
    assert grid.texture is Texture.LATTICE
    assert np.abs(kernel.masses - truth).sum() + 1 - truth.sum() < move.lost < 1e-12
    assert move.log_growth == pytest.approx(2.8)


def test_a_compound_kernel_keeps_its_atom_apart():
    grid, move = move_of(compound(Poisson(0.5), Gamma(1.0, 1.0)))
    discrete, continuous, _ = move.atoms
    assert (discrete.first, discrete.masses.tolist()) == (0, [pytest.approx(math.exp(-0.5))])
    positions = grid.spacing * (continuous.first + np.arange(len(continuous.masses)))
    assert [continuous.masses @ positions**power for power in range(3)] == pytest.approx([-math.expm1(-0.5), 0.5, 1.25])


def test_only_a_transform_that_dies_away_is_taken_for_smooth():
    assert move_of(Normal(0.0, 1.0))[0].texture is Texture.SMOOTH
    assert move_of(Gamma(1.0, 1.0))[0].slowest == pytest.approx(2, rel=0.01)
    assert move_of(Gamma(0.1, 1.0))[0].slowest == pytest.approx(2**0.1, rel=0.01)


@pytest.mark.parametrize("width", [20, 2000], ids=["eliminated", "iterated"])
def test_the_visits_of_a_fair_coin(width):
    grid, move = move_of(Discrete(np.array([-1.0, 1.0]), None), slope=0.0)
    exits = exits_from(move, grid, -4.5, width - 0.5, Meter())
    assert exits.steps == pytest.approx(5 * width, rel=1e-8)
    assert abs(exits.beyond(width - 0.5, 1, 0.0) - 5 / (5 + width)) < exits.lost < 1e-8


def test_an_exaggerated_pass_bounds_the_error_of_a_worn_down_mass():
    task = problem(120, 1, -1, statistic="sum")
    twists, meter = np.zeros(120), Meter()
    run = Pass(task, Course.of(task), twists, coarsest_grid(task.process, twists, 1.0).finer(2), True)
    plain, truth = run.run(meter), normal_outcomes(np.arange(1, 121), -np.ones(120), np.ones(120))[2, -1]
    sharper = run.sharper_bound(plain, meter)[2, -1]
    assert plain.log_lost[2, -1] > truth
    assert math.log(abs(plain.log_value[2, -1] - truth) + 1e-300) < sharper - truth < math.log(1e-8)


def test_a_ledger_finds_a_chance_from_the_other_two():
    ledger = Ledger.unknown(np.zeros((3, 2)))
    ledger.log_value[:2], ledger.log_lost[:2] = np.log([[0.1, 0.2], [0.3, 0.15]]), math.log(1e-9)
    ledger.balance(np.full((2, 2), -np.inf), np.full((2, 2), np.inf))
    assert np.exp(ledger.log_value[2]) == pytest.approx([0.6, 0.25])
    assert np.exp(ledger.log_error[2]) == pytest.approx([2e-9, 4e-9], rel=1e-3)


@pytest.mark.parametrize("order", [0.5, 1, 3])
def test_the_remainder_covers_an_error_that_falls_as_a_power(order):
    errors = 0.01 * 2.0 ** (-order * np.arange(3))
    assert errors[-1] <= remainder(1 + errors[:, None], np.zeros(1), min(2**order, 2))[0] < 50 * errors[-1]
    assert remainder(np.array([[1.0], [1.1], [1.0]]), np.zeros(1), 2.0)[0] == np.inf


@pytest.mark.parametrize("seed", range(5))
def test_the_taut_string_is_the_cheapest_path(seed):
    rng = np.random.default_rng(seed)
    strides, middle, mean = rng.uniform(0.2, 2, 7), rng.normal(0, 3, 7), rng.normal()
    low, high = middle - rng.uniform(0, 2, 7), middle + rng.uniform(0, 2, 7)

    def cost(path):
        return (np.diff(path, prepend=0) / strides - mean) ** 2 @ strides

    path = np.cumsum(taut_slopes(strides.cumsum(), low, high, mean) * strides)
    assert (path >= low - 1e-12).all() and (path <= high + 1e-12).all()
    assert cost(path) <= minimize(cost, middle, bounds=list(zip(low, high, strict=True))).fun + 1e-9


def test_lundbergs_exponent():
    assert lundberg_twist(Normal(0.5, 2.0), -1, 1.0) == pytest.approx(-0.75, rel=1e-14)
    assert lundberg_twist(compound(Poisson(2.0), Gamma(1.0, 1.0)), 1, 2.5) == pytest.approx(0.2, rel=1e-13)
    with pytest.raises(NumericalFailure, match="no Lundberg exponent"):
        lundberg_twist(Discrete(np.array([-1.0, 0.0]), None), 1, 1.0)


def test_a_meter_gives_up_before_the_work_is_done():
    with pytest.raises(NumericalFailure, match="too long"):
        Meter(1e6).spend(1e3, turns_left=10**4)

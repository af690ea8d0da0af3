"""Each quadrature rule on its own, against a closed form. The bound must hold, and be as tight as the rule can be."""

import math

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.estimators.inversion.heavy_atoms import heavy_atoms
from raresim_cli.estimators.inversion.window import Side, direct_sum
from raresim_cli.estimators.quadrature.bent_rule import bent_rule
from raresim_cli.estimators.quadrature.enclosure import UNKNOWN, Enclosure, Enclosures
from raresim_cli.estimators.quadrature.goal import Goal
from raresim_cli.estimators.quadrature.grid import Aliasing, Grid, KnownPart
from raresim_cli.estimators.quadrature.integrand import Integrand
from raresim_cli.estimators.quadrature.kernels import Band, Excess, LatticeExcess, Point, ProductKernel
from raresim_cli.estimators.quadrature.lattice_rule import lattice_nodes, lattice_rule
from raresim_cli.estimators.quadrature.line_rule import line_nodes, line_rule
from raresim_cli.estimators.quadrature.mixed_rule import mixed_rule
from raresim_cli.estimators.quadrature.sandwich_rule import sandwich_rule
from raresim_cli.estimators.quadrature.tapered_rule import tapered_rule
from raresim_cli.estimators.quadrature.tensor_rule import tensor_rule
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.composites.linear import combine
from raresim_cli.model.laws.composites.repeated import TransformRepeated, sum_of
from raresim_cli.model.laws.families.continuous import Gamma, Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.processes.joint import stacked
from tests.truth import gamma_density, gamma_tail, normal_corner, normal_tail, poisson_mass, uniform_sum_below

TIGHT = Goal(1e-11)


def integrand(law, vertex, *factors):
    return Integrand(law, np.atleast_1d(np.asarray(vertex, float)), ProductKernel(factors))


def line_of(law, vertex, *factors):
    return integrand(law, vertex, *factors).whole_saddle()


def assert_encloses(found, truth, max_error):
    found = found.only if isinstance(found, Enclosures) else found
    assert found.relative_error <= max_error
    rounding = 4e-16 * abs(found.log_value)
    assert abs(float(found.log_value - mp.log(truth))) <= found.relative_error / (1 - max_error) + rounding


def poisson_tail(mean, k):
    """P(N >= k)."""
    return mp.gammainc(k, 0, mean, regularized=True)


@pytest.mark.parametrize("x", [0.5, 6, 300])
def test_line_rule_with_each_kernel(x):
    truths = {
        Excess(): normal_tail(x),
        Excess(1.0): mp.npdf(x) - x * normal_tail(x),
        Point(): mp.npdf(x),
        Band(0.25): normal_tail(x) - normal_tail(x + 0.25),
    }
    for factor, truth in truths.items():
        line = line_of(Normal(0.0, 1.0), x, factor)
        assert_encloses(line_rule(line, line_nodes(line)), truth, 1e-9)


def test_line_rule_knows_when_it_has_no_cutoff():
    assert line_nodes(line_of(Uniform(0.0, 1.0), 0.7, Excess())) == math.inf


@pytest.mark.parametrize("period", [2.0, 3.0, 5.0])
def test_the_aliasing_bound_covers_the_images(period):
    line = line_of(Normal(0.0, 1.0), 3, Excess())
    images = mp.fsum(mp.exp(j * period * line.theta[0]) * normal_tail(3 + j * period) for j in range(-30, 30) if j)
    bound = line.enclose(0.0, Aliasing(line).error(period), 0).log_error
    assert mp.log(images) < bound < mp.log(images) + 7


def test_one_evaluated_transform_serves_nearby_thresholds():
    calls = []

    class Counted(Gamma):
        def cgf(self, z):
            calls.append(len(z)) if z.ndim > 1 and z.imag.any() else None
            return super().cgf(z)

    law = Counted(200.0, 1.0)
    first = line_of(law, 260, Excess())
    line_rule(first, line_nodes(first))
    calls.clear()
    for x in (257, 260.5, 264):
        line = first.serving(integrand(law, x, Excess()))
        assert_encloses(line_rule(line, line_nodes(line)), gamma_tail(200, x), 1e-11)
    assert not calls
    far = first.serving(integrand(law, 200, Excess()))
    grid = Grid.of(first)[0]
    assert_encloses(line_rule(far, line_nodes(far)), gamma_tail(200, 200), 1e-8)
    assert Grid.of(far)[0].period > grid.period


@pytest.mark.parametrize(("mean", "k"), [(0.5, 4), (30, 200), (1e6, 1_006_000)])
def test_lattice_rule(mean, k):
    assert_encloses(lattice_rule(line_of(Poisson(mean), k, Point(1.0)), TIGHT), poisson_mass(mean, k), 1e-9)
    tail = mp.fsum(poisson_mass(mean, k) * term for term in np.cumprod([1, *(mean / np.arange(k + 1, k + 9000))]))
    assert_encloses(lattice_rule(line_of(Poisson(mean), k, LatticeExcess(1.0)), TIGHT), tail, 1e-9)


def test_lattice_rule_finds_every_peak_from_few_nodes():
    law = combine([Poisson(4e6), Binomial(1, 0.3)], [np.array([[10.0]]), np.eye(1)])
    line = line_of(law, 40_100_001, Point(1.0))
    nodes = lattice_nodes(line, TIGHT)
    assert set(np.rint(nodes.numbers / nodes.points * 10)) == set(range(6))
    assert len(nodes.numbers) < nodes.points / 500
    assert_encloses(lattice_rule(line, TIGHT), poisson_mass(4e6, 4_010_000) * mp.mpf(0.3), 1e-6)


def test_lattice_rule_refuses_a_lattice_with_too_many_peaks():
    claims = Discrete(np.random.default_rng(1).integers(1, 10**7, 100))
    with pytest.raises(NumericalFailure, match="too fine"):
        lattice_rule(line_of(compound(Poisson(2.0), claims), 5e7, LatticeExcess(1.0)), TIGHT)


@pytest.mark.parametrize(("shape", "x"), [(0.05, 0.2), (1, 30), (2.5, 700)])
def test_bent_rule(shape, x):
    assert_encloses(bent_rule(line_of(Gamma(shape, 1.0), x, Excess()), 0.0), gamma_tail(shape, x), 1e-9)
    assert_encloses(bent_rule(line_of(Gamma(shape, 1.0), x, Point()), 0.0), gamma_density(shape, x), 1e-9)


@pytest.mark.parametrize(("n", "x", "max_error"), [(1, 0.7, 1e-10), (3, 2.3, 1e-10), (2, 1.0, 1e-7), (3, 2.001, 1e-7)])
def test_tapered_rule_away_from_a_kink_and_on_one(n, x, max_error):
    found = tapered_rule(line_of(sum_of(Uniform(0.0, 1.0), n), x, Excess()), TIGHT)
    assert_encloses(found, uniform_sum_below(n, n - mp.mpf(x)), max_error)


def test_tapered_rule_leaves_out_the_atoms():
    line = line_of(compound(Poisson(2.0), Gamma(1.0, 1.0)), 9, Excess())
    found = tapered_rule(line, TIGHT, lambda: KnownPart(-2.0, constant(np.zeros(1)), Enclosures.of(Enclosure(0.0))))
    assert_encloses(found, mp.fsum(poisson_mass(2, k) * gamma_tail(k, 9) for k in range(1, 60)), 1e-10)


def test_tapered_rule_refuses_a_structure_finer_than_it_can_afford():
    law = combine([Poisson(30.0), Normal(0.0, 1e-9)], [np.eye(1)] * 2)
    assert tapered_rule(line_of(law, 60.1, Excess()), TIGHT).only == UNKNOWN


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("x", [3.0, 40.0])
def test_sandwich_rule_on_a_density_spends_what_the_goal_needs(x, tolerance):
    for power, truth in ((0.0, mp.exp(-x)), (1.0, mp.exp(-x)), (2.0, 2 * mp.exp(-x))):
        found = sandwich_rule(line_of(Gamma(1.0, 1.0), x, Excess(power)), power, Goal(tolerance))
        assert_encloses(found, truth, max(tolerance, 1e-3 if x == 3 else 0.05))


@pytest.mark.parametrize("x", [11.5, 11.999, 12 - 1e-9, 12 + 1e-9])
def test_sandwich_rule_holds_beside_an_atom(x):
    found = sandwich_rule(line_of(Poisson(3.0), x, Excess()), 0.0, Goal.rough(1e-3))
    low, high = found.only.log_ends
    assert low <= mp.log(poisson_tail(3, math.ceil(x))) <= high <= mp.log(poisson_tail(3, 12)) + 0.01


def test_sandwich_rule_is_tight_beside_an_atom_that_is_listed():
    values = np.sqrt(np.arange(2.0, 32))
    law, x = TransformRepeated(Discrete(values), 3), 3 * values[-2] + 1e-9
    truth = np.mean(values[:, None, None] + values[:, None] + values > x)
    line = line_of(law, x, Excess())
    log_mass, atoms = heavy_atoms(law, float(line.theta[0]))
    known = KnownPart(log_mass, atoms, Enclosures.of(direct_sum(atoms, [Side(x)]).times_exp(log_mass)))
    assert sandwich_rule(line, 0.0, Goal.rough(1e-3)).only.relative_error > 1e-2
    assert_encloses(sandwich_rule(line, 0.0, Goal.rough(1e-3), known), truth, 1e-4)


@pytest.mark.parametrize("correlation", [-0.5, 0.6])
def test_tensor_rule(correlation):
    law = multivariate_normal(np.zeros(2), np.array([[1, correlation], [correlation, 1]]))
    found = tensor_rule(line_of(law, [4, 5], Excess(), Excess()), 1e-10)
    assert_encloses(found, normal_corner(4, 5, correlation), 1e-9)


def test_tensor_rule_on_a_lattice():
    law = combine([Poisson(2.0), Poisson(3.0)], [np.array([[1.0], [1.0]]), np.array([[0.0], [1.0]])])
    found = tensor_rule(line_of(law, [9, 25], Point(1.0), Point(1.0)), 1e-10)
    assert_encloses(found, poisson_mass(2, 9) * poisson_mass(3, 16), 1e-11)


@pytest.mark.parametrize(("amount", "count"), [(20, 3), (2.5, 1), (8, 30)])
def test_mixed_rule(amount, count):
    law = compound(Poisson(5.0), stacked([Gamma(1.0, 1.0), constant(np.ones(1))]))
    found = mixed_rule(line_of(law, [amount, count], Point(), Point(1.0)), Goal(1e-9))
    assert_encloses(found, poisson_mass(5, count) * gamma_density(count, amount), 1e-6)

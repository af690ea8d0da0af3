"""The rules that tabulate a density, and that recover one from its transform, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.tabulated.mesh import Rays, refine
from raresim_cli.model.laws.tabulated.recovered_masses import recovered_masses
from raresim_cli.model.laws.tabulated.recovery import recovered_density
from raresim_cli.model.laws.tabulated.twist_ladder import TwistLadder
from raresim_cli.model.numerics.arrays import quiet
from raresim_cli.model.numerics.clock import Deadline, OutOfTime, limited
from raresim_cli.model.numerics.lattice import Lattice


@quiet
def fitted(log_density, theta):
    """On [0, 1], from a single panel."""
    rays = Rays(log_density, np.zeros(1), np.ones(1))
    return refine(rays, rays.panels(np.zeros(1, int), np.zeros(1), np.ones(1)), theta, 1.0)[1]


@pytest.mark.parametrize(
    ("log_density", "theta", "log_mass"),
    [
        (lambda x: 0 * x, 1e4, 1e4 - math.log(1e4)),
        (lambda x: -0.7 * np.log(x), -1e6, math.lgamma(0.3) - 0.3 * math.log(1e6)),
        (lambda x: -np.abs(x - 0.3), 0.0, math.log(2 - math.exp(-0.3) - math.exp(-0.7))),
        (lambda x: np.where(x < 1 / 3, 0.0, math.log(4)), 0.0, math.log(3)),
    ],
    ids=["steep", "pole", "kink", "jump"],
)
def test_the_mesh_resolves_a_twisted_density(log_density, theta, log_mass):
    fit = fitted(log_density, theta)
    assert fit.log_scale + theta * fit.origin == pytest.approx(log_mass, rel=1e-14, abs=1e-13)
    assert fit.misfit @ fit.width < 1e-11


def test_a_noisy_formula_shows_as_misfit_and_ends_the_refinement():
    fit = fitted(lambda x: 1e-8 * np.sin(1e12 * x), 0.0)
    assert len(fit.width) < 50 and abs(fit.log_scale) < 2 * fit.misfit @ fit.width < 1e-7


@pytest.mark.parametrize(
    ("law", "known", "x"),
    [(Normal(0, 1), stats.norm, np.linspace(-70, 70, 57)), (Gamma(9, 1), stats.gamma(9), np.geomspace(1e-3, 2000, 57))],
)
@quiet
def test_a_recovered_density_lies_within_its_error(law, known, x):
    source = recovered_density(TwistLadder(law, -math.inf, math.inf))
    errors = source.formula_error(x)
    assert (np.abs(source.log_function(x) - known.logpdf(x)) <= errors).all() and errors.max() < 1e-7


@quiet
def test_past_the_ladder_an_envelope_lies_above_the_tail():
    source, x = recovered_density(TwistLadder(Normal(0, 1), -1, 1)), np.array([-40.0, 40.0])
    assert (source.log_function(x) > stats.norm.logpdf(x)).all() and (source.formula_error(x) == 1).all()


@quiet
def test_recovered_masses_lie_within_their_errors_far_into_the_tail():
    log_mass, table, (envelope,) = recovered_masses(TwistLadder(Poisson(4), -math.inf, math.inf), Lattice(0, 1), 2**18)
    miss = log_mass + table.log_probabilities - stats.poisson.logpmf(table.values[:, 0], 4)
    assert table.log_probabilities[-1] < -3000 and (np.abs(miss) <= table.errors).all() and table.errors.max() < 1e-8
    assert envelope.low == table.support[1] + 1 and envelope.high == math.inf


def test_tabulating_stops_at_a_deadline():
    for work in (lambda: fitted(np.log, 1.0), lambda: TwistLadder(Normal(0, 1), -1, 1)):
        with limited(Deadline(-1)), pytest.raises(OutOfTime):
            work()

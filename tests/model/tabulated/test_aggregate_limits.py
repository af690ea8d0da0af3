"""Limits on sums and compounds, against exact enumeration and against the law without its limit."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.composites.sampled_limits import SampledClipped
from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.tabulated.clipping import clipped, split_at, truncated
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.model.sets.events import Polyhedron
from raresim_cli.model.sets.unclipping import unclipped
from tests.model.tabulated.test_numerical_laws_by_contour import upper_tail
from tests.truth import assert_holds, row

INF = math.inf


def two_sizes(mean, values, rare):
    """The values and log masses of a compound Poisson law, whose small and large claims are independent counts."""
    k = np.arange(300)
    logs = stats.poisson.logpmf(k, mean * (1 - rare))[:, None] + stats.poisson.logpmf(k, mean * rare)
    return np.round(values[0] * k[:, None] + values[1] * k, 6), logs


@pytest.mark.parametrize(
    ("mean", "values", "rare", "limits", "level"),
    [
        (0.1, [1000, 100000], 0.01, {"high": 150000}, 149999),
        (2, [1, 1000], 1e-6, {"high": 1500}, 500),
        (2, [81, 124], 0.01, {"low": 100}, 800),
        (0.5, [0.1, 270.3], 1e-12, {"low": 0.3, "high": 393.5}, 2.0),
        (3, [-7, 40], 0.01, {"low": -20, "high": 300}, 250),
        (2, [12, 52], 0.5, {"high": 1e12}, 900),
    ],
)
def test_a_limit_keeps_the_mass_beyond_a_gap(mean, values, rare, limits, level):
    severity = {"type": "discrete", "values": values, "probabilities": [1 - rare, rare]}
    inner = {"type": "compound", "count": {"type": "poisson", "mean": mean}, "severity": severity}
    sums, logs = two_sizes(mean, values, rare)
    found = row("tail", {"type": "clipped", "of": inner} | limits, 1, event={"above": level})
    assert_holds(found, mp.exp(special.logsumexp(logs[sums > level])), 1e-7, 1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_recovered_masses_lie_within_their_errors(seed):
    rng = np.random.default_rng(seed)
    mean, values, rare = rng.uniform(0.1, 5), [rng.integers(1, 30), rng.integers(40, 300)], 10 ** -rng.uniform(0, 8)
    sums, logs = two_sizes(mean, values, rare)
    below, above = split_at(compound(Poisson(mean), Discrete(values, [1 - rare, rare])), 500)
    true = np.bincount(sums[sums <= 500].astype(int), np.exp(logs[sums <= 500]), 501)[
        below.law.values[:, 0].astype(int)
    ]
    assert (np.abs(true / np.exp(below.log_mass + below.law.log_probabilities) - 1) <= below.law.errors + 1e-13).all()
    assert abs(above.log_mass - special.logsumexp(logs[sums > 500])) <= above.error + 1e-13 < 1e-2


def test_a_truncated_compound_keeps_its_gaps_and_its_least_masses():
    law = truncated(compound(Poisson(2), Discrete([3, 1000], [1 - 1e-6, 1e-6])), -INF, 500)
    assert law.values[:, 0].tolist() == list(range(0, 500, 3))
    assert law.log_probabilities == pytest.approx(stats.poisson.logpmf(np.arange(167), 2 - 2e-6), abs=1e-10)


def test_a_lost_tail_is_error_and_no_end_of_the_support():
    law = clipped(compound(Poisson(2), Discrete([3, 5])), 10, INF)
    assert law.support == (10, INF)
    assert law.cgf_error(np.array([0.2 + 0j])) < 1e-8 and law.cgf_error(np.array([0.999 * law.domain[1] + 0j])) > 0.5


def test_claims_in_cents_are_smoothed_within_the_bound():
    claims = Discrete(np.round(np.random.default_rng(0).lognormal(2.7, 1, 1000), 2))
    # One FFT of the masses in cents, under a twist that puts the mean near the level.
    theta, size = 5e-3, 2**21
    masses = np.bincount(
        np.rint(100 * claims.values[:, 0]).astype(int),
        np.exp(claims.log_probabilities + theta * claims.values[:, 0]),
        size,
    )
    twisted = np.fft.irfft(np.exp(200 * (np.fft.rfft(masses) - masses.sum())))[700_000:]
    true = math.log(twisted @ np.exp(-theta * np.arange(len(twisted)) / 100)) + 200 * (masses.sum() - 1) - theta * 7000
    for limits in ((6000, INF), (-INF, 7500)):
        law = clipped(compound(Poisson(200), claims), *limits)
        found = upper_tail(law, 1, 7000.0)
        assert not law.is_discrete and abs(found.log_value - true) <= found.relative_error < 1e-3


def test_a_limit_that_leaves_no_transform_leaves_a_law_to_sample():
    total = compound(Poisson(3), scipy_law("lognorm", {"s": 1}))
    law = clipped(total, 1, 9)
    assert isinstance(law, SampledClipped) and law.support == (1, 9)
    assert clipped(compound(Poisson(3), Gamma(2, 1)), 1, INF).domain[1] == pytest.approx(1)


@pytest.mark.parametrize("open_ends", [False, True])
def test_unclipping_keeps_the_probability(open_ends):
    inner, x = Normal(0, 1), np.arange(-3, 3.5, 0.5)[:, None]
    law, is_open = SampledClipped(inner, -1.0, 1.0), np.array([open_ends])
    for low in (-INF, -2, -1, 0, 1, 2):
        for high in (end for end in (-2, -1, 0, 1, 2, INF) if end >= low):
            event = Polyhedron(np.eye(1), np.array([low], float), np.array([high], float), is_open, is_open)
            found, wider = unclipped(law, event)
            values = x if found is inner else np.clip(x, -1, 1)
            assert (wider.contains(values) == event.contains(np.clip(x, -1, 1))).all()
            assert found is inner or not event.contains(np.clip(x, -1, 1)).any()


def test_a_limit_past_the_underflow_of_a_formula_stays_possible():
    log_mass, atoms = clipped(scipy_law("rice", {"b": 1}), -INF, 1e5).atoms()
    assert log_mass > -INF and atoms.support == (1e5, 1e5) and atoms.cgf_error(np.zeros(1, complex)) >= 1

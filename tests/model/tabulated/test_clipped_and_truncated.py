import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.families.continuous import Gamma, Laplace, Normal, Uniform
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.tabulated.clipping import clipped, truncated
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.model.processes.joint import stacked, weighted_sum
from tests.model.building import mapped, mixed

INF = math.inf


def log_mass(law, x):
    return float(law.log_mass(np.array([float(x)])))


@pytest.mark.parametrize("scale", [1e-20, 0.7, 1e20])
def test_atoms_lie_exactly_on_the_limits(scale):
    low, high = 0.3 * scale, 2.9 * scale
    law = clipped(scipy_law("lognorm", {"s": 1.5, "scale": scale}), low, high)
    samples = law.sample(np.random.default_rng(0), 1000)
    assert (samples.min(), samples.max()) == law.support == (low, high)
    assert log_mass(law, low) == pytest.approx(special.log_ndtr(math.log(0.3) / 1.5), abs=1e-13)
    assert log_mass(law, high) == pytest.approx(special.log_ndtr(-math.log(2.9) / 1.5), abs=1e-13)
    assert law.domain == (-INF, INF)


def test_far_limits_keep_relative_accuracy():
    assert log_mass(clipped(Normal(0, 1), -INF, 100), 100) == pytest.approx(special.log_ndtr(-100), abs=1e-11)
    density = truncated(Normal(0, 1), 40, INF).log_density(np.array([[41.0], [39.0]]))
    assert density == pytest.approx([stats.norm.logpdf(41) - special.log_ndtr(-40), -INF], abs=1e-12)
    tiny = clipped(Gamma(0.01, 1), 1e-50, INF)
    assert math.exp(log_mass(tiny, 1e-50)) == pytest.approx(special.gammainc(0.01, 1e-50), rel=1e-11)


def test_one_limit_leaves_the_other_tail():
    assert clipped(Laplace(0, 2), -1, INF).domain == (-INF, 0.5)
    assert truncated(scipy_law("t", {"df": 3}), -INF, 5).domain == (0, INF)


def test_limits_outside_the_support():
    law = Uniform(0, 1)
    assert clipped(law, -1, 1) is law and truncated(law, 0, INF) is law
    assert clipped(law, 2, 3).support == (2, 2)


def test_counts_stay_on_their_lattice():
    capped = clipped(Poisson(3), -INF, 200)
    assert isinstance(capped, Discrete)
    tail = special.logsumexp(stats.poisson.logpmf(np.arange(200, 400), 3))
    assert log_mass(capped, 200) == pytest.approx(tail, abs=1e-11)
    floored = clipped(Poisson(3), 2, INF)
    assert floored.lattice.span == 1
    expected = [-INF, stats.poisson.logcdf(2, 3), -INF, stats.poisson.logpmf(9, 3)]
    assert [log_mass(floored, x) for x in (1, 2, 2.5, 9)] == pytest.approx(expected, abs=1e-13)


def test_rounding_does_not_move_a_value_across_a_limit():
    tenths = mapped(Poisson(3), np.array([[0.1]]))
    assert len(truncated(tenths, 0.3, 0.7).values) == 5
    assert clipped(tenths, 0.3, 0.7).values[[0, -1], 0].tolist() == [0.3, 0.7]


def test_heavy_counts_under_a_limit():
    law = clipped(scipy_law("zipf", {"a": 1.5}), -INF, 50)
    assert log_mass(law, 50) == pytest.approx(math.log(special.zeta(1.5, 50) / special.zeta(1.5)), abs=1e-10)


def test_mixtures_and_laws_already_clipped():
    law = truncated(mixed([Normal(0, 1), Normal(1e3, 1e-3), Discrete([-1, 0])]), 0, 1e3)
    assert log_mass(law, 0) == pytest.approx(math.log(1 / 3), abs=1e-9)
    twice = clipped(clipped(Laplace(0, 1), -1, 2), 0, 2)
    assert [log_mass(twice, 0), log_mass(twice, 2)] == pytest.approx([-math.log(2), -2 - math.log(2)], abs=1e-13)


def test_a_compound_law_is_recovered_from_its_transform():
    law, counts = clipped(compound(Poisson(3), Gamma(2, 1)), -INF, 80), np.arange(1, 200)
    tail = stats.poisson.pmf(counts, 3) @ special.gammaincc(2 * counts, 80)
    error = law.cgf_error(np.zeros(1))
    assert error < 1e-6
    assert [log_mass(law, 0), log_mass(law, 80)] == pytest.approx([-3, math.log(tail)], abs=error)


def test_a_lattice_sum_is_recovered_from_its_transform():
    law = truncated(weighted_sum([Poisson(2), Poisson(1)], np.array([1.0, -1.0])), -3, 60)
    logs = stats.skellam.logpmf(np.arange(-3, 61), 2, 1)
    assert law.log_probabilities == pytest.approx(logs - special.logsumexp(logs), abs=1e-11)


@pytest.mark.parametrize(
    ("build", "key", "words"),
    [
        (lambda: truncated(Uniform(0, 1), 2, 3), "low", "no probability"),
        (lambda: truncated(Normal(0, 1), 1, 1), "low", "no probability"),
        (lambda: truncated(Poisson(3), 2.2, 2.7), "high", "no probability"),
        (lambda: clipped(Normal(0, 1), 2, 1), "low", "above high"),
        (lambda: clipped(Normal(0, 1), 0, math.nan), "high", "finite"),
        (lambda: clipped(stacked([Normal(0, 1)] * 2), 0, 1), "of", "scalar"),
        (lambda: truncated(compound(Poisson(3), Discrete([999, 1000])), 300, 700), "high", "no probability"),
    ],
)
def test_refusals_name_the_key(build, key, words):
    with pytest.raises(ModelError, match=words) as caught:
        build()
    assert caught.value.key == key


def test_limits_do_not_import_scipy_stats():
    script = (
        "import sys; from raresim_cli.model.laws.families.continuous import Laplace;"
        "from raresim_cli.model.laws.tabulated.clipping import clipped;"
        "clipped(Laplace(0, 1), -1, 1); print('scipy.stats' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"

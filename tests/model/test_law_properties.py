"""Every law against its own sampler, differences of its cgf, and the rest of the contract."""

import pickle

import numpy as np
import pytest
from scipy.integrate import trapezoid

from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.lattice import Lattice
from tests.model.building import mapped, summed
from tests.model.law_zoo import CHAINS, CONSTANTS, LAWS, moderate_twist, units

SIZE = 8000
every_law = pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)


def laws_with(condition):
    chosen = {name: law for name, law in LAWS.items() if condition(law)}
    return pytest.mark.parametrize("law", chosen.values(), ids=chosen)


def frequencies(law):
    return np.outer([0.3, 1.0, 2.2], units(law) * np.linspace(1, 0.4, law.dim))


def assert_drawn_from(samples, law):
    """A sample's characteristic function has a standard error of at most 1 / sqrt(size)."""
    assert samples.shape[1:] == (law.dim,) and samples.dtype == float
    t = frequencies(law)
    miss = np.exp(1j * samples @ t.T).mean(axis=0) - np.exp(law.cgf(1j * t))
    assert np.abs(miss).max() < 4 / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - law.mean) * units(law) < 5 / np.sqrt(len(samples))).all()


def assert_same_transform(first, second):
    assert np.exp(first - second) == pytest.approx(np.ones(np.shape(first)), rel=1e-9)


@every_law
def test_transform_matches_sampler(law):
    assert_drawn_from(law.sample(np.random.default_rng(1), SIZE), law)


@every_law
@pytest.mark.parametrize("sign", [1, -1])
def test_twisted_self(law, sign):
    theta = moderate_twist(law, sign)
    twisted, z = law.twisted(theta), 1j * frequencies(law) + theta / 3
    assert_same_transform(twisted.cgf(z), law.cgf(z + theta) - law.cgf(theta))
    assert twisted.mean * units(law) == pytest.approx(law.gradient(theta) * units(law), abs=1e-9)
    assert_drawn_from(twisted.sample(np.random.default_rng(2), SIZE), twisted)


@every_law
def test_each_sample_can_have_its_own_twist(law):
    twists = [moderate_twist(law), moderate_twist(law, -1)]
    samples = law.sample_twisted(np.random.default_rng(3), np.tile(twists, (SIZE // 4, 1)))
    for start, theta in enumerate(twists):
        assert_drawn_from(samples[start::2], law.twisted(theta))


@pytest.mark.parametrize("law", [*LAWS.values(), *(chain.limit for chain in CHAINS.values())], ids=[*LAWS, *CHAINS])
def test_derivatives_match_differences(law):
    theta = np.array([moderate_twist(law), moderate_twist(law, -1), np.zeros(law.dim)])
    unit = units(law)
    ahead, behind = (theta[:, None] + step * np.diag(unit) for step in (1e-5, -1e-5))
    assert (law.cgf(ahead) - law.cgf(behind)) / 2e-5 == pytest.approx(law.gradient(theta) * unit, abs=1e-7)
    curvature = (law.gradient(ahead) - law.gradient(behind)) * unit / 2e-5
    assert curvature == pytest.approx(law.hessian(theta) * np.outer(unit, unit), abs=1e-6)
    assert law.cgf(theta[0]).shape == () and law.hessian(theta[0]).shape == (law.dim, law.dim)
    assert law.cgf(theta[2]) == pytest.approx(0, abs=1e-15)
    if isinstance(law, TransformLaw):
        assert_same_transform(law.cgf(theta + 0j), law.cgf(theta))


@every_law
def test_envelope_bounds_all_higher_frequencies(law):
    for theta in (moderate_twist(law), np.zeros(law.dim)):
        z = theta + 1j * np.outer(np.geomspace(0.01, 300, 400), frequencies(law)[1])
        highest_beyond = np.maximum.accumulate(law.cgf(z).real[::-1])[::-1]
        assert (np.exp(law.envelope(z) - law.cgf(theta)) >= np.exp(highest_beyond - law.cgf(theta)) - 1e-12).all()
        assert (law.envelope(z) <= law.cgf(theta) + 1e-12).all()
        assert 0 < law.cgf_error(z[200]) < 1e-9 and 0 < law.resolution(theta) < np.inf


@every_law
def test_sums(law):
    z = moderate_twist(law) + 0.5j * frequencies(law)
    assert_same_transform(summed(law, 3).cgf(z), 3 * law.cgf(z))
    counts = np.tile([3, 0, 1], SIZE // 4)
    samples = law.sample_sums(np.random.default_rng(4), counts)
    assert not samples[1::3].any()
    assert_drawn_from(samples[::3], summed(law, 3))
    assert_drawn_from(samples[2::3], law)


@every_law
def test_cgf_is_infinite_just_past_its_reach(law):
    for direction in (moderate_twist(law), moderate_twist(law, -1)):
        if (reach := law.twist_limit(direction)) < np.inf:
            assert np.isfinite(law.cgf(0.999999 * reach * direction))
            assert (law.cgf(np.outer([1.000001, 3, 1e9], reach * direction)) == np.inf).all()
        else:
            assert np.isfinite(law.cgf(8 * direction))


@every_law
def test_extent_is_where_deep_twists_lead(law):
    samples = law.sample(np.random.default_rng(5), 1000)
    for direction in (moderate_twist(law), moderate_twist(law, -1)):
        extent = law.extent(direction)
        assert (samples @ direction).max() <= extent + 1e-12
        if extent < np.inf:
            assert law.gradient(1e9 * direction) @ direction == pytest.approx(extent, abs=1e-3)


@laws_with(lambda law: law.dim == 1)
def test_atoms_and_lattice(law):
    samples = law.sample(np.random.default_rng(6), SIZE)[:, 0]
    _, which, counts = np.unique(np.round(samples * units(law), 11), return_inverse=True, return_counts=True)
    repeated, atoms = counts[which] > 1, law.atoms()
    if atoms is None:
        assert repeated.mean() < 0.002 and law.lattice is None
    else:
        assert repeated.mean() == pytest.approx(np.exp(atoms[0]), abs=0.025)
        assert (atoms[0] == 0) == (repeated.mean() > 0.99) and atoms[1].atoms()[0] == 0
        sd = np.sqrt(atoms[1].hessian(np.zeros(1))[0, 0])
        assert samples[repeated].mean() == pytest.approx(atoms[1].mean[0], abs=5 * sd / np.sqrt(repeated.sum()) + 1e-9)
    if law.lattice is not None:
        positions = (samples - law.lattice.offset) / law.lattice.span
        assert positions == pytest.approx(np.rint(positions), abs=1e-9)
        assert np.gcd.reduce(np.diff(np.rint(positions)).astype(int)) == 1


@laws_with(lambda law: law.has_density)
def test_density_gives_the_likelihood_ratio(law):
    theta = moderate_twist(law)
    x, twisted = law.sample(np.random.default_rng(7), 50), law.twisted(theta)
    logs = [np.where(each.log_mass(x) > -np.inf, each.log_mass(x), each.log_density(x)) for each in (twisted, law)]
    assert logs[0] - logs[1] == pytest.approx(x @ theta - law.cgf(theta), abs=1e-9)


@laws_with(lambda law: law.has_density and law.dim == 1 and law.atoms() is None)
def test_density_integrates_to_one(law):
    low, high = np.clip(law.mean + np.array([-30, 30]) / units(law), *law.support)
    x = low + (high - low) * np.linspace(1e-3, 1, 4001) ** 3
    assert trapezoid(np.exp(law.log_density(x[:, None])), x) == pytest.approx(1, abs=1e-3)


@every_law
def test_components_and_factors_rebuild_the_law(law):
    z = moderate_twist(law) + 1j * frequencies(law)
    assert_same_transform(np.log(sum(np.exp(weight + part.cgf(z)) for weight, part in law.components())), law.cgf(z))
    assert_same_transform(sum(part.cgf(z[:, group]) for group, part in law.factors()), law.cgf(z))


@every_law
def test_linear_map(law):
    rng = np.random.default_rng(8)
    for rows in (1, 2):
        matrix, shift = rng.normal(size=(rows, law.dim)) * units(law), rng.normal(size=rows)
        z = 0.01 + 0.4j * rng.normal(size=(3, rows))
        assert_same_transform(mapped(law, matrix, shift).cgf(z), law.cgf(z @ matrix) + z @ shift)


@laws_with(lambda law: law.analytic_shift is not None and law.dim == 1)
def test_analytic_shift_removes_exponential_growth(law):
    z = 1e6 * units(law) * np.exp(1j * np.pi * np.array([[0.3], [0.5], [0.7]]))
    assert ((law.cgf(z) - z @ law.analytic_shift).real < 0).all()


@every_law
def test_pickling(law):
    law.atoms()
    copy = pickle.loads(pickle.dumps(law))
    assert np.array_equal(copy.sample(np.random.default_rng(9), 5), law.sample(np.random.default_rng(9), 5))


@pytest.mark.parametrize(("law", "value"), CONSTANTS.values(), ids=CONSTANTS)
def test_degenerate_laws_are_constants(law, value):
    theta = np.array([[-2000.0], [0.0], [0.3], [2000.0]])
    assert law.support == (value, value) and law.lattice == Lattice(value, 0) and law.atoms()[0] == 0
    assert law.domain == (-np.inf, np.inf)
    assert law.cgf(theta) == pytest.approx(value * theta[:, 0])
    assert_same_transform(law.cgf(theta + 1j), value * (theta[:, 0] + 1j))
    assert law.gradient(theta) == pytest.approx(np.full((4, 1), value)) and not law.hessian(theta).any()
    assert (summed(law, 3).twisted(theta[3]).sample(np.random.default_rng(0), 4) == 3 * value).all()

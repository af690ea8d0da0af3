"""The bracketing solver, on functions whose roots are known."""

import numpy as np
import pytest

from raresim_cli.model.numerics.roots import Probe, find_root

INF = np.array([np.inf])


def solve(miss, start, low=-INF, high=INF, slope=None, noise=0.0, span=0.0):
    probed = []

    def probe(x, rows):
        probed.append(x.copy())
        with np.errstate(all="ignore"):
            return Probe(miss(x, rows), slope and slope(x), noise)

    return find_root(probe, low, high, np.asarray(start, float), 1e-13, span), probed


@pytest.mark.parametrize("slope", [None, lambda x: 1 / x], ids=["secant", "newton"])
def test_roots_of_any_size_are_found_together_and_alone(slope):
    roots = 10.0 ** np.arange(-100, 101, 25)
    together, _ = solve(lambda x, rows: np.log(x / roots[rows]), np.ones(len(roots)), np.zeros(1), slope=slope)
    assert together.x / roots == pytest.approx(1, abs=1e-12)
    for root, found in zip(roots, together.x, strict=True):
        assert solve(lambda x, _, root=root: np.log(x / root), [1], np.zeros(1), slope=slope)[0].x[0] == found


@pytest.mark.parametrize("start", [-5, 0, 3])
@pytest.mark.parametrize("root", [-1e9, -0.25, 7.5])
def test_open_ends_on_either_side_of_zero(start, root):
    assert solve(lambda x, _: np.arcsinh(x - root), [start])[0].x[0] == pytest.approx(root, rel=1e-12)


def test_a_smooth_function_takes_few_secant_steps():
    found, probed = solve(lambda x, _: x * x / 2 + np.log(x) - 20, [5], np.ones(1), np.array([10.0]))
    assert abs(found.x[0] ** 2 / 2 + np.log(found.x[0]) - 20) < 1e-12 and len(probed) <= 9


def test_a_jump_is_bracketed_by_neighbouring_doubles():
    found, _ = solve(lambda x, _: np.where(x < 0.3, -1.0, 1.0), [0.9], np.zeros(1), np.ones(1))
    assert found.low[0] < 0.3 <= found.high[0] and found.high[0] - found.low[0] < 1e-15


def test_an_undefined_value_lies_beyond_the_root():
    assert solve(lambda x, _: -np.log1p(-x) - 3, [50], np.zeros(1))[0].x[0] == pytest.approx(-np.expm1(-3), rel=1e-12)


def test_a_lattice_search_probes_lattice_points_and_ends_on_neighbours():
    found, probed = solve(lambda x, _: x**3 - 1e6 - 1, [0.5], span=2.0)
    assert (found.low[0], found.high[0]) == (98.5, 100.5)
    assert (np.concatenate(probed) % 2 == 0.5).all()


def test_noise_ends_the_search():
    found, probed = solve(lambda x, _: x - 1, [1.001], noise=0.01)
    assert len(probed) == 1 and found.x[0] == 1.001


def test_a_first_step_keeps_the_search_near_a_good_start():
    probed = []

    def probe(x, _):
        probed.append(x[0])
        return Probe(np.tanh((x - 1e12 - 300) / 100))

    found = find_root(probe, np.zeros(1), INF, np.array([1e12]), 1e-15, first_step=50.0)
    assert abs(found.x[0] - 1e12 - 300) < 1e-2
    assert np.abs(np.array(probed) - 1e12).max() < 1000

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from raresim_cli.model.errors import ModelError
from raresim_cli.model.sets.cones import cone


def test_membership_agrees_with_non_negative_least_squares():
    rng = np.random.default_rng(3)
    seen = set()
    for _ in range(60):
        dim = int(rng.integers(2, 6))
        generators = rng.integers(-2, 3, (rng.integers(1, 9), dim)).astype(float)
        generators[:, 0] = rng.integers(1, 3, len(generators))
        free = rng.integers(-2, 3, (rng.integers(0, 2), dim)).astype(float)
        free[:, 0] = 0
        vertex = rng.integers(-3, 4, dim).astype(float)
        region, spanning = cone(vertex, generators, free), np.vstack([generators, free, -free])
        combinations = rng.integers(-1, 3, (15, len(spanning))) @ spanning
        for offset in np.vstack([combinations, rng.integers(-3, 4, (15, dim))]):
            inside = np.linalg.norm(lsq_linear(spanning.T, offset, (0, np.inf), "bvls").fun) < 1e-9
            assert region.contains(vertex + offset) == inside
            seen.add(inside)
    assert seen == {True, False}


def test_redundant_generators_leave_no_face_at_any_scale():
    region = cone(np.array([1e-20, 2e20]), np.array([[1e-20, 0], [3e-20, 5e20], [0, 1e20]]), np.empty((0, 2)))
    assert sorted(zip(region.matrix.tolist(), region.low, strict=True)) == [([0, 1], 2e20), ([1, 0], 1e-20)]


def test_a_flat_cone_has_an_equality():
    region = cone(np.zeros(3), np.array([[0.1, 0.2, 0.3], [0.3, 0.6, 0.9], [0, 0, 1]]), np.empty((0, 3)))
    assert np.abs(region.matrix[region.low == region.high]).tolist() == [[2, 1, 0]]


def test_the_whole_space_is_refused():
    with pytest.raises(ModelError, match="whole space"):
        cone(np.zeros(2), np.array([[1.0, 0], [0, 1], [-1, -1]]), np.empty((0, 2)))

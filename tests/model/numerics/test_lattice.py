import math

import numpy as np
import pytest

from raresim_cli.model.numerics.lattice import Lattice, lattice_of_sum, lattice_of_union, lattice_through, least_gap


@pytest.mark.parametrize(
    ("points", "lattice"),
    [
        ([0.1, 0.3, 0.7], Lattice(0.1, 0.2)),
        ([56.69, 30.29, 3755.8], Lattice(30.29, 0.01)),
        ([1e12, 1e12 + 0.03, 1e12 + 0.05], Lattice(1e12, 0.01)),
        ([-4.0], Lattice(-4, 0)),
        ([0, 1, math.sqrt(2)], None),
        ([0, 1, 1e9], None),
    ],
)
def test_the_coarsest_lattice_through_points(points, lattice):
    assert lattice_through(np.array(points, float)) == lattice


def test_computed_fractions_lie_on_a_lattice():
    assert lattice_through(np.array([0, 1 / 3, 3 / 7])).span == pytest.approx(1 / 21, rel=1e-15)


def test_sums_and_unions():
    assert lattice_of_sum([Lattice(100.1, 0.6), Lattice(-100, 0.9)]) == Lattice(0.1, 0.3)
    assert lattice_of_union([Lattice(0, 0.6), Lattice(0.2, 0)]) == Lattice(0, 0.2)
    assert lattice_of_sum([Lattice(0, 1), None]) is None


def test_rounding_is_no_gap():
    assert least_gap(np.array([0.3, 0.1 + 0.2, 0.8, np.inf])) == pytest.approx(0.5)

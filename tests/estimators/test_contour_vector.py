"""`contour` and `auto` in several dimensions."""

import mpmath as mp
import pytest

from tests.truth import (
    EXPONENTIAL,
    TABLE_2_LAW,
    TABLE_2_LOG10,
    assert_holds,
    equicorrelated,
    gamma_density,
    gamma_tail,
    normal_corner,
    normal_tail,
    poisson_mass,
    row,
    rows,
)


def common_shock(law):
    """(A + B, A + C) for independent A, B and C."""
    return {"type": "affine", "matrix": [[1, 1, 0], [1, 0, 1]], "of": {"type": "independent", "components": [law] * 3}}


@pytest.mark.parametrize(("n", "log10"), TABLE_2_LOG10.items())
def test_table_2(n, log10):
    found = row("tail", TABLE_2_LAW, n, event={"at_least": [1.4, 1.5, 1.4]})
    assert found["algorithm"] == "contour"
    assert_holds(found, mp.mpf(10) ** log10, 1e-6, uncertainty=1e-10)


@pytest.mark.parametrize("correlation", [-0.7, 0.5, 0.8, 0.98])
@pytest.mark.parametrize(("a", "b"), [(5, 3), (5, 4), (5, -9), (0, 0), (-1, -2), (30, 15)])
def test_corners_with_twists_of_any_sign(correlation, a, b):
    found = row("tail", equicorrelated(correlation), 1, event={"at_least": [a, b]}, methods=["contour"])
    assert_holds(found, normal_corner(a, b, correlation), 1e-7, uncertainty=1e-12)


@pytest.mark.parametrize("width", [0.001, 0.3, 4])
def test_a_box_under_correlation(width):
    found = row("tail", equicorrelated(0.4), 1, event={"at_least": [4, 3], "at_most": [4 + width, None]})
    assert_holds(found, normal_corner(4, 3, 0.4) - normal_corner(4 + width, 3, 0.4), 1e-7, uncertainty=1e-12)


def test_a_cone_with_a_free_direction():
    cone = {"vertex": [3, 3, 0], "generators": [[1, 0, 0], [0, 1, 0]], "free": [[0, 0, 1]]}
    assert_holds(row("tail", equicorrelated(0.5, 3), 4, event={"cone": cone}), normal_corner(6, 6, 0.5), 1e-8, 1e-12)


def test_parallel_rows_are_one_interval():
    found = row("tail", equicorrelated(0.5), 3, event={"matrix": [[1, 1], [-2, -2]], "at_least": [4, -9]})
    assert found["algorithm"] == "contour"
    assert_holds(found, normal_tail(4) - normal_tail(4.5), 1e-10)


def test_paraboloid():
    event = {"paraboloid": {"vertex": [1, 0], "curvature": [1]}}
    found = row("tail", equicorrelated(0), 50, event=event)
    assert_holds(found, mp.mpf(10) ** -12.35692221798557, 1e-7, uncertainty=1e-13)
    assert found["asymptotic"] == pytest.approx(float(mp.exp(-25) / mp.sqrt(2 * mp.pi * 50 * 3)), rel=1e-9, abs=0)


def test_a_dependent_density():
    truth = mp.quad(lambda a: gamma_density(20, a) * gamma_density(20, 60 - a) * gamma_density(20, 70 - a), [0, 30, 60])
    assert_holds(row("density", common_shock(EXPONENTIAL), 20, at=[3, 3.5]), 400 * truth, 1e-8)


def test_a_vector_overshoot():
    law = {"type": "independent", "components": [EXPONENTIAL, {"type": "normal"}]}
    found = rows("overshoot", law, 25, threshold=[1.6, 0.8], power=[1, 2])[1]
    assert_holds(found, mp.mpf(10) ** -10.312317983875918, 1e-9, uncertainty=1e-13)


def test_dependent_counts():
    def tail(k):
        return mp.gammainc(k, 0, 5, regularized=True) if k > 0 else 1

    truth = mp.fsum(poisson_mass(5, a) * tail(30 - a) * tail(29 - a) for a in range(120))
    law = common_shock({"type": "poisson", "mean": 1})
    assert_holds(row("tail", law, 5, statistic="sum", event={"at_least": [30, 29]}), truth, 1e-9)


def test_auto_samples_where_the_transform_decays_slowly():
    truth = mp.quad(lambda a: mp.exp(-a) * gamma_tail(1, 9 - a) * gamma_tail(1, 8 - a), [0, 8, 9, 60])
    assert_holds(row("tail", common_shock(EXPONENTIAL), 1, event={"at_least": [9, 8]}), truth, 0.011)


def test_auto_is_not_fooled_by_a_lucky_pilot():
    shapes, ends = [16, 8, 16], [488.2, 281.3, 424.9]
    law = {
        "type": "affine",
        "matrix": [[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]],
        "of": {"type": "independent", "components": [{"type": "gamma", "shape": k, "rate": 1} for k in [8, *shapes]]},
    }

    def given(a):
        return gamma_density(8, a) * mp.fprod(gamma_tail(k, max(x - a, 0)) for k, x in zip(shapes, ends, strict=True))

    with mp.workdps(15):
        truth = mp.quad(lambda a: given(a) / given(420), [250, 380, 400, 410, 425, 440, 460, 490]) * given(420)
    found = row("tail", law, 1, event={"at_least": ends}, samples=200_000)
    assert found["algorithm"] == "oet"
    assert_holds(found, truth, 0.08)


def test_auto_samples_where_the_hessian_is_singular():
    event = {"matrix": [[1, 0], [0, 1], [1, 1]], "at_least": [3, 3, 6]}
    assert_holds(row("tail", equicorrelated(0.2), 1, event=event), normal_corner(3, 3, 0.2), 0.011)


def test_an_empty_polyhedron_is_exactly_zero():
    event = {"matrix": [[1, 0], [0, 1], [-1, -1]], "at_least": [3, 3, -5]}
    assert row("tail", equicorrelated(0.2), 5, event=event)["estimate"] == 0


def test_ten_dimensions():
    found = row("tail", equicorrelated(0.5, 10), 16, event={"at_least": [1] * 10}, precision=0.004)
    assert found["algorithm"] == "sp-qmc"
    assert_holds(found, mp.mpf(10) ** -10.200145623540275, 0.004)


def test_a_polygon_with_more_faces_than_dimensions():
    faces, levels = [[1, 0], [1, 0.125], [1, -0.875]], [1.7, 1.56, 2.27]

    def inside(y):
        return mp.npdf(y) * normal_tail(max(level - face[1] * y for face, level in zip(faces, levels, strict=True)))

    truth = mp.quad(inside, [-12, -1.12, -0.71, -0.57 / 0.875, 12])
    assert_holds(row("tail", equicorrelated(0), 1, event={"matrix": faces, "at_least": levels}), truth, 0.011)

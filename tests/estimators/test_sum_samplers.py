"""The sampling methods for sums: unbiased, and with the variances that the papers give."""

import itertools

import mpmath as mp
import pytest

from raresim_cli.spec.errors import SpecError
from tests.truth import (
    EXPONENTIAL,
    TABLE_2_LAW,
    assert_holds,
    binomial_mass,
    gamma_density,
    gamma_tail,
    normal_corner,
    row,
    rows,
)

PUBLISHED = {"name": "sp-is", "a": 2, "alpha": 2, "p": 0.9}
CLIPPED = {"type": "clipped", "low": -1, "high": 1, "of": {"type": "laplace", "loc": -1}}
TWISTING = ["oet", "bgl", "sp-is", "sp-qmc"]


@pytest.mark.parametrize("method", TWISTING)
@pytest.mark.parametrize("event", [{"above": 1.8}, {"below": 0.4}, {"above": 1}, {"above": 0.8}])
def test_either_tail_rare_or_not(method, event):
    above = gamma_tail(40, 40 * mp.mpf(*event.values()))
    found = row("tail", EXPONENTIAL, 40, event=event, methods=[method], samples=16384)
    assert_holds(found, above if "above" in event else 1 - above, 0.03)


@pytest.mark.parametrize("method", TWISTING)
def test_lattice_steps(method):
    truth = mp.fsum(binomial_mass(50, 0.1, k) for k in range(21, 51))
    found = row("tail", {"type": "bernoulli", "p": 0.1}, 50, event={"above": 0.4}, methods=[method], samples=16384)
    assert_holds(found, truth, 0.03)


@pytest.mark.parametrize(("method", "low", "high"), [(PUBLISHED, 0.28, 0.305), ("oet", 2.3, 2.55), ("bgl", 1.25, 1.45)])
def test_coefficients_of_variation_of_table_3(method, low, high):
    found = row("tail", EXPONENTIAL, 100, event={"at_least": 1.5}, methods=[method], samples=40000)
    assert_holds(found, gamma_tail(100, 150), 0.02)
    assert low < found["cov"] < high
    assert found["asymptotic"] == pytest.approx(6.2567e-6, rel=2e-5, abs=0)


def test_the_schedule_drives_the_cov_toward_zero():
    found = rows("tail", EXPONENTIAL, [10, 1000, 10**5, 10**7], event={"above": 1.5}, methods=["sp-is"], samples=3e5)
    covs = [each["cov"] for each in found]
    assert all(later < 0.6 * earlier for earlier, later in itertools.pairwise(covs[:3]))
    assert covs[-1] < min(0.02, covs[-2])
    assert_holds(found[1], gamma_tail(1000, 1500), 1e-3)


@pytest.mark.parametrize("method", [PUBLISHED, "sp-qmc", "cmc"])
def test_densities(method):
    found = row("density", EXPONENTIAL, 30, at=1.2, methods=[method], samples=32768)
    assert_holds(found, 30 * gamma_density(30, mp.mpf(36)), 0.03)


def test_cmc_warns_where_it_cannot_reach():
    assert row("density", EXPONENTIAL, 30, at=2.5, methods=["cmc"], samples=10000)["status"] == "warning"


def test_table_2_by_sampling():
    methods = ["oet", {"name": "sp-is", "a": 2, "alpha": 3, "p": 0.95}, "sp-qmc"]
    found = rows("tail", TABLE_2_LAW, 10, event={"at_least": [1.4, 1.5, 1.4]}, methods=methods, samples=65536)
    for each, max_error in zip(found, [0.02, 0.01, 3e-4], strict=True):
        assert_holds(each, mp.mpf(10) ** -2.6079879691613375, max_error)
        assert each["asymptotic"] == pytest.approx(0.0122562, rel=1e-5)


@pytest.mark.parametrize("method", ["oet", "sp-is", "sp-qmc"])
@pytest.mark.parametrize("b", [4, 3, -20])
def test_zero_and_negative_twists(method, b):
    law = {"type": "multivariate_normal", "mean": [0, 0], "cov": [[1, 0.8], [0.8, 1]]}
    found = row("tail", law, 1, event={"at_least": [5, b]}, methods=[method], samples=32768)
    assert_holds(found, normal_corner(5, b, 0.8), 0.03)


@pytest.mark.parametrize("method", ["oet", "sp-is", "naive"])
def test_intervals_of_an_overshoot_ratio_cover(method):
    truth = float(20 * gamma_tail(21, 26) / gamma_tail(20, 26) - 26) / 20
    found = rows(
        "overshoot", EXPONENTIAL, 20, threshold=1.3, methods=[method], samples=4000, seed={"from": 1, "to": 200}
    )
    ratios = [each for each in found if each["quantity"] == "conditional_overshoot"]
    assert 0.9 <= sum(each["ci_low"] <= truth <= each["ci_high"] for each in ratios) / 200 <= 0.99


def test_naive_overshoots_have_the_variance_that_theory_gives_them():
    found = rows("overshoot", EXPONENTIAL, 20, threshold=1.2, power=2, methods=["naive"], samples=4e5)
    assert [each["vr_vs_naive"] for each in found] == pytest.approx([1] * 4, rel=0.2)
    assert found[1]["vr_vs_naive"] != 1


def test_a_proposal_with_atoms():
    method = {"name": "proposal", "distribution": CLIPPED | {"of": {"type": "laplace"}}}
    found = row("tail", CLIPPED, 2, event={"at_least": 0}, methods=[method], samples=50000)
    assert abs(found["estimate"] - 0.169169) < 5 * found["std_error"] < 0.01


@pytest.mark.parametrize(
    ("law", "method", "cause"),
    [
        (CLIPPED, "sp-is", "atoms"),
        (CLIPPED, {"name": "proposal", "distribution": {"type": "normal"}}, "every value"),
        (EXPONENTIAL, {"name": "proposal", "distribution": {"type": "uniform", "low": 0, "high": 50}}, "every value"),
        (EXPONENTIAL, {"name": "oet", "twist": 1.5}, "infinite"),
        (EXPONENTIAL, {"name": "sp-is", "alpha": 1}, "above 1"),
        ({"type": "scipy", "name": "lognorm", "s": 0.1, "scale": 0.1}, "oet", "heavy"),
    ],
)
def test_refusals_name_the_cause(law, method, cause):
    with pytest.raises(SpecError, match=cause):
        row("tail", law, 4, event={"at_least": 0.5}, methods=[method])


def test_the_light_side_of_a_heavy_law():
    found = row("tail", {"type": "scipy", "name": "lognorm", "s": 1}, 1, event={"below": 1e-4})
    assert_holds(found, mp.ncdf(mp.log(1e-4)), 1e-6)


def test_sampling_the_integral_warns_near_a_lattice():
    law = {"type": "sum", "terms": [{"type": "poisson", "mean": 300}, {"type": "normal", "sd": 0.01}]}
    found = row("tail", law, 1, event={"above": 400.1}, methods=["sp-qmc"], samples=2048)
    assert any("lattice" in warning for warning in found["warnings"])


def test_sampling_the_integral_warns_on_a_sublattice():
    law = {"type": "discrete", "values": [[0, 0], [1, 1], [2, 0], [1, 3]]}
    found = row("density", law, 400, at=[600, 500], statistic="sum", methods=["sp-qmc"], samples=2048)
    assert any("lattice" in warning for warning in found["warnings"])


def test_a_ratio_allows_for_an_excess_that_no_sample_showed():
    law = {"type": "binomial", "trials": 12, "p": 8e-6}
    found = rows("overshoot", law, 8, threshold=8, statistic="sum", power=2, methods=["bgl"], samples=2048)[2]
    masses = [binomial_mass(96, 8e-6, 8 + k) for k in range(1, 9)]
    assert_holds(found, mp.fsum(k * k * mass for k, mass in enumerate(masses, 1)) / mp.fsum(masses), 0.01)


@pytest.mark.parametrize("method", ["naive", "oet", "bgl", "mixture"])
def test_the_error_of_an_overshoot_allows_for_a_large_claim_that_was_not_drawn(method):
    law = {"type": "mixture", "components": [EXPONENTIAL, 1e6], "weights": [1 - 1e-6, 1e-6]}
    found = rows("overshoot", law, 1, threshold=1, methods=[method], samples=4096)[1]
    assert found["estimate"] < 0.5
    assert found["ci_low"] < (1 - 1e-6) * (mp.exp(-1) + 1) < found["ci_high"]

import math
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
import yaml
from scipy import stats

import raresim_cli
from raresim_cli.estimators.sums.factors.factor_shifts import fitted_shifts
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.processes.conditional.conditioning import Cover
from raresim_cli.model.processes.conditional.factor_integral import FactorIntegral
from raresim_cli.model.processes.conditional.factor_parts import atoms_of
from tests.estimators.factor_problems import GAMMA, NORMAL, POISSON, REFERENCE, conditional, loan
from tests.truth import EXPONENTIAL, assert_holds, normal_tail, row, rows

SHIFTED = {"type": "normal", "mean": "z"}
UNIT = {"type": "uniform", "low": 0, "high": 1}
PORTFOLIO = yaml.safe_load((Path(__file__).parents[2] / "configs" / "credit-portfolio.yaml").read_text())


def tail(distribution, n, event, **keys):
    event = event if isinstance(event, dict | str) else {"at_least": event}
    return row("tail", distribution, n, statistic="sum", event=event, **keys)


def negative_binomial_tail(r, p, k):
    return mp.betainc(k, r, 0, 1 - mp.mpf(p), regularized=True)


def normals(count):
    names = [f"z{j}" for j in range(count)]
    return conditional({"type": "normal", "mean": " + ".join(names)}, **dict.fromkeys(names, NORMAL))


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name):
    spec, log10_truth = REFERENCE[name]
    assert_holds(raresim_cli.run(spec).rows[0], mp.mpf(10) ** log10_truth, 1e-7, 1e-10)


@pytest.mark.parametrize(
    "law, n, event, truth",
    [
        (conditional(SHIFTED), 4, 500, normal_tail(500 / mp.sqrt(20))),
        (
            conditional(SHIFTED),
            4,
            {"above": -3, "below": 1},
            normal_tail(-3 / mp.sqrt(20)) - normal_tail(1 / mp.sqrt(20)),
        ),
        (conditional(SHIFTED), 4, "x > 50 or x < -49", normal_tail(50 / mp.sqrt(20)) + normal_tail(49 / mp.sqrt(20))),
        (conditional(POISSON, z=GAMMA), 50, 200_000, negative_binomial_tail(3, mp.mpf(1) / 26, 200_000)),
        (conditional(POISSON, z=UNIT), 10**15, {"at_most": 0}, mp.mpf(10) ** -15),
        (conditional({"type": "bernoulli", "p": "z"}, z=UNIT), 99, {"above": 89}, mp.mpf(1) / 10),
        (
            conditional({"type": "binomial", "trials": "k", "p": 0.4}, k={"type": "poisson", "mean": 5}),
            1,
            400,
            mp.gammainc(400, 0, 2, regularized=True),
        ),
        (
            conditional(
                {"type": "normal", "mean": "v1 + v2"},
                v={"type": "multivariate_normal", "mean": [0, 0], "cov": [[1, 0.5], [0.5, 1]]},
            ),
            1,
            {"at_most": -30},
            normal_tail(15),
        ),
        (
            conditional(
                SHIFTED,
                z={"type": "mixture", "components": [NORMAL, {"type": "normal", "mean": 60}], "weights": [1, 1e-99]},
            ),
            1,
            30,
            normal_tail(30 / mp.sqrt(2)) + mp.mpf(10) ** -99,
        ),
        (conditional({"type": "normal", "mean": "20 * floor(min(max(z - 8, 0), 1))"}), 1, 20, normal_tail(9) / 2),
        ({"type": "affine", "of": conditional(SHIFTED), "scale": -2, "shift": 1}, 1, 41, normal_tail(20 / mp.sqrt(2))),
        ({"type": "sum", "terms": [conditional(SHIFTED), NORMAL]}, 1, 20, normal_tail(20 / mp.sqrt(3))),
        (
            {"type": "mixture", "per": "path", "components": [conditional(SHIFTED), {"type": "normal", "sd": 1.4}]},
            1,
            20,
            (normal_tail(20 / mp.sqrt(2)) + normal_tail(20 / mp.mpf(1.4))) / 2,
        ),
        (
            {"type": "independent", "components": [NORMAL, conditional(SHIFTED)]},
            1,
            "x1 + x2 > 12",
            normal_tail(12 / mp.sqrt(3)),
        ),
    ],
    ids=[
        "1e-2717",
        "band",
        "two modes",
        "1e-3399",
        "edge of the factor",
        "lattice ties",
        "discrete factor",
        "vector factor",
        "remote component",
        "jump",
        "affine",
        "sum",
        "mixture",
        "independent",
    ],
)
def test_tails_against_closed_forms(law, n, event, truth):
    found = tail(law, n, event)
    assert found["algorithm"] == "factor-quadrature"
    assert_holds(found, truth, 1e-7)


def test_a_narrow_window_of_the_factor_is_seen():
    def at_least(k, n, p):
        return mp.betainc(k, n - k + 1, 0, p, regularized=True)

    window, inside = {"type": "bernoulli", "p": "1e-6 + 0.3 * (2 < z < 2.05)"}, normal_tail(2) - normal_tail("2.05")
    assert_holds(tail(conditional(window), 100, 20), inside * at_least(20, 100, mp.mpf("0.300001")), 1e-7)
    assert_holds(tail(conditional(window, "step"), 10, 3), at_least(3, 10, 1e-6 + inside * 0.3), 1e-7)
    tent = conditional({"type": "bernoulli", "p": "max(0, 0.5 - 20 * abs(z - 2))"})
    truth = mp.quad(lambda z: mp.npdf(z) * (0.5 - 20 * abs(z - 2)) ** 3, [mp.mpf("1.975"), 2, mp.mpf("2.025")])
    assert_holds(tail(tent, 3, 3), truth, 1e-7)


def test_the_errors_of_a_factors_masses_enter_the_bound():
    law = Discrete.from_logs(np.array([[1.0], [2.0]]), np.log([0.5, 0.5]), np.array([0.0, 1e-4]))
    cover = Cover([(0.0, atoms_of(law, math.inf))], -math.inf, 0.0)

    def quarter(points, *_):
        return Bounded(points / 4, np.zeros(points.shape), np.zeros(points.shape))

    found = FactorIntegral(lambda _: [cover], quarter, np.zeros(1), 1e-9, 100).run()
    assert math.exp(found.log_value.item()) == pytest.approx(3 / 8)
    assert math.exp(found.log_error.item()) == pytest.approx(1e-4 / 4, rel=1e-6)


def test_a_quantile_of_exposures_with_no_common_unit_is_sampled_on_a_fine_ladder():
    exposures = [1.234567, 2.71828, 3.14159, 0.57721, 10.101, 4.6692, 7.389, 1.41421]
    law = conditional({"type": "sum", "of": loan(0.01, 0.2), "weights": exposures})
    quantile, shortfall = rows("quantile", law, 1, level=0.9999, samples=20_000)
    assert quantile["algorithm"] == "two-step"
    assert_holds(quantile, 18.724567, 2e-3)  # both from all 256 outcomes
    assert_holds(shortfall, 21.060002, 5e-3)


def test_a_density_finds_both_of_its_narrow_peaks():
    law = conditional({"type": "normal", "mean": "(z - 0.01)^2"})
    root, sd = mp.mpf(5), mp.mpf(1) / 1000
    truth = sum(
        mp.quad(lambda y, shift=shift: mp.npdf(y + shift) * mp.npdf(25, y**2, sd), mp.linspace(root - sd, root + sd, 5))
        for shift in (mp.mpf("0.01"), -mp.mpf("0.01"))
    )
    assert_holds(row("density", law, 10**6, at=25), truth, 1e-7)


def test_a_point_mass_an_overshoot_and_quantiles():
    mass = row("density", conditional(POISSON, z=GAMMA), 50, statistic="sum", at=700)
    assert_holds(mass, mp.binomial(702, 2) * (mp.mpf(25) / 26) ** 700 / 26**3, 1e-7)
    sd = mp.sqrt(mp.mpf(5) / 4)
    _, excess, *_ = rows("overshoot", conditional(SHIFTED), 4, threshold=10)
    assert_holds(excess, sd * mp.npdf(10 / sd) - 10 * normal_tail(10 / sd), 1e-7)
    quantile, mean = rows("quantile", conditional(SHIFTED), 4, probability=float(normal_tail(6)), side="lower")
    for found, truth in ((quantile, -6 * sd), (mean, -sd * mp.npdf(6) / normal_tail(6))):
        assert found["status"] == "ok"
        assert abs(found["estimate"] / truth - 1) <= found["relative_error"] < 1e-8


def test_value_at_risk_and_shortfall_against_a_convolution():
    keys = {"let": PORTFOLIO["let"], "statistic": "sum", "level": 0.999}
    quantile, mean = rows("quantile", PORTFOLIO["distribution"], 1, **keys)
    assert (quantile["estimate"], quantile["interval"]) == (179, "exact")
    assert_holds(mean, 218.0119571912649, 1e-8, 1e-11)


def test_the_config_holds_by_both_methods():
    for found in raresim_cli.run(PORTFOLIO | {"samples": 4000}).rows:
        (known,) = (each for each in PORTFOLIO["known"] if each["where"]["event.at_least"] == found["event.at_least"])
        assert_holds(found, mp.mpf(10) ** known["log10_truth"], 1e-7 if found["method"] == "auto" else 0.1, 1e-11)


def test_many_factors_are_sampled_in_both_directions():
    found = tail(normals(6), 4, "abs(x) > 100", precision=0.02)
    assert found["algorithm"] == "two-step"
    assert_holds(found, 2 * normal_tail(10), 0.021)
    quantile, mean = rows("quantile", normals(3), 1, probability=float(normal_tail(6)))
    assert_holds(quantile, 12, 0.011)
    assert_holds(mean, 2 * mp.npdf(6) / normal_tail(6), 0.011)
    assert_holds(row("density", normals(3), 1, at=12, precision=0.03), mp.npdf(12, 0, 2), 0.031)


def test_the_shifts_find_a_mode_off_every_axis_and_one_opposite():
    direction = np.linspace(1, 2, 20) / np.linalg.norm(np.linspace(1, 2, 20))
    shifts = fitted_shifts(lambda s: -20 * np.maximum(6 - np.abs(s @ direction), 0) ** 2, 20)
    scores, log_weights = shifts.draw(np.random.default_rng(1), 20_000)
    for sign in (1, -1):
        values = np.exp(log_weights) * (sign * scores @ direction > 6)
        error = values.std() / math.sqrt(len(values))
        assert abs(values.mean() - float(normal_tail(6))) < 5 * error < 0.3 * values.mean()


@pytest.mark.parametrize("of", [SHIFTED, {"type": "affine", "of": NORMAL, "shift": "z"}], ids=["stacked", "alone"])
def test_naive_draws_the_factor_once_a_path(of):
    keys = {"statistic": "sum", "methods": ["naive"], "samples": 600}
    assert_holds(row("tail", conditional(of), 100, event={"above": 50}, **keys), normal_tail(50 / mp.sqrt(10100)), 0.1)
    truth = 1 - stats.multivariate_normal([0, 0], [[20, 120], [120, 930]]).cdf([8, 8])
    spec = {
        "command": "boundary",
        "distribution": conditional(of),
        "looks": [4, 30],
        "boundary": {"upper": 8},
        "seed": 1,
    }
    assert_holds(raresim_cli.run(spec | keys).rows[0], truth, 0.1)


def test_few_values_make_a_mixture_on_which_every_method_works():
    law = conditional(SHIFTED, z={"type": "bernoulli", "p": 0.25})
    assert_holds(tail(law, 4, 20, methods=["contour"]), (normal_tail(8) + 3 * normal_tail(10)) / 4, 1e-9)


@pytest.mark.parametrize(
    "law, n, x, truth, algorithm",
    [
        (
            conditional({"type": "normal", "sd": "sqrt(2 / w)"}, "step", w={"type": "chi_squared", "df": 2}),
            1,
            1000,
            (1 - 1000 / mp.sqrt(1000002)) / 2,
            "convolution",
        ),
        (
            conditional({"type": "normal", "sd": "sqrt(2 * w)"}, "step", w=EXPONENTIAL),
            2,
            50,
            13 * mp.exp(-50),
            "contour",
        ),
        (conditional(SHIFTED, "step"), 50, 300, normal_tail(30), "contour"),
        (conditional(loan(0.01, 0.2), "step"), 1000, 200, mp.betainc(200, 801, 0, 0.01, regularized=True), "contour"),
        (
            conditional({"type": "binomial", "trials": "k", "p": 0.4}, "step", k={"type": "poisson", "mean": 5}),
            3,
            40,
            mp.gammainc(40, 0, 6, regularized=True),
            "contour",
        ),
        (
            conditional({"type": "compound", "count": POISSON, "severity": EXPONENTIAL}, "step", z=EXPONENTIAL),
            1,
            100,
            mp.exp(-50) / 2,
            "contour",
        ),
        (
            conditional({"type": "sum", "of": {"type": "bernoulli", "p": "z"}, "weights": [1, 3, 5]}, "step", z=UNIT),
            20,
            179,
            mp.mpf(4) ** -20 * (1 + mp.mpf(20) / 3),
            "contour",
        ),
        (
            conditional({"type": "discrete", "values": [0, 3], "probabilities": ["1 - z", "z"]}, "step", z=UNIT),
            100,
            300,
            mp.mpf(2) ** -100,
            "contour",
        ),
        (
            conditional({"type": "gamma", "shape": "z", "rate": 1}, "step", z={"type": "uniform", "low": 1, "high": 2}),
            1,
            {"at_most": 1e-20},
            mp.quad(lambda z: mp.mpf(1e-20) ** (z - 1) / mp.gamma(z + 1), [1, 1.1, 2]) * 1e-20,
            "contour",
        ),
    ],
    ids=["student", "laplace", "normal", "bernoulli", "thinned", "compound", "portfolio", "table", "near 0"],
)
def test_per_step_against_closed_forms(law, n, x, truth, algorithm):
    found = tail(law, n, x)
    assert found["algorithm"] == algorithm
    assert_holds(found, truth, 1e-7)


def test_per_step_is_limited_and_twisted_like_the_law_that_it_equals():
    law = conditional({"type": "exponential", "rate": "z"}, "step", z={"type": "gamma", "shape": 2.5, "rate": 1})
    found, same = (
        tail({"type": "clipped", "of": each, "high": 50}, 10, 200) for each in (law, {"type": "lomax", "shape": 2.5})
    )
    assert_holds(found, same["estimate"], 1e-7, same["relative_error"])
    sampled = tail(conditional(POISSON, "step", z=GAMMA), 50, 300, methods=["oet"], precision=0.05)
    assert_holds(sampled, negative_binomial_tail(150, mp.mpf(2) / 3, 300), 0.051)


def test_per_step_with_no_density_is_sampled():
    law = conditional({"type": "sum", "of": POISSON, "weights": [1, 2]}, "step", z=EXPONENTIAL)
    found = tail(law, 2, {"at_most": 0}, precision=0.05)
    assert found["algorithm"] == "naive"
    assert_holds(found, 1 / 9, 0.051)


def test_per_step_is_restated_where_that_gives_a_transform():
    shifted = conditional({"type": "normal", "mean": "a + b"}, "step", a=NORMAL, b=NORMAL)
    assert_holds(tail(shifted, 3, 60), normal_tail(20), 1e-9)
    lognormal = conditional({"type": "lognormal", "mu": "z", "sigma": 1}, "step")
    assert_holds(tail(lognormal, 1, "x > exp(12)"), normal_tail(12 / mp.sqrt(2)), 1e-9)
    rates = conditional({"type": "poisson", "mean": "a + b"}, "step", a=GAMMA, b=GAMMA)
    assert_holds(tail(rates, 25, 300), negative_binomial_tail(150, mp.mpf(2) / 3, 300), 1e-7)


@pytest.mark.parametrize(
    "law, message",
    [
        (conditional({"type": "poisson", "mean": "10 + z"}), r"distribution\.of\.mean: With z = -"),
        (conditional({"type": "poisson", "mean": "sqrt(z + 2)"}, "step"), r"distribution\.of\.mean: With z = .*NaN"),
        (conditional({"type": "poisson", "mean": "45 + z + y"}, z=NORMAL, y=NORMAL), r"of\.mean: With z = .*, y = "),
        (conditional({"type": "bernoulli", "p": "k / 30"}, k={"type": "poisson", "mean": 2}), r"of\.p: With k = "),
        (conditional({"type": "normal", "sd": "sqrt((z - 3)^2 - 0.001)"}), r"of\.sd: With z = 2.968.*NaN"),
        ({"type": "conditional", "given": {"z": NORMAL}, "of": SHIFTED}, r"distribution\.per"),
        (conditional(conditional(SHIFTED), "step", y=NORMAL), "use per: path"),
        (conditional(SHIFTED, pi=NORMAL), r"distribution\.given"),
    ],
)
def test_faults_name_their_place(law, message):
    with pytest.raises(raresim_cli.SpecError, match=message):
        tail(law, 1, 5)


def test_an_overflow_far_out_is_no_fault():
    law = conditional({"type": "exponential", "mean": "exp(z)"}, z={"type": "laplace"})
    truth = mp.quad(lambda z: mp.exp(-abs(z) - 50 * mp.exp(-z)) / 2, [-5, 0, 3, 6, 20, 120])
    assert_holds(tail(law, 1, 50), truth, 1e-7)


def test_other_methods_name_one_that_applies():
    with pytest.raises(raresim_cli.SpecError, match=r"common factors.*two-step"):
        tail(conditional(SHIFTED), 4, 9, methods=["oet"])


def test_what_has_no_answer_is_never_ok():
    law = conditional(POISSON, z={"type": "pareto", "shape": 0.8})
    assert rows("overshoot", law, 1, threshold=100, samples=2000)[1]["status"] != "ok"
    moving = conditional({"type": "sum", "of": {"type": "bernoulli", "p": 0.5}, "weights": "z"})
    assert row("density", moving, 1, at=1)["status"] == "failed"


def test_workers_give_the_same_samples():
    spec = REFERENCE["a t copula"][0] | {"methods": ["two-step"], "samples": 40_000}
    alone, together = (raresim_cli.run(spec, workers=workers).rows[0] for workers in (1, 2))
    assert alone["estimate"] == together["estimate"]
    assert_holds(alone, mp.mpf(10) ** REFERENCE["a t copula"][1], 0.05)

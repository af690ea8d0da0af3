"""The law `function`, against laws that it must equal."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy.special import ndtr

from raresim_cli import SpecError
from raresim_cli.model.laws.families.continuous import Normal, Uniform
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.functions.function_law import function_law
from raresim_cli.model.laws.functions.sampled_function import Input
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.spec.formula import parse_formula
from tests.truth import EXPONENTIAL, assert_holds, binomial_mass, gamma_tail, normal_tail, poisson_mass, row, rows

NORMAL, UNIFORM, POISSON = {"type": "normal"}, {"type": "uniform", "low": 0, "high": 1}, {"type": "poisson", "mean": 3}
GAMMAS = {"type": "function", "of": UNIFORM, "formula": "-log(1 - x)"}
SPIKE = mp.sqrt(mp.log(2) / 10**8)


def function(formula, of=None, **given):
    return {"type": "function", "formula": formula} | ({"of": of} if of else {"given": given})


def tail(law, n, event, **keys):
    return row("tail", law, n, statistic="sum", event=event if isinstance(event, dict) else {"at_least": event}, **keys)


def built(*texts, **given):
    inputs = [Input((name,), law) for name, law in given.items()]
    return function_law(
        [parse_formula(text, given) for text in texts], inputs, lambda formula, at: formula.evaluate(at)
    )


def table(*values):
    return {"type": "discrete", "values": list(values)}


CASES = {
    "turn": (function("x * x", NORMAL), 10, 200, gamma_tail(5, 100)),
    "squares": (function("(a^2 + b^2 / 4) / 2", a=NORMAL, b={"type": "normal", "sd": 2}), 5, 50, gamma_tail(5, 50)),
    "radius": (function("sqrt(a^2 + b^2 + c^2)", a=NORMAL, b=NORMAL, c=NORMAL), 1, 10, gamma_tail(1.5, 50)),
    "terms cancel": (function("abs(x - 0.3) - abs(x)", {"type": "laplace"}), 10, 3, mp.mpf(2) ** -10),
    "turn off zero": (function("x^2 - 2 * x", {"type": "normal", "mean": 1}), 10, 90, gamma_tail(5, 50)),
    "pole at an end": (GAMMAS, 10, 100, gamma_tail(10, 100)),
    "two poles": (function("log(x / (1 - x))", UNIFORM), 1, 100, 1 / (1 + mp.exp(100))),
    "pole inside": (function("1 / x", NORMAL), 1, 1e6, 0.5 - normal_tail(mp.mpf("1e-6"))),
    "heavy": (function("exp(x)", NORMAL), 1, 1e6, normal_tail(mp.log(10**6))),
    "overflow": (function("exp(x) / (1 + exp(x))", NORMAL), 1, 0.999, normal_tail(mp.log(999))),
    "atom": (function("max(x, 0)", NORMAL), 20, {"at_most": 0}, mp.mpf(2) ** -20),
    "remote jump": (function("x > 2000", NORMAL), 1, 1, normal_tail(2000)),
    "endless jumps": (function("round(x)", NORMAL), 1, 10, normal_tail(9.5)),
    "decimal jumps": (function("floor(10 * x) / 10", UNIFORM), 3, 2.7, mp.mpf("1e-3")),
    "spike": (function("exp(-1e8 * (x - 1)^2)", NORMAL), 1, 0.5, normal_tail(1 - SPIKE) - normal_tail(1 + SPIKE)),
    "decimals": (function("a * b + 0.1", a=table(0.1, 0.2), b=table(1, 3)), 1, {"above": 0.4}, mp.mpf(0.25)),
    "capped count": (function("min(x, 2)", POISSON), 10, 20, (1 - 4 * mp.exp(-3)) ** 10),
    "open table": (function("max(x - 3, 0)", POISSON), 1, 50, sum(poisson_mass(3, k) for k in range(53, 99))),
    "mixed": (function("a * x", a=table(1, 2), x=NORMAL), 1, 20, (normal_tail(20) + normal_tail(10)) / 2),
    "part": (function("max(a + b - 3, 0)", a=NORMAL, b=NORMAL), 1, 10, normal_tail(13 / mp.sqrt(2))),
    "nested": (function("sqrt(x)", function("x^2", NORMAL)), 1, 8, 2 * normal_tail(8)),
    "marginal": (function(["x", "x^2"], NORMAL), 30, {"at_least": [None, 120]}, gamma_tail(15, 60)),
    "flat coordinate": (function(["x", "max(x, 0)"], NORMAL), 30, {"at_most": [None, 0]}, mp.mpf(2) ** -30),
    "severity": (
        {"type": "compound", "count": {"type": "binomial", "trials": 2, "p": 0.5}, "severity": GAMMAS},
        1,
        40,
        gamma_tail(1, 40) / 2 + gamma_tail(2, 40) / 4,
    ),
    "increment": (
        {"type": "markov", "transition": [[0.9, 0.1], [0.2, 0.8]], "increments": [GAMMAS, EXPONENTIAL]},
        20,
        60,
        gamma_tail(20, 60),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_bounds_hold(name):
    law, n, event, truth = CASES[name]
    assert_holds(tail(law, n, event), truth, 1e-7)


def test_many_inputs_are_merged_level_by_level():
    given = {f"a{j}": {"type": "binomial", "trials": 9, "p": 0.5} for j in range(30)}
    found = tail(function(f"({' + '.join(given)})^2", **given), 1, 269**2)
    assert_holds(found, binomial_mass(270, 0.5, 269) + binomial_mass(270, 0.5, 270), 1e-9)


def test_the_errors_of_an_inputs_masses_are_carried():
    def coin(error):
        return Discrete.from_logs(np.array([[1.0], [2.0]]), np.log([0.5, 0.5]), np.array([0.0, error]))

    law = built("a * b", a=coin(1e-13), b=coin(0.0))
    assert law.values[:, 0].tolist() == [1, 2, 4]
    assert law.errors == pytest.approx([0, 5e-14, 1e-13], rel=1e-9, abs=1e-30)
    assert not isinstance(built("a * b", a=coin(1e-3), b=coin(0.0)), TransformLaw)


def test_products_of_normals():
    found = tail(function("a * b", a=NORMAL, b=NORMAL), 100, 220)
    assert_holds(found, mp.mpf(10) ** mp.mpf("-56.1036240642721"), 1e-9, 1e-10)


@pytest.mark.parametrize(
    ("law", "event", "truth"),
    [
        (function("max(a, b)", a=NORMAL, b=NORMAL), 6, 1 - (1 - normal_tail(6)) ** 2),
        (function("a * b * c", a=UNIFORM, b=UNIFORM, c=UNIFORM), 0.9, 1 - gamma_tail(3, -mp.log(0.9))),
        (function("x^2", {"type": "normal", "mean": 1e8}), (1e8 + 5) ** 2, normal_tail(5)),
        (function("x^2", POISSON), 400, sum(poisson_mass(3, k) for k in range(20, 80))),
    ],
)
def test_what_cannot_be_integrated_is_sampled(law, event, truth):
    assert_holds(tail(law, 1, event), truth, 0.011)


def test_a_clipped_function_is_sampled_through_its_inputs():
    law = {"type": "clipped", "of": function("max(a, b)", a=NORMAL, b=NORMAL), "high": 5}
    assert_holds(tail(law, 2, 10, precision=0.03), (1 - (1 - normal_tail(5)) ** 2) ** 2, 0.04)


def test_a_walk_and_a_quantile():
    keys = {"statistic": "sum", "boundary": {"upper": "15 + 1.5 * k"}}
    same = row("boundary", EXPONENTIAL, 30, **keys)
    assert_holds(row("boundary", GAMMAS, 30, **keys), same["estimate"], 1e-8, same["relative_error"])
    found = rows("quantile", GAMMAS, 10, statistic="sum", probability=float(gamma_tail(10, 50)))[0]
    assert_holds(found, 50, 1e-9, 1e-15)


@pytest.mark.parametrize(
    ("law", "place"),
    [
        (function("sqrt(x)", {"type": "normal", "mean": 100}), "for x from -inf to 0"),
        (function("1 / x", POISSON), "at x = 0"),
        (function("log(100 - x)", POISSON), "at x = 10"),
        (function("1 / (x - 100)", POISSON), "at x = 100"),
        (function("sqrt(1e5 - x)", POISSON), "at x = "),
        (function("sqrt(a * b)", a={"type": "normal", "mean": 50}, b=EXPONENTIAL), "at a = -"),
        (function("log(floor(x))", EXPONENTIAL), "x = 0"),
    ],
)
def test_nan_is_refused_with_its_place(law, place):
    with pytest.raises(SpecError, match=f"distribution.formula.*NaN.*{place}"):
        tail(law, 1, 11)


@pytest.mark.parametrize(
    ("text", "support", "domain"),
    [
        ("x * x", (0, math.inf), (-math.inf, 0.5)),
        ("exp(x)", (0, math.inf), (-math.inf, 0)),
        ("min(x^2, 1e4)", (0, 1e4), (-math.inf, math.inf)),
        ("sin(x)", (-1, 1), (-math.inf, math.inf)),
    ],
)
def test_support_and_domain(text, support, domain):
    law = built(text, x=Normal(0.0, 1.0))
    assert law.support == support
    assert law.domain == pytest.approx(domain, rel=1e-6)


def test_the_transform_of_two_inputs_and_its_bounds():
    law = built("a * b", a=Normal(0.0, 1.0), b=Normal(0.0, 1.0))
    assert law.domain == pytest.approx((-1, 1), rel=1e-3)
    z = 0.5 + 1j * np.array([[0.0], [0.01], [0.3], [1.0]])
    truth = (1 - z[:, 0] ** 2) ** -0.5
    assert np.abs(np.exp(law.cgf(z)) - truth).max() <= law.cgf_error(z[-1]) * abs(truth[0]) < 1e-11
    far = 0.5 + 1j * np.geomspace(0.1, 1e4, 12)[:, None]
    assert (law.envelope(far) >= -0.5 * np.log(np.abs(1 - far[:, 0] ** 2))).all()
    thetas = np.linspace(-0.3, 0.3, 20)[:, None]
    assert law.gradient(thetas) == pytest.approx(thetas / (1 - thetas**2), rel=1e-11)


def test_a_formula_that_rounds_to_flat_keeps_its_mass():
    law, x = built("normal_cdf(3 * x)", x=Normal(0.0, 1.0)), np.linspace(-12, 14, 20_001)
    z = np.array([[9 + 100j]])
    truth = np.exp(z[0] * ndtr(3 * x) - x * x / 2).sum() * 26 / 20_000 / math.sqrt(2 * math.pi)
    assert abs(np.exp(law.cgf(z)[0]) / truth - 1) < 1e-12


@pytest.mark.parametrize("place", [0.0, 0.777, 1.2345])
def test_a_spike_is_seen_under_every_twist(place):
    law, u = built(f"exp(-1e8 * (x - {place})^2)", x=Normal(0.0, 1.0)), np.linspace(-8, 8, 4001)
    heights, weights = np.exp(-u * u), np.exp(-((place + u / 1e4) ** 2) / 2) * 4e-7 / math.sqrt(2 * math.pi)
    for theta in (0.0, 1e-6, 11.0, 100.0):
        mass = 1 + np.expm1(theta * heights) @ weights
        assert law.cgf(np.array([theta])) == pytest.approx(math.log(mass), abs=1e-11)
        assert law.gradient(np.array([theta])) == pytest.approx(heights * np.exp(theta * heights) @ weights / mass)


def test_a_remote_spike_is_in_the_support_and_the_transform():
    law, u = built("x", "exp(-1e6 * (x - 12)^2)", x=Normal(0.0, 1.0)), np.linspace(-8, 8, 4001)
    mass = 1 + np.expm1(100 * np.exp(-u * u)) @ np.exp(-((12 + u / 1e3) ** 2) / 2) * 4e-6 / math.sqrt(2 * math.pi)
    assert law.cgf(np.array([0.0, 100.0])) == pytest.approx(math.log(mass), abs=1e-9)
    assert law.hessian(np.zeros(2))[1, 1] == pytest.approx(
        math.exp(-144 * 2e6 / (4e6 + 1)) / math.sqrt(4e6 + 1), rel=1e-6, abs=0
    )
    assert built("sin(x) / 9 + exp(-1e6 * (x - 50)^2)", x=Normal(0.0, 1.0)).support[1] > 0.95


def test_twists_of_a_vector_are_exact_and_survive_pickling():
    law, theta = built("x", "x^2", x=Normal(0.0, 1.0)), np.array([3.0, -1.0])
    assert law.gradient(theta) == pytest.approx([1, 4 / 3], rel=1e-13)
    assert law.cgf(np.array([0.0, 0.6])) == math.inf
    draws = pickle.loads(pickle.dumps(law.twisted(theta))).sample(np.random.default_rng(1), 200_000)
    errors = (draws.mean(axis=0) - [1, 4 / 3]) / draws.std(axis=0) * math.sqrt(len(draws))
    assert np.abs(errors).max() < 4


def test_a_pole_between_two_inputs_is_never_integrated():
    law = built("log((a - 0.3)^2 + (b - 0.6)^2)", a=Uniform(0.0, 1.0), b=Uniform(0.0, 1.0))
    assert not isinstance(law, TransformLaw)
    assert law.support[0] == -math.inf

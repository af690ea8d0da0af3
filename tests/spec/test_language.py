import json
import math
import pickle
import re
from fractions import Fraction

import jsonschema
import mpmath
import numpy as np
import pytest
import yaml
from scipy import stats

from raresim_cli import run
from raresim_cli.spec.data.files import DataFiles
from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.laws.template import Template
from raresim_cli.spec.load import Overrides, load_plan
from raresim_cli.spec.names import define
from raresim_cli.spec.schema import json_schema
from raresim_cli.spec.scope import Scope

BASE = {"command": "tail", "distribution": {"type": "normal"}, "n": 10, "event": {"at_least": 2}, "seed": 1}


def spec(text=""):
    return {key: value for key, value in (BASE | (yaml.safe_load(text) or {})).items() if value is not None}


def cases(text):
    return load_plan(spec(text), None).cases


def scope(**let):
    return define(Scope(DataFiles([])), let, {})


def moments(problem):
    law = problem.limit
    return law.mean[0], law.hessian(np.zeros(1))[0, 0]


def assert_true(row, truth):
    assert row["status"] == "ok"
    assert abs(row["log10_estimate"] - math.log10(truth)) * math.log(10) <= 5 * row["relative_error"] + 1e-12


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("10^6", 1_000_000),
        ("10^-5", 1e-5),
        ("2^-40", 2.0**-40),
        ("2^62 + 1", 2**62 + 1),
        ("99.5%", 0.995),
        ("0.7 %", 0.007),
        ("1 - 99.9%", 0.001),
        ("0.1 + 0.2", 0.3),
        ("100.1 - 100", 0.1),
        ("1 - 0.9999999999999999999", 1e-19),
        ("1 - q", 0.93),
        ("100 * q", 7),
        ("49 * (1 / 49)", 1),
        ("3 * third", 1),
        ("1000^third", 10),
        ("sqrt(0.0049)", 0.07),
        ("floor(0.29 * 100)", 29),
        ("floor(log(1000) / log(10))", 3),
        ("ceil(100 * q)", 7),
        ("round(2.5) + 10 * round(-0.5) + 100 * round(0.49)", -7),
        ("mod(-7, 3) + 10 * mod(7, -3)", -18),
        ("mod(0.3, 0.1)", 0),
        ("3 * (q < 1)", 3),
    ],
)
def test_whole_numbers_and_short_decimals_come_out_exactly(text, expected):
    found = scope(q=0.07, third="1/3").number(text)
    assert found == expected and type(found) is type(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("expm1(1e-20)", 1e-20),
        ("log1p(-1e-20)", -1e-20),
        ("log(1 - 1e-20)", -1e-20),
        ("normal_cdf(-30)", mpmath.ncdf(-30)),
        ("1 - normal_cdf(9)", mpmath.ncdf(-9)),
        ("normal_cdf(-normal_quantile(1 - 1e-25))", 1e-25),
        ("t_quantile(0.975, 1)", math.tan(0.475 * math.pi)),
        ("t_quantile(0.01, 2)", -0.98 / math.sqrt(2 * 0.01 * 0.99)),
    ],
)
def test_functions_keep_their_relative_accuracy(text, expected):
    assert scope().number(text) == pytest.approx(float(expected), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        "0.1 * i",
        "100.1 + i / 100 - 100",
        "floor(0.29 * i)",
        "ceil(0.07 * i)",
        "round(i * 0.15 - 3)",
        "mod(0.1 * i, 0.3)",
    ],
)
def test_a_formula_over_a_list_is_as_exact_as_entry_by_entry(text):
    together = scope(i={"from": -300, "to": 300}).value(text)
    apart = [float(scope(i=i).value(text)) for i in range(-300, 301)]
    assert together.tolist() == apart


def test_long_flat_formulas_agree_with_fractions():
    rng = np.random.default_rng(1)
    for signs in ("+-", "*/", "+-*/"):
        terms = [str(rng.choice(["x", "2", "3"])) for _ in range(1000)]
        joints = rng.choice(list(signs), 999)
        text = terms[0] + "".join(f" {sign} {term}" for sign, term in zip(joints, terms[1:], strict=True))
        truth = eval(re.sub(r"\d", r"F(\g<0>)", text), {"F": Fraction, "x": Fraction(5, 4)})
        assert scope().formula(text, ["x"]).evaluate({"x": 1.25}) == pytest.approx(float(truth), rel=1e-9)


@pytest.mark.parametrize(
    "where",
    [
        " + ".join(["x"] * 1000) + " >= 2000",
        " and ".join(f"x >= {j / 150}" for j in range(301)),
        "x >= max(" + ", ".join(f"{j / 10}" for j in range(21)) + ")",
    ],
    ids=["sum", "and", "max"],
)
def test_a_long_flat_event_is_answered(where):
    tree = spec() | {"event": where}
    pickle.dumps(load_plan(tree, None).cases[0].problem)
    assert_true(run(tree).rows[0], stats.norm.sf(2 * math.sqrt(10)))


def test_names_follow_each_other_the_sweep_and_n():
    found = cases("""
        let: {level: 3 * sd / sqrt(n), sd: 2 * s, sizes: [4, 4^2]}
        distribution: {type: normal, mean: 1 / n, sd: sd}
        n: sizes
        event: {at_least: level}
        sweep: {let.s: [1, 10^-1]}
    """)
    facts = [(case.swept, case.n, case.problem.event.low[0], moments(case.problem)[0]) for case in found]
    assert facts == [
        ({"let.s": 1}, 4, 3, 0.25),
        ({"let.s": 1}, 16, 1.5, 0.0625),
        ({"let.s": 0.1}, 4, 0.3, 0.25),
        ({"let.s": 0.1}, 16, 0.15, 0.0625),
    ]


def test_only_what_reads_a_name_is_built_again():
    found = cases("""
        let: {a: 1, b: 2, c: 2 * b}
        distribution: {type: exponential, rate: a}
        event: {at_least: c}
        methods: {name: oet, twist: a / 2}
        sweep: {let.a: [1, 2], let.b: [3, 4, 5]}
    """)
    parts = [(case.problem.event, case.methods[0][1]) for case in found]
    assert [len(set(map(id, objects))) for objects in zip(*parts, strict=True)] == [3, 2]
    facts = [(moments(case.problem)[0], case.problem.event.low[0], case.methods[0][1].twist) for case in found]
    assert facts == [(1 / a, 2 * b, (a / 2,)) for a in (1, 2) for b in (3, 4, 5)]


EVERY_KEY = """
    let: {q: 25%, m: 2^2, w: {from: 1, to: m}, chain: [[1 - q, q], [q, 1 - q]]}
    distribution:
      type: sum
      terms:
        - {type: markov, transition: chain, increments: {from: 0, to: 1}}
        - {type: sum, for: {i: w}, of: {type: poisson, mean: q * i}, weights: i^2}
        - {type: sum, copies: m, of: {type: discrete, values: {from: 0, to: 2}, probabilities: [q, 1 - 2 * q, q]}}
        - m / 2
    n: {from: m, to: 2 * m, step: m}
    event: sum >= 100 * n
    methods: naive
    samples: 10^3
    precision: 1%
    confidence: 1 - q
    max_seconds: 60 * 60
    seed: m
    sweep: {let.q: {from: 10%, to: 20%, step: 10%}}
    known: [{where: {let.q: 10%, n: m}, truth: 2^-2000}]
"""


def test_a_stored_spec_loads_to_the_same_cases_and_fits_the_schema():
    def facts(plan):
        return [(c.n, c.seed, c.budget, c.max_seconds, c.swept, c.problem.total.mean[0]) for c in plan.cases]

    plan = load_plan(spec(EVERY_KEY), None)
    assert facts(load_plan(json.loads(json.dumps(plan.resolved)), None)) == facts(plan)
    assert [fact[-1] for fact in facts(plan)] == pytest.approx(
        [n * (6.5 + 100 * q) for q in (0.1, 0.2) for n in (4, 8)]
    )
    assert (plan.known[0].where, plan.notes) == ({"let.q": 0.1, "n": 4}, ())
    assert plan.known[0].log10_truth == pytest.approx(-2000 * math.log10(2))
    jsonschema.Draft202012Validator(json_schema()).validate(plan.resolved)


def test_an_option_sets_a_name_and_a_slip_in_it_is_told():
    tree = spec("{let: {a: 1}, event: {at_least: a}}")
    assert load_plan(tree, None, Overrides(assignments=("let.a=2^3",))).cases[0].problem.event.low[0] == 8
    assert "b" in load_plan(tree, None, Overrides(assignments=("let.b=2",))).notes[0]


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        ("{copies: 10^9, of: {type: uniform, low: 0, high: 1}, weights: 6}", 3e9, 3e9),
        ("{copies: 3, of: {type: poisson, mean: 1}, weights: [1, 2, 3]}", 6, 14),
        ("{copies: 5000, of: {type: discrete, values: [0, 2]}}", 5000, 5000),
        ("{for: {i: {from: 1, to: 10^6}}, of: {type: poisson, mean: 2 * i}}", 1e12 + 1e6, 1e12 + 1e6),
        ("{for: {i: [1, 2], j: i + 2}, of: {type: normal, mean: i, sd: [1, 2]}, weights: j}", 11, 73),
        ("{for: {i: [1, 2, 3]}, of: {type: poisson, mean: 1}}", 3, 3),
        ("{for: {i: [1, 2]}, of: {type: discrete, values: [0, 2 * i]}, weights: i}", 5, 17),
        ("{for: {m: [10, 20], p: [0.5, 0.1]}, of: {type: sum, copies: m, of: {type: bernoulli, p: p}}}", 7, 4.3),
        ("{for: {i: [1, 2, 3]}, of: {type: sum, for: {j: {from: 1, to: i}}, of: {type: poisson, mean: j}}}", 10, 10),
    ],
)
def test_sums_by_rule(law, mean, variance):
    (case,) = cases(f"methods: naive\ndistribution: {{type: sum, {law[1:]}")
    assert moments(case.problem) == pytest.approx((mean, variance), rel=1e-9)


def test_copies_of_a_per_path_mixture_are_independent():
    (case,) = cases("distribution: {type: sum, copies: 3, of: {type: mixture, per: path, components: [0, 2]}}")
    assert case.problem.total.hessian(np.zeros(1))[0, 0] == pytest.approx(3 * 10**2)


@pytest.mark.parametrize("statistic", ["mean", "sum", "z"])
@pytest.mark.parametrize("event", ["sum >= 7", "mean > 0.12", "{any_of: [sum == 7, mean >= 0.16]}"])
def test_mean_and_sum_mean_the_same_under_any_statistic(statistic, event):
    text = f"{{distribution: {{type: bernoulli, p: 0.01}}, n: 50, statistic: {statistic}, event: {event}}}"
    assert_true(run(spec(text)).rows[0], stats.binom.sf(6, 50, 0.01))


def test_z_is_the_sum_over_the_root_of_n():
    assert_true(run(spec("{statistic: z, event: {at_least: 8}}")).rows[0], stats.norm.sf(8))
    assert_true(run(spec("{statistic: z, event: null, command: density, at: 8}")).rows[0], stats.norm.pdf(8))
    assert_true(
        run(spec("{statistic: z, event: null, command: quantile, level: 1 - 1e-20}")).rows[0], stats.norm.isf(1e-20)
    )


def test_a_level_is_one_minus_the_probability():
    plan = load_plan(spec("{command: quantile, event: null, level: [99.5%, 0.999999]}"), None)
    assert [case.problem.probability for case in plan.cases] == [0.005, 1e-6]
    assert "level: 0.995" in load_plan(spec("{command: quantile, event: null, probability: 0.995}"), None).notes[0]


def test_a_template_gives_its_law_one_value_at_a_time_or_many_at_once():
    node = yaml.safe_load(
        "{type: sum, for: {i: [1, 2, 3]}, of: {type: gamma, shape: a * i, scale: exp(z)}, weights: i}"
    )
    template = pickle.loads(pickle.dumps(Template(node, scope(a=2), {"z": 0.0})))
    z = np.array([-1.0, 0.5])
    family, weights, copies = template.stack({"z": z})
    means = copies * (weights * family.mean_at(np.zeros(weights.shape))).sum(axis=1)
    assert means == pytest.approx(28 * np.exp(z))
    assert [template.law({"z": value}).mean[0] for value in z] == pytest.approx(28 * np.exp(z))


def test_a_template_names_the_value_that_makes_a_parameter_invalid():
    template = Template({"type": "bernoulli", "p": "z"}, scope(), {"z": 0.5})
    assert template.stack({"z": np.array([0.5, 2.0])}) is None
    with pytest.raises(ValueError, match="With z = 2: p must be"):
        template.law({"z": 2.0})


POISSON = "{type: poisson, mean: 1}"
FAULTS = [
    (
        "distribution: {type: normal, sd: sigma}",
        "distribution.sd: Expected a number or a formula. Unknown name 'sigma'",
    ),
    ("let: {a: b + 1, b: [2 * c], c: a}", "let.a: The names form a cycle: a needs b needs c needs a"),
    ("let: {a: a}", "let.a: The names form a cycle"),
    ("let: {a: b}", "let.a: Expected a number or a formula. Unknown name 'b'"),
    ("let: {pi: 3}", "let.pi: The name 'pi' would shadow"),
    ("let: {N: 3}", "let.n: The name 'n' would shadow the number of steps"),
    ("let: {2a: 3}", "let.2a: A name is made of letters"),
    ("let: [1]", "let: Expected names"),
    ("{let: {x: 1}, event: x > 2}", "event: `let` gives the name 'x', which would shadow"),
    ("{let: {a: [1, 2]}, event: x > a}", "event: 'a' is a list"),
    ("{let: {a: [1, 2]}, distribution: {type: normal, sd: a}}", "distribution.sd: Expected one number"),
    ("let: {a: [1, 2], b: [1, 2, 3], c: a * b}", "let.c: The lists in a formula must have the same length"),
    ("let: {a: [1, -2], b: sqrt(a)}", "let.b: The formula gives NaN at an entry of a"),
    ("{let: {a: -1}, event: x > sqrt(a)}", "event: The formula gives NaN at a = -1"),
    ("{let: {a: 0}, event: {at_least: 1 / a}}", "event.at_least: The formula overflows or divides by zero at a = 0"),
    ("{let: {a: n / 2}, n: a}", "n: 'a' changes with n"),
    ("{let: {a: 1}, event: x > a, sweep: {let.aa: [1, 2]}}", "sweep.let.aa: No formula uses the name 'aa'"),
    ("{let: {a: 1}, event: x > a, sweep: {a: [1, 2]}}", "Did you mean 'let.a'"),
    ("{distribution: {type: normal, sd: a}, sweep: {let.a: [1, -1]}}", "distribution.sd: With let.a = -1: "),
    ("n: 10 / 3", "n: Expected a whole number"),
    ("distribution: {type: bernoulli, p: 2^-2000}", "distribution.p: The value is outside the range"),
    (
        f"{{let: {{i: 1}}, distribution: {{type: sum, for: {{i: [1]}}, of: {POISSON}}}}}",
        "for.i: The name 'i' would shadow",
    ),
    (f"distribution: {{type: sum, for: {{i: [1, 2], j: [1]}}, of: {POISSON}}}", "for.j: This list has 1 entries"),
    ("distribution: {type: sum, for: {i: [1, 2]}, of: {type: poisson, mean: [1, 2, 3]}}", "of.mean: This list has 3"),
    ("distribution: {type: sum, for: {i: [1, 2]}, of: {type: bernoulli, p: i}}", "of.p: p must be from 0 to 1"),
    ("distribution: {type: sum, for: {i: [1, 0]}, of: {type: discrete, values: [1 / i]}}", "values.0: With i = 0: "),
    (
        f"distribution: {{type: sum, copies: 3, weights: [1, 2], of: {POISSON}}}",
        "weights: The weights have dimension 2",
    ),
    (f"distribution: {{type: sum, copies: 2.5, of: {POISSON}}}", "copies: Expected a whole number"),
    (f"distribution: {{type: sum, copies: 2, terms: [{POISSON}]}}", "copies: This key goes with `of`"),
    (f"distribution: {{type: sum, copies: 2, for: {{i: [1, 2]}}, of: {POISSON}}}", "copies: `for` already gives"),
    (f"distribution: {{type: sum, for: {{i: {{from: 1, to: 10^9}}}}, of: {POISSON}}}", "limit of 10,000,000"),
    ("{command: quantile, event: null, level: 99.5}", "level: 99.5 is out of range"),
    ("{command: quantile, event: null, level: 0.9, probability: 0.1}", "not both"),
    ("{command: quantile, event: null, level: 0.9, side: lower}", "With side: lower, give probability"),
    ("level: 0.9", "level: This key belongs to the `quantile` command"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=[message[-30:] for _, message in FAULTS])
def test_faults_name_their_place(text, message):
    with pytest.raises(SpecError, match=re.escape(message)):
        cases(text)

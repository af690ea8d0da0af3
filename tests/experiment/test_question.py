import itertools

import pytest
import yaml

from raresim_cli.experiment.question import question_of
from raresim_cli.report.words import column_words
from raresim_cli.spec.load import load_plan

STEP = "each step is exponential(rate 1)"


def asked(text):
    spec = {"command": "tail", "distribution": {"type": "exponential", "rate": 1}, "n": 100} | yaml.safe_load(text)
    return question_of(load_plan(spec, None).resolved)


@pytest.mark.parametrize(
    ("text", "question"),
    [
        ("event: {at_least: 150}", "P(mean of 100 steps >= 150)"),
        ("{event: sum > 150, n: [10, 20]}", "P(sum of n steps > 150)"),
        ("{event: {below: -3}, statistic: z}", "P(sum of 100 steps / sqrt(100) < -3)"),
        ("event: {above: 1, at_most: 2}", "P(x > 1 and x <= 2), where x is the mean of 100 steps"),
        ("event: mean > 2 or mean < 0.5", "P(mean > 2 or mean < 0.5) for 100 steps"),
        ("sweep: {event.above: [2, 3]}", "P(mean of 100 steps > threshold)"),
        ("{command: density, at: 2}", "The density of the mean of 100 steps at 2"),
        ("{command: overshoot, threshold: 2, power: 2}", "The excess of the mean of 100 steps over 2, to the power 2"),
        (
            "{command: quantile, level: 99.5%}",
            "The value that the mean of 100 steps does not exceed with probability 99.5%",
        ),
        (
            "{command: quantile, probability: 0.01, side: lower}",
            "The value that the mean of 100 steps falls below with probability 0.01",
        ),
        ("{command: expectation, payoff: x^2, event: {above: 2}}", "E[x^2; x > 2], where x is the mean of 100 steps"),
        (
            "{command: boundary, boundary: {upper: 1 + t}}",
            "P(S_k / n >= 1 + t for some k <= n = 100), where S_k is the sum of k steps and t = k / n",
        ),
        (
            "{command: boundary, statistic: sum, floor: 0, boundary: {upper: 500}}",
            "P(S_k >= 500 for some k <= 100), where S_k is the sum of k steps, held at or above 0",
        ),
        ("event: {above: 1.0000000000001}", "P(mean of 100 steps > 1.0000000000001)"),
        (
            "{command: boundary, floor: -1, boundary: {upper: 5}}",
            "P(S_k / n >= 5 for some k <= n = 100), where S_k is the sum of k steps, held so that S_k / n >= -1",
        ),
        (
            "{event: {above: c}, solve: {for: c, between: [1, 3], target: 1e-9}}",
            "Find the c in [1, 3] at which the probability is 1e-9: P(mean of 100 steps > c)",
        ),
    ],
)
def test_each_kind_of_question(text, question):
    assert asked(text) == f"{question}; {STEP}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{distribution: Normal, n: 1}", "P(X > 9); X is normal(mean 0, sd 1)"),
        ("{let: {q: 0.1}, distribution: {type: poisson, mean: 2 * q}}", "poisson(mean = 2 * q); q = 0.1"),
        ("{event: sum < 0.1 or sum > 9, n: 1}", "P(X < 0.1 or X > 9); X is"),
        (
            "{cases: [{c: 2}, {c: 3}], event: mean > c}",
            "P(mean of 100 steps > c); each step is exponential(rate 1); for each",
        ),
        ("sweep: {distribution.rate: [1, 2]}", "exponential(rate varies)"),
        ("distribution: {type: scipy, name: gamma, a: 2}", "scipy.stats.gamma(a 2)"),
        (f"distribution: {{type: discrete, values: {list(range(5000))}}}", "(values [0, 1, 2, 3, ... 5,000 in all])"),
    ],
    ids=itertools.count(),
)
def test_laws(text, words):
    assert words in asked(yaml.safe_dump({"event": {"above": 9}} | yaml.safe_load(text)))


@pytest.mark.parametrize(
    ("quantities", "start"),
    [
        ("survival", "1 - P(S_k >= 9 or S_k <= -1 for some k <= 100), where"),
        ("[lower]", "P(S_k <= -1 for some k <= 100, before S_k >= 9), where"),
        ("[upper, lower]", "The first time that S_k >= 9 or S_k <= -1 for"),
        ("[upper, probability]", "P(S_k >= 9 or S_k <= -1 for"),
    ],
)
def test_a_walk_states_what_its_rows_give(quantities, start):
    walk = "command: boundary, statistic: sum, boundary: {upper: 9, lower: -1}"
    assert asked(f"{{{walk}, quantities: {quantities}}}").startswith(start)


def test_a_deep_law_is_shortened():
    law = {"type": "normal"}
    for _ in range(5):
        law = {"type": "mixture", "components": [law, {"type": "affine", "of": law, "shift": 1}]}
    question = question_of({"command": "tail", "distribution": law, "n": 2, "event": {"above": 9}})
    assert len(question) < 320 and question.endswith(")") and "mixture(...)" in question


def test_keys_in_words():
    keys = ["event.above", "let.q", "distribution.components.1.rate", "boundary.upper", "methods.oet.twist"]
    assert list(map(column_words, keys)) == ["threshold", "q", "rate of component 2", "upper boundary", "twist of oet"]

"""Small or repetitive specs that stand for a great deal of work are refused before that work is done."""

import json

import numpy as np
import pytest
import yaml

from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.load import load_plan

REST = "command: tail\nn: 10\nevent: {at_least: 2}\nseed: 1\n"


def doubled(depth, second="*a{}"):
    law = "&a0 {type: normal}"
    for level in range(depth):
        law = f"&a{level + 1} {{type: mixture, components: [{law}, {second.format(level)}]}}"
    return f"{REST}distribution: {law}\n"


def nested_sums(depth):
    law = "{type: discrete, values: [0, 1, 3]}"
    for _ in range(depth):
        law = f"{{type: sum, weights: {{from: 1, to: 100}}, of: {law}}}"
    return f"{REST}distribution: {law}\n"


def load(tmp_path, text, name="s.yaml"):
    (tmp_path / name).write_text(text)
    return load_plan(tmp_path / name, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (doubled(12), "Aliases expand past the limit"),
        (doubled(12, "{{type: affine, of: *a{}, shift: 1}}"), "Aliases expand past the limit"),
        (nested_sums(4), "limit of 50,000 laws"),
        # The bracket is never closed, so these messages show that the reading stopped early.
        (REST + "methods: [" + "oet, " * 1000, "line 5: methods: This list has more than the limit of 100 "),
        (
            REST + "distribution: {cov: [" + f"{[0] * 1500}, " * 3,
            "distribution.cov: The rows of this matrix have 1,500",
        ),
        (REST + "let: {" + "".join(f"a{j}: 1, " for j in range(2000)), "limit of 1,000 keys"),
        (REST + "let: {i: {from: 1, to: 10^6}, j: " + " + ".join(["i"] * 200) + "}", "let.j: .* limit of 200,000,000"),
    ],
    ids=["doubling", "doubling with shifts", "sums of sums", "methods", "matrix", "keys", "lists"],
)
def test_refusal(tmp_path, text, message):
    with pytest.raises(SpecError, match=message):
        load(tmp_path, text)


def test_json_and_python_meet_the_same_limits(tmp_path):
    base = yaml.safe_load(REST)
    law = {"type": "multivariate_normal", "mean": np.zeros(300), "cov": np.eye(300)}
    with pytest.raises(SpecError, match=r"distribution\.cov: The rows"):
        load_plan(base | {"distribution": law}, None)
    with pytest.raises(SpecError, match="line 1: methods: This list has more"):
        load(tmp_path, json.dumps(base | {"methods": ["oet"] * 101}), "s.json")
    with pytest.raises(SpecError, match="Aliases expand"):
        load_plan(yaml.safe_load(doubled(25)), None)


def test_plain_reuse_is_no_excess(tmp_path):
    claim = {"type": "exponential", "rate": 1}
    policy = {"type": "compound", "count": {"type": "poisson", "mean": 1}, "severity": claim}
    law = {"type": "sum", "terms": [claim] + [policy] * 200}
    for text in (yaml.safe_dump(yaml.safe_load(REST) | {"distribution": law}), doubled(4)):
        assert "*" in text and len(load(tmp_path, text).cases) == 1


def test_equal_components_of_a_mixture_are_one(tmp_path):
    law = "{type: mixture, components: [&a {type: normal}, 4, *a], weights: [0.5, 0.25, 0.25]}"
    (case,) = load(tmp_path, f"{REST}distribution: {law}").cases
    assert np.exp([log_weight for log_weight, _ in case.problem.limit.components()]) == pytest.approx([0.75, 0.25])


def test_json_keeps_numbers_beyond_a_double(tmp_path):
    text = json.dumps(yaml.safe_load(REST) | {"distribution": "normal", "known": [{"truth": "X"}]})
    assert load(tmp_path, text.replace('"X"', "1E-400"), "s.json").known[0].log10_truth == -400

import json
import re

import numpy as np
import pytest

from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.load import Overrides, load_plan

CLEAN = """\
command: tail
description: caf\u00e9
distribution:
  type: normal
  mean: -0.5
n: [10, 1000]
event: {at_least: 1.5}
samples: 1000000
seed: 1
"""
PLANE = "{type: multivariate_normal, mean: [0, 0], cov: [[1, 0], [0, 1]]}"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(content, command=None, name="s.yaml", **flags):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_plan(name, command, Overrides(**flags))

    return load


def spec(**keys):
    """A line a key: command, distribution, n and event, then the others."""
    lines = {
        "command": "tail",
        "distribution": "{type: exponential, rate: 1}",
        "n": 10,
        "event": "{at_least: 2}",
    } | keys
    return "".join(f"{key}: {value}\n" for key, value in lines.items() if value is not None)


def boundary(levels, **keys):
    return spec(command="boundary", event=None, boundary=levels, **keys)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.upper().replace("CAF\u00c9", "caf\u00e9").replace("AT_LEAST", "At-Least"),
        CLEAN.replace("1000000", "1e6").replace("1000", "1_000").replace("-0.5", "-.5").replace("[10", "[010"),
        CLEAN.replace("1.5", '"1.5"').replace("10, ", "10,").replace("-0.5", "\u22120.5"),
        CLEAN.replace("  type: normal", "  <<: {type: normal, mean: 3}"),
        "---\n" + CLEAN + "methods:\n---\n",
    ],
)
def test_as_people_save_it(load, content):
    plan = load(content)
    facts = [(c.n, c.budget.samples, c.problem.distribution.mean[0], c.problem.event.low[0]) for c in plan.cases]
    assert facts == [(10, 10**6, -0.5, 1.5), (1000, 10**6, -0.5, 1.5)]
    assert (plan.command, plan.name, plan.description) == ("tail", "s", "caf\u00e9")


@pytest.mark.parametrize("name", ["s.json", "s.yaml"])
def test_json_indented_with_tabs(load, name):
    resolved = load(CLEAN).resolved
    assert load(json.dumps(resolved, indent="\t"), name=name).resolved == resolved
    with pytest.raises(SpecError, match="line 2: n: Duplicate"):
        load('{"n": 1,\n"n": 2}', name=name)


def test_text_stays_text(load):
    plan = load(spec(name="010", description="no", methods="[{name: oet, label: 1e3}]", known="[{truth: 1e-400}]"))
    assert (plan.name, plan.description, plan.cases[0].methods[0][0]) == ("010", "no", "1e3")
    assert plan.known[0].log10_truth == -400


ALIAS_BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
FAULTS = [
    (spec(sampels=5), "s.yaml, line 5: sampels: Unknown key. Did you mean 'samples'?"),
    (spec() + "n: 3", "line 5: n: Duplicate key: it is given twice, first on line 3"),
    (spec(N=3), "n: Duplicate key"),
    (CLEAN.replace("mean: -0.5", "sd: -1"), "line 5: distribution.sd: "),
    (CLEAN.replace("  mean", "\tmean"), "line 5: This line is indented with a tab"),
    (CLEAN.replace("-0.5", "1,5"), "line 5: distribution.mean: '1,5' is ambiguous"),
    (spec(event="{at_least: 1,5}"), "line 4: event.at_least: A comma splits a number"),
    (spec(event="{at_least:2}"), "a colon and a space"),
    (spec(n="[1,000]"), "line 3: n: '1,000' is ambiguous"),
    (spec(n="[1,500, 2,500]"), "'1,500' is ambiguous"),
    (spec(n="[5, 2.5]"), "n.1: Expected a whole number"),
    (spec(n="1:30"), "n: Expected a number"),
    (spec(n=0), "n: 0 is out of range"),
    (spec(n="[5, 5]"), "listed twice"),
    (spec(n=None), "n: This key is missing"),
    (spec(n=".inf"), "only the `boundary` command"),
    (spec(n="{from: 1, to: 1e12}"), "limit of 1,000,000"),
    (spec(n="{from: 1, to: 1000}", seed="{from: 1, to: 1001}"), "limit of 1,000,000"),
    (spec(n="{from: 1, too: 5}"), "n.too: Unknown key. Did you mean 'to'?"),
    (spec(n="[1"), "not valid YAML"),
    (spec(command=None), "Add 'command: tail'"),
    (spec(at=1), "line 5: at: This key belongs to the `density` command"),
    (spec(name="../x"), "cannot name the result files"),
    (spec(name="'..\\x'"), "cannot name the result files"),
    (spec(precision=1), "0.01 or 1%"),
    (spec(distribution="{type: exponental}"), "distribution.type: Unknown distribution type 'exponental'. Did you"),
    (spec(distribution="{type: exponential, rate: 1, mean: 1}"), "not both"),
    (spec(distribution="{type: exponential, mean: 0}"), "distribution.mean: "),
    (spec(distribution="{type: exponential, rate: 1e-400}"), "range of a double"),
    (spec(distribution="{type: poisson}"), "distribution.mean: This key is missing"),
    (spec(distribution="{type: poisson, mean: [1, 2]}"), "use `sweep`"),
    (spec(distribution="{type: sum, of: {type: normal, mean: [1, 2], sd: [1, 2, 3]}}"), "of.sd: This list has 3"),
    (spec(distribution=f"{{type: mixture, components: [0, {PLANE}]}}"), "components.1: This law has dimension 2"),
    (spec(distribution="{type: independent, components: [{type: bernoulli, p: 2}]}"), "distribution.components.0.p: "),
    (spec(distribution="{type: empirical, file: nowhere.csv}"), "line 2: distribution.file: There is no file nowhere"),
    (spec(distribution=PLANE), "event.at_least: This has dimension 1, but the distribution has dimension 2"),
    (spec(distribution=PLANE, event="{where: x3 > 1}"), "has dimension 2"),
    (spec(event="{matrix: [[1, 1]], at_least: [2]}"), "event.matrix.0: This has dimension 2"),
    (spec(event="{at_least: 2, at_most: -2}"), "use any_of"),
    (spec(event="{above: 2, at_most: 2}"), "The set is empty"),
    (spec(event="{at_least: 2, where: x > 1}"), "cannot stand together"),
    (spec(event="{where: x + 1}"), "not a condition"),
    (
        spec(event="\n  any_of:\n    - at_least: 1\n    - at_most: m"),
        "line 7: event.any_of.1.at_most: Expected a number or a formula. Unknown name 'm'",
    ),
    (spec(event="{at_least: sqrt(5 - n)}"), "NaN at n = 10"),
    (spec(methods="[oett]"), "methods.0: Unknown method 'oett'. Did you mean 'oet'?"),
    (spec(methods="[{name: oet, twst: 1}]"), "Did you mean 'twist'?"),
    (spec(methods="[oet, {name: oet, twist: 0.1}]"), "`label` of its own"),
    (spec(methods="[cmc]"), "Methods that can apply: auto, naive, oet"),
    (spec(methods="[proposal]"), "methods.0.distribution: This key is missing"),
    (spec(baseline="oet"), "Unknown baseline 'oet'"),
    (spec(sweep="{distribution.rte: [1]}"), "line 5: sweep.distribution.rte: Unknown key. Did you mean 'rate'?"),
    (spec(sweep="{distribution.rate: [1, -1]}"), "line 5: sweep.distribution.rate: "),
    (spec(sweep="{name: [a, b]}"), "cannot be swept"),
    (spec(command="quantile", event=None, probability="1e-305"), "limit of 1e-300"),
    (boundary("{upper: [1, 2]}"), "line 4: boundary.upper: "),
    (boundary("{upper: max(1, 2 * t)}"), "boundary.upper: Inside {...}, a comma ends a value"),
    (boundary("{upper: 9^9^9^9}"), "overflows"),
    (boundary("{upper: 1, lower: 2}"), "boundary.lower: "),
    (spec(n="!!python/object/apply:int [3]"), "has no meaning"),
    (spec(n="&a [*a]"), "no finished anchor"),
    (spec(n="[" * 5000), "nesting"),
    (ALIAS_BOMB, "Aliases expand"),
    (spec() + "---\n" + spec(), "second document"),
    ("", "is empty"),
    ("a,b\n1,2", "A spec is a mapping"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message[-40:] for _, message in FAULTS])
def test_faults_name_their_place_and_remedy(load, content, message):
    with pytest.raises(SpecError, match=re.escape(message)):
        load(content)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"samples": "lots"}, "option --samples: samples: Expected a number"),
        ({"assignments": ("distribution.rate=-1",)}, "option --set distribution.rate: "),
        ({"assignments": ("n.x=1",)}, "option --set n.x: n is 10"),
        ({"assignments": ("n",)}, "dotted.key=VALUE"),
        ({"methods": ("oett",)}, "option --method: "),
        ({"methods": ("auto", "cmc")}, "option --method: "),
        ({"command": "density"}, "Use `raresim tail`"),
    ],
)
def test_faults_name_their_option(load, flags, message):
    with pytest.raises(SpecError, match=re.escape(message)):
        load(spec(), **flags)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_any_wrong_value_gives_a_plain_message(load):
    law = f"{{type: affine, matrix: [[1, 1], [0, 1]], shift: [0, 1], of: {PLANE}}}"
    event = "{any_of: [{at_least: [1, n]}, {cone: {vertex: [1, 1], generators: [[1, 0], [0, 1]]}}]}"
    keys = {"sweep": "{distribution.shift.0: {from: 1, to: 2}}", "known": "[{where: {n: 10}, truth: 0.1}]"}
    tree = load(spec(distribution=law, event=event, methods="[{name: naive, label: a}]", **keys)).resolved
    wrong = [None, True, -1, 0, np.nan, np.inf, 10**400, "", "x", [], [[]], [None], {}, {"file": 1}, {"from": 1}]
    refused = 0
    for node, key in list(places(tree)):
        right = node[key]
        for node[key] in wrong:
            try:
                load_plan(tree, None)
            except SpecError as error:
                assert not re.search("pydantic|Input should|Value error", str(error))
                refused += 1
        node[key] = right
    assert refused > 500

"""What a spec asks, in words that its author can check. It reads the spec as stored, so any result can be worded."""

import re
from collections.abc import Mapping
from typing import Any

from raresim_cli.report.numbers import in_full
from raresim_cli.report.words import column_words
from raresim_cli.spec.edits import Editor, parse_key
from raresim_cli.spec.errors import Fault, join_key
from raresim_cli.spec.events import SIGNS
from raresim_cli.spec.laws.building import law_types
from raresim_cli.spec.scalars import canonical
from raresim_cli.spec.solve import solved_key
from raresim_cli.spec.yaml_reader import TEXT_KEYS

_MOST_ENTRIES = 5
_LONGEST_TEXT = 70
_LONGEST_PART = 260
_DEEPEST = 4
"""Tuning: these four trade a question that fits a few lines against one that states everything."""
_SIGNS = {key: sign for sign, key in SIGNS.items()}
_UNNAMED_KEYS = ("of", "components", "terms")
_SIMPLE_CONDITION = re.compile(r"\s*(x|mean|sum)\s*([<>=!]=?)((?:(?!\b(?:x|x1|mean|sum)\b).)*)", re.IGNORECASE)
Tree = Mapping[str, Any]


class _Varied(str):
    """In place of a value that is swept or solved for: the words for its column."""


def question_of(spec: Tree, law_length: int = _LONGEST_PART) -> str:
    """Such as "P(mean of 100 steps >= 1.5); each step is exponential(rate 1)".

    Empty for a stored spec that was damaged: a result is worth more than its title.
    """
    try:
        return _question(spec, law_length)
    except (ValueError, LookupError, TypeError, AttributeError):
        return ""


def _question(spec: Tree, law_length: int) -> str:
    unknown = solved_key(dict(spec))
    spec = _with_varied(spec, [join_key(unknown)] if unknown else [])
    is_walk = spec.get("boundary") is not None
    asked = _crossing(spec) if is_walk else _about_the_total(spec)
    if spec["command"] == "check-efficiency":
        asked = f"Which samplers are efficient for {asked}"
    if unknown:
        asked = f"{_goal(spec, column_words(join_key(unknown)))}: {asked}"
    if spec.get("looks") is not None:
        subject = "each unit of time adds"
    else:
        subject = "X is" if _is_one_draw(spec) and not is_walk else "each step is"
    parts = [asked, f"{subject} {_short_law(spec.get('distribution'), law_length)}"]
    if isinstance(names := spec.get("let"), dict):
        stated = [f"{name} = {_value(node, 1)}" for name, node in names.items() if not isinstance(node, _Varied)]
        parts.append(_listed(stated, len(stated), 2 * _MOST_ENTRIES))
    if (cases := spec.get("cases")) is not None:
        source = cases.get("file") if isinstance(cases, dict) else None
        parts.append(f"for each case of {_value(source, 0) if isinstance(source, str) else 'a table'}")
    return "; ".join(filter(None, parts))


def one_bound(event: Any) -> tuple[str, str, Any] | None:
    """For a half-line: what is bounded (x, mean or sum), the key of such a bound, and its value."""
    if isinstance(event, dict) and len(event) == 1:
        [(key, bound)] = event.items()
        return ("x", key, bound) if key in _SIGNS else one_bound(bound) if key == "where" else None
    found = _SIMPLE_CONDITION.fullmatch(event) if isinstance(event, str) else None
    return (found[1].lower(), SIGNS[found[2]], found[3]) if found and found[2] in SIGNS else None


def total_words(spec: Tree) -> str:
    """Such as "mean of 100 steps"."""
    return _total(spec, _statistic(spec))


def _with_varied(spec: Tree, unknowns: list[str]) -> Tree:
    sweep = spec.get("sweep") or {}
    for dotted in [*sweep, *unknowns]:
        values = sweep.get(dotted)
        value = values[0] if isinstance(values, list) and len(values) == 1 else _Varied(column_words(dotted))
        try:
            spec = Editor().assign(spec, parse_key(dotted), value)
        except Fault:  # it lies within a value that is itself swept
            continue
    return spec


def _goal(spec: Tree, name: str) -> str:
    solve, listed = spec["solve"], spec.get("quantities")
    usual = spec["command"] if spec["command"] in ("density", "quantile", "expectation") else "probability"
    quantity = str(solve.get("quantity") or (listed[0] if isinstance(listed, list) else listed) or usual)
    quantity = f"chance of crossing the {quantity} boundary" if quantity in ("upper", "lower") else quantity
    place = f"Find the {name} in {_value(solve['between'], 1)}"
    return f"{place} at which the {quantity.replace('_', ' ')} is {_value(solve['target'], 0)}"


def _one(spec: Tree, key: str, several: str) -> str:
    """The value of a key that may make cases, or else the word for its column."""
    node = spec.get(key)
    node = node[0] if isinstance(node, list) and len(node) == 1 else node
    return several if node is None or isinstance(node, list | dict | _Varied) else _value(node, 0)


def _is_one_draw(spec: Tree) -> bool:
    return _one(spec, "n", "n") == "1"


def _statistic(spec: Tree) -> str:
    return canonical(spec.get("statistic") or "mean")


def _total(spec: Tree, statistic: str) -> str:
    if _is_one_draw(spec):
        return "X"
    n = _one(spec, "n", "n")
    steps = f"({n}) steps" if " " in n else f"{n} steps"
    return f"sum of {steps} / sqrt({n})" if statistic == "z" else f"{statistic} of {steps}"


def _about_the_total(spec: Tree) -> str:
    total = total_words(spec)
    the_total = total if total == "X" else f"the {total}"
    if spec["command"] == "density":
        return f"The density of {the_total} at {_one(spec, 'at', _points(spec['at']))}"
    if spec["command"] == "overshoot":
        power = "" if spec.get("power") in (None, 1) else f", to the power {_value(spec['power'], 1)}"
        return f"The excess of {the_total} over {_one(spec, 'threshold', _points(spec['threshold']))}{power}"
    if spec["command"] == "quantile":
        key = "probability" if spec.get("level") is None else "level"
        sides = {"upper": "exceeds", "lower": "falls below"}
        verb = "does not exceed" if key == "level" else sides.get(canonical(spec.get("side") or "upper"), "passes")
        chance = _one(spec, key, "")
        return f"The value that {the_total} {verb} with {f'probability {chance}' if chance else 'each probability'}"
    condition = "" if spec.get("event") is None else _condition(spec["event"], _DEEPEST)
    if spec["command"] == "expectation":
        asked = f"E[{'; '.join(filter(None, [_value(spec['payoff'], 0), condition]))}]"
    elif simple := _SIMPLE_CONDITION.fullmatch(condition):
        return f"P({total if simple[1] in 'xX' else _total(spec, simple[1].lower())} {simple[2]} {simple[3].strip()})"
    else:
        asked = f"P({_cut(condition, _LONGEST_PART)})"
    if total == "X" and not re.search(r"\bx\d+\b", asked):
        return re.sub(r"\b(x|mean|sum)\b", "X", asked)
    if re.search(r"\b(mean|sum)\b", asked) and not re.search(r"\bx\d*\b", asked):
        return f"{asked} for {_one(spec, 'n', 'n')} steps"
    symbol = "(x1, x2, ...)" if re.search(r"\bx\d+\b", asked) else "x"
    return f"{asked}, where {symbol} is {the_total}"


def _points(node: Any) -> str:
    return "each point" if isinstance(node, _Varied) else _value(node, 2)


def _condition(event: Any, depth: int) -> str:
    """In terms of x."""
    if not isinstance(event, dict):
        return "x in the event listed" if isinstance(event, _Varied) else _value(event, 0)
    event = {key: node for key, node in event.items() if node is not None}
    if "where" in event:
        return _condition(event["where"], depth)
    if isinstance(pieces := event.get("any_of"), list):
        shown = [_condition(piece, depth - 1) for piece in pieces[:_MOST_ENTRIES]] if depth else []
        return " or ".join(shown + [f"... {len(pieces):,} sets in all"] * (len(shown) < len(pieces)))
    if event.keys().isdisjoint(_SIGNS):
        return " ".join(f"x in {shape}({_value(node, 3).strip('{}')})" for shape, node in event.items())
    subject = f"{_value(event['matrix'], 2)} x" if "matrix" in event else "x"
    bounds = {sign: event[key] for key, sign in _SIGNS.items() if key in event}
    if subject == "x" and all(isinstance(bound, list) and None in bound for bound in bounds.values()):
        terms = [
            f"x{j} {sign} {_value(level, 0)}"
            for sign, bound in bounds.items()
            for j, level in enumerate(bound, 1)
            if level is not None
        ]
        return " and ".join(terms)
    text = " and ".join(f"{subject} {sign} {_value(bound, 1)}" for sign, bound in bounds.items())
    is_vector = any(isinstance(bound, list) and len(bound) > 1 for bound in bounds.values())
    return f"{text} in each coordinate" if is_vector else text


def _crossing(spec: Tree) -> str:
    walk = {"mean": "S_k / n", "sum": "S_k", "z": "S_k / sqrt(k)"}.get(_statistic(spec), "the statistic")
    sides = spec["boundary"] if isinstance(spec["boundary"], dict) else {}
    signs = {"upper": ">=", "lower": "<="}
    levels = {
        side: f"{walk} {sign} {_level(sides[side])}" for side, sign in signs.items() if sides.get(side) is not None
    }
    crossing, n = " or ".join(levels.values()) or f"{walk} crosses the boundary", _one(spec, "n", "n")
    if spec.get("looks") is not None:
        times, terms = f"at some look k in {_value(spec['looks'], 1)}", ["S_k is the sum up to time k"]
    else:
        times, terms = "for some k" + f" <= {n}" * ("inf" not in n.lower()), ["S_k is the sum of k steps"]
    if spec.get("floor") is not None:
        floor = _value(spec["floor"], 0)
        held = {"mean": f"held so that S_k / n >= {floor}"}.get(_statistic(spec), f"held at or above {floor}")
        terms[0] += f", {held}"
    if canonical(spec.get("monitoring") or "") == "polygonal":
        terms[0] += ", joined by straight lines"
    if re.search(r"\bt\b", crossing):
        terms.append("t = k / n")
    if re.search(r"\bn\b", " ".join([crossing, *terms])) and spec.get("looks") is not None:
        terms.append("n is the last look")
    elif re.search(r"\bn\b", " ".join([crossing, *terms])) and n != "n":
        times = f"for some k <= n = {n}"
    where = " and ".join(filter(None, [", ".join(terms[:-1]), terms[-1]]))
    return f"{_about_the_crossing(spec.get('quantities'), levels, crossing, times)}, where {where}"


def _about_the_crossing(quantities: Any, levels: dict[str, str], crossing: str, times: str) -> str:
    """The chance of crossing is stated only where a row gives it."""
    listed = quantities if isinstance(quantities, list) else [quantities or "probability"]
    asked = [canonical(str(name)) for name in listed]
    if "probability" in asked or asked == list(levels) == asked[:1]:
        return f"P({crossing} {times})"
    if asked == ["survival"]:
        return f"1 - P({crossing} {times})"
    if asked == ["stopping_time"]:
        return f"The mean time until {crossing} {times}"
    if len(asked) == 1 and asked[0] in levels:
        [other] = levels.keys() - asked
        return f"P({levels[asked[0]]} {times}, before {levels[other]})"
    return f"The first time that {crossing} {times}"


def _level(side: Any) -> str:
    if isinstance(side, dict) and "spend" in side:
        return f"the level that spends {_value(side['spend'], 0)}"
    if isinstance(side, list):
        side = ["no look" if level is None else level for level in side]
    return _value(side, 2)


def _short_law(node: Any, length: int) -> str:
    """To the greatest depth that fits."""
    for depth in range(_DEEPEST, 0, -1):
        if len(text := _law(node, depth)) <= length:
            break
    return _cut(text, length)


def _law(node: Any, depth: int) -> str:
    """As type(key value, ...), with the defaults that are numbers. Keys that only say "made of" are left out."""
    if isinstance(node, _Varied):
        return "as listed"
    if isinstance(node, str) and canonical(node) in law_types(canonical(node)):
        node = {"type": node}
    if not isinstance(node, dict):
        return _value(node, 0)
    kind = canonical(str(node["type"]))
    keys = {key: value for key, value in node.items() if key != "type" and value is not None}
    if kind == "scipy":
        kind = f"scipy.stats.{keys.pop('name')}"
    elif model := law_types(kind).get(kind):
        keys |= {
            key: info.default
            for key, info in model.model_fields.items()
            if isinstance(info.default, float) and info.default and key not in keys
        }
        keys = {"mean": 0} | keys if kind == "normal" else keys
    if not depth:
        return f"{kind}(...)"
    order = sorted(keys, key=lambda key: key not in _UNNAMED_KEYS)
    return f"{kind}({', '.join(_parameter(key, keys[key], depth) for key in order)})"


def _parameter(key: str, node: Any, depth: int) -> str:
    if isinstance(node, _Varied):
        return f"{key} varies"
    if isinstance(node, str) and key not in (*_UNNAMED_KEYS, *TEXT_KEYS, "per") and re.search("[a-df-z]", node):
        return f"{key} = {_value(node, 0)}"
    if key not in _UNNAMED_KEYS:
        return f"{key} {_value(node, depth, depth - 1)}"
    laws = node if isinstance(node, list) else [node]
    if len(laws) > 1 and laws.count(laws[0]) == len(laws):
        return f"{len(laws):,} of {_law(laws[0], depth - 1)}"
    return _listed([_law(law, depth - 1) for law in laws[:_MOST_ENTRIES]], len(laws))


def _value(node: Any, depth: int, law_depth: int = 0) -> str:
    if isinstance(node, list):
        entries = [_value(item, depth - 1, law_depth) for item in node[:_MOST_ENTRIES]] if depth > 0 else []
        return f"[{_listed(entries, len(node))}]"
    if not isinstance(node, dict):
        text = "any" if node is None else in_full(node) if isinstance(node, float) else " ".join(str(node).split())
        return _cut(text, _LONGEST_TEXT)
    if "type" in node:
        return _law(node, law_depth)
    if node.keys() >= {"from", "to"}:
        spacing = "".join(f", {key} {_value(node[key], 0)}" for key in ("step", "points") if node.get(key) is not None)
        return f"[{_value(node['from'], 0)} to {_value(node['to'], 0)}{spacing}]"
    entries = [f"{key} {_value(node[key], depth - 1, law_depth)}" for key in list(node)[:_MOST_ENTRIES] if depth > 0]
    return f"{{{_listed(entries, len(node))}}}"


def _listed(entries: list[str], count: int, most: int = _MOST_ENTRIES) -> str:
    return ", ".join(entries if min(len(entries), most) == count else [*entries[: most - 1], f"... {count:,} in all"])


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 3].rsplit(' ', 1)[0]} ..."

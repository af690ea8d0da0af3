"""YAML from parser events, without PyYAML's guesses at types, its silence on equal keys or its endless aliases."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice
from typing import Any

import yaml

from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault, Key, Under
from raresim_cli.spec.scalars import COMMA_REMEDY, canonical, parse_number
from raresim_cli.spec.sizes import ListGauge, check_keys

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
TEXT_KEYS = frozenset({"name", "label", "baseline", "description", "note", "file", "column", "sheet", "sha256"})
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "null", "seq", "map"))}
_MOST_EVENTS = 300_000
"""Tuning: how far the search for a fault's line reads, which is about a third of a second."""
_SPACES = str.maketrans("\u00a0\u202f\u2007", "   ", "\u200b")


def read_yaml(text: str, notes: list[str], key: str = "") -> Any:
    """The one document in the text, as the value of `key`. Plain scalars become numbers, None or text."""
    text = text if text.isascii() else text.translate(_SPACES)
    try:
        return _Reader(text, notes).document(key)
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(text, error) from None
    except (yaml.YAMLError, UnicodeError):
        control = re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]", text)
        line = text.count("\n", 0, control.start()) + 1 if control else None
        raise Fault("The text holds a control character. Remove it.", line=line) from None


def line_of(text: str, key: Key) -> int | None:
    """The line of a key, or of as much of it as the text holds. Only a fault pays for this second reading."""
    line = None
    events: Iterator[Any] = islice(iter(_LOADER(text.translate(_SPACES)).get_event, None), _MOST_EVENTS)
    with suppress(yaml.YAMLError, UnicodeError, StopIteration):
        node = next(event for event in events if isinstance(event, yaml.NodeEvent))
        for part in key:
            wanted = canonical(str(part))
            place, node = next((place, child) for name, place, child in _children(node, events) if name == wanted)
            line = _line(place)
    return line


def _children(node: Any, events: Iterator[Any]) -> Iterator[tuple[str, Any, Any]]:
    """For each entry of the node that has just started: its key or position, where it stands, and its first event."""
    for position in count() if isinstance(node, yaml.CollectionStartEvent) else ():
        place = child = next(events, None)
        if not isinstance(place, yaml.NodeEvent):
            return
        if isinstance(node, yaml.MappingStartEvent):
            child = next(events, None)
            yield canonical(str(getattr(place, "value", ""))), place, child
        else:
            yield str(position), place, child
        depth = int(isinstance(child, yaml.CollectionStartEvent))
        while depth and (event := next(events, None)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)


def _syntax_fault(text: str, error: yaml.MarkedYAMLError) -> Fault:
    marks = [mark for mark in (error.problem_mark, error.context_mark) if mark]
    lines = text.split("\n")
    index = min(marks[0].line, len(lines) - 1) if marks else 0
    if re.match(r"[ -]*\t", lines[index]):
        return Fault("This line is indented with a tab, which YAML forbids. Indent with spaces.", line=index + 1)
    remedy = "Check the indentation, brackets and quotes, and put a space after each colon."
    if re.search(r"[:{,]\s*[<>]=?[\s:\d]", lines[index]):
        remedy = "Write a bound as {at_least: 1.5}, or with above, at_most or below; or as in 'event: mean >= 1.5'."
    elif re.search("escape|hexdecimal", str(error.problem)):
        remedy = "Write a Windows path with / or in single quotes."
    elif re.search(r"^\s*(//|/\*|```)", text, re.MULTILINE):
        remedy = "Remove any ``` fence, and start comments with #."
    context = f" {error.context} from line {marks[-1].line + 1}" if error.context and marks else ""
    return Fault(f"This is not valid YAML: {error.problem}{context}. {remedy}", line=index + 1)


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _fault(event: Any, message: str, *key: str) -> Fault:
    return Fault(message, *key, line=_line(event))


class _Reader:
    def __init__(self, text: str, notes: list[str]) -> None:
        self.notes = notes
        self.events: Iterator[Any] = iter(_LOADER(text).get_event, None)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = self.aliased = 0
        self.top = ""
        """The key of the top level that is being read."""

    def document(self, key: str) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                value = self.value(event, key, 0)
                if found is not None and value is not None:
                    raise _fault(event, "A second document starts here. Keep one spec in a file.")
                found = found if value is None else value
        return found

    def value(self, event: Any, key: str, depth: int) -> Any:
        if type(event) is yaml.AliasEvent:
            return self.alias(event)
        if event.tag not in _PLAIN_TAGS:
            raise _fault(event, f"The tag {event.tag} has no meaning in a spec. Remove it, or quote the text.")
        before = self.values
        self.values += 1
        if self.values > limits.VALUES:
            raise _fault(event, f"The spec passes the limit of {limits.VALUES:,} values. Use {{file, column}}.")
        if type(event) is yaml.ScalarEvent:
            value = self.scalar(event, key)
        elif depth >= limits.NESTING:
            raise _fault(event, f"The nesting is deeper than the limit of {limits.NESTING}. Flatten it.")
        elif type(event) is yaml.MappingStartEvent:
            value = self.mapping(depth + 1)
        else:
            value = self.sequence(event, key, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - before
        return value

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise _fault(event, f"The alias *{event.anchor} has no finished anchor before it. Define &{event.anchor}.")
        value, size = self.anchors[event.anchor]
        self.values += size
        self.aliased += size
        if self.aliased > limits.ALIASED_VALUES:
            raise _fault(event, f"Aliases expand past the limit of {limits.ALIASED_VALUES:,} values. Use fewer.")
        return value

    def scalar(self, event: Any, key: str) -> Any:
        text = event.value
        if event.style:
            return text
        number = None if key in TEXT_KEYS else parse_number(text)
        if number is not None:
            return number
        if text in _NULLS:
            return None
        if len(text) > 1 and text[0] in "\u201c\u201e\u2018" and text[-1] in "\u201d\u201c\u2019":
            return text[1:-1]  # a word processor's quotes
        return text

    def sequence(self, start: Any, key: str, depth: int) -> list[Any]:
        items: list[Any] = []
        commas, gauge = _Commas(), ListGauge(key, self.top)
        for event in self.events:
            if type(event) is yaml.SequenceEndEvent:
                break
            try:
                items.append(self.value(event, key, depth))
            except Fault:
                with Under(len(items)):
                    raise
            if excess := gauge.excess(items[-1], len(items)):
                raise _fault(start, excess)
            if start.flow_style:
                commas.see(event, type(items[-1]) in (int, float))
        commas.judge(self.notes)
        return items

    def mapping(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self.events:
            if type(event) is yaml.MappingEndEvent:
                break
            if type(event) is not yaml.ScalarEvent:
                raise _fault(event, "A key must be a word. Check the brackets and colons here.")
            key = event.value
            if key in lines:
                raise _fault(event, f"Duplicate key: it is given twice, first on line {lines[key]}. Keep one.", key)
            lines[key] = _line(event)
            check_keys(len(lines))
            self.top = key.lower() if depth == 1 else self.top
            with Under(key):
                value = self.value(next(self.events), key.rpartition(".")[2].lower(), depth)
            if value is None and key.count(")") > key.count("("):
                raise _fault(
                    event, "Inside {...}, a comma ends a value. Put the formula in quotes.", *list(entries)[-1:]
                )
            if value is None and key[:1].isdigit():
                raise _fault(event, f"A comma splits a number before '{key}'. {COMMA_REMEDY}", *list(entries)[-1:])
            if key != "<<":
                entries[key] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise _fault(event, "<< merges mappings only. Point it at one.")
                merged = source | merged
        return merged | entries


class _Commas:
    """Tells `[50,100]`, a list, from `[1,000]` and `[1,5, 2,5]`, where commas stand inside numbers."""

    def __init__(self) -> None:
        self.previous: Any = None
        self.tight: list[tuple[Any, Any]] = []
        self.spaced = False

    def see(self, event: Any, is_number: bool) -> None:
        previous, self.previous = self.previous, event if is_number and type(event) is yaml.ScalarEvent else None
        if previous is None or self.previous is None or previous.end_mark.line != event.start_mark.line:
            return
        if event.start_mark.column - previous.end_mark.column > 1:
            self.spaced = True
        elif event.value[0].isdigit() and previous.value[-1].isdigit():
            self.tight.append((previous, event))

    def judge(self, notes: list[str]) -> None:
        for left, right in self.tight:
            one_number = not ("." in left.value and "." in right.value) and "e" not in left.value.lower()
            if one_number and (self.spaced or (right.value[0] == "0" and right.value[1:2].isdigit())):
                raise _fault(left, f"'{left.value},{right.value}' is ambiguous: one number or two? {COMMA_REMEDY}")
        if len(self.tight) == 1 and not self.spaced:
            left, right = self.tight[0]
            if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", pair := f"{left.value},{right.value}"):
                notes.append(f"Line {_line(left)}: '{pair}' was read as two numbers.")

"""Cases too many to build one by one: the product of a table's rows and of lists of numbers, read as it is needed."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from raresim_cli.estimators.rows.array_problems import Placed, Questions, gathered, questions_of
from raresim_cli.estimators.rows.together import METHODS
from raresim_cli.model.laws.law import Law
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.case_arrays import ARRAY_KEYS, POINT_KEYS, questions_at
from raresim_cli.spec.case_table import CaseTable, names_used
from raresim_cli.spec.combination import Combination
from raresim_cli.spec.edits import Editor
from raresim_cli.spec.errors import Fault, Key, join_key, suggestion, together
from raresim_cli.spec.fields import Scope
from raresim_cli.spec.goals import goal_cases
from raresim_cli.spec.methods import entries, labels_of
from raresim_cli.spec.plan import CASES_AT_ONCE, BadCase, Case, Cases, Chunk, Group

_BUILT_AT_ONCE = 1024
"""Tuning: where each case has a law of its own. It trades memory against idle workers at the end of a chunk."""
_BUILT_FIRST = 64
"""Tuning: in the first chunk. They are enough work to start the other workers, and to read the next chunk behind."""
_ENTRIES_AT_ONCE = 2**21
"""Tuning: cases times terms in one chunk. It bounds the memory."""
_PROBED_ROWS = 24
"""Tuning: if so many rows from all over a table fail, the fault is taken to be the spec's."""
_OF_THE_SPEC = ("Unknown", "Expected a number or", "Expected one number", "Syntax", "Expected a mapping", "shadow")
"""Words of the faults that no value in a row could mend."""


class Axis(NamedTuple):
    """A key with several values."""

    dotted: str
    key: Key
    values: list[Any]


def cases_of(combination: Combination, combinations: int) -> Iterator[Case]:
    if combination.tree.get("solve") is None:
        return combination.cases(combinations)
    return goal_cases(combination, combinations)


@dataclass
class Grid(Cases):
    """A slot is a row of the table, if there is one, and a value on each axis. The last axis varies fastest."""

    base: Combination
    table: CaseTable | None
    axes: Sequence[Axis]
    examples: Sequence[Case] = ()
    seeds: Mapping[int, int] | None = None
    _asked: Questions | None = None
    """The example's question, where slots can be read as arrays."""
    _has_one_law: bool = False
    _is_together: bool = False
    """Whether their methods take arrays too. If not, the arrays only show that the slots are valid."""
    _arrays: list[Array] = field(init=False)

    def __post_init__(self) -> None:
        self._arrays = [np.fromiter(axis.values, object, len(axis.values)) for axis in self.axes]

    @property
    def _sizes(self) -> list[int]:
        return [self.table.count if self.table else 1, *map(len, self._arrays)]

    def __len__(self) -> int:
        return math.prod(self._sizes)

    def reseeded(self, seeds: Mapping[int, int]) -> "Grid":
        return replace(self, seeds=seeds)

    def _seeded(self, case: Case) -> Case:
        return case if self.seeds is None else replace(case, seed=self.seeds[case.seed])

    def probe(self) -> None:
        """Checks the spec's shape on the first slot that is valid. Raises a Fault that is not due to the values."""
        faults = self.table.faults if self.table else {}
        sound = np.setdiff1d(np.arange(self._sizes[0]), list(faults), assume_unique=True)
        first = None
        for row in sound[:: 1 + len(sound) // _PROBED_ROWS].tolist():
            slot = row * (len(self) // self._sizes[0])
            try:
                self.examples = list(cases_of(self._combination(slot, self.base.outer), 1))
            except Fault as fault:
                first = first or fault
            else:
                return self._try_arrays(slot)
        if first and not all(map(self._is_due_to_values, first.all)):
            raise together(map(self._with_columns, first.all))

    def _with_columns(self, fault: Fault) -> Fault:
        """Formulas take the columns for names of `let`, and know only those that the spec spells rightly."""
        given = re.search(r"`let` gives(?= the name '(\w+)')", str(fault))
        if self.table and given and given[1] in self.table.names:
            return Fault(str(fault).replace(given[0], "The table of cases gives"), *fault.key)
        if not (self.table and (unknown := re.search(r"Unknown name '(\w+)'", str(fault)))):
            return fault
        remedy = suggestion(unknown[1], self.table.headings)
        return Fault(f"{unknown[0]}: neither `let` nor a column of the cases gives it. {remedy}", *fault.key)

    def _is_due_to_values(self, fault: Fault) -> bool:
        node: Any = self.base.tree
        for part in fault.key:
            is_there = part in node if isinstance(node, dict) else isinstance(node, list) and part in range(len(node))
            node = node[part] if is_there else None
        is_formula = isinstance(node, str) and bool(names_used(node) & self._varying)
        return is_formula and not any(start in str(fault) for start in _OF_THE_SPEC)

    @property
    def _varying(self) -> set[str]:
        """The names that differ from slot to slot."""
        names = {*(self.table.names if self.table else ()), *(axis.dotted for axis in self.axes)}
        tree = self.base.tree
        formulas = {**(tree["let"] if isinstance(tree.get("let"), dict) else {}), "n": tree.get("n")}
        while more := {name for name, node in formulas.items() if names_used(node) & names} - names:
            names |= more
        return names

    def _try_arrays(self, slot: int) -> None:
        """They are used only if they give the very question that the example asks."""
        case, tree = self.examples[0], self.base.tree
        rest = {key: node for key, node in tree.items() if key not in (*ARRAY_KEYS, "sweep")}
        is_plain = len(self.examples) == 1 and not case.goal and self.base.command == case.problem.command
        if not is_plain or names_used(rest) & self._varying or self._may_refuse_some(case):
            return
        self._has_one_law, names = self._shares_its_law(slot), {method.name for _, method in case.methods}
        for _, asked in questions_of({0: case.problem}):
            # Without a closed form, a method other than auto may refuse some points, such as on a heavy side.
            self._asked = asked if asked.steps or (self._has_one_law and names == {"auto"}) else None
            if not (self._asked and _are_alike(asked, self._questions(np.array([slot])))):
                self._asked = None
        self._is_together = self._asked is not None and names <= set(METHODS)

    def _may_refuse_some(self, case: Case) -> bool:
        """Whether a sampler that takes this case may not take others: for an option, such as a twist, or for atoms."""
        samplers = [method for _, method in case.methods if method.name not in METHODS]
        listed = entries(self.base.tree.get("methods"))
        has_options = any(isinstance(entry, dict) and entry.keys() - {"name", "label"} for entry in listed)
        takes_all = all(method.takes_every_tail for method in samplers) and case.problem.command != "density"
        return bool(samplers) and (has_options or not takes_all)

    def _shares_its_law(self, slot: int) -> bool:
        """Whether all slots have the law of this one. One draw of a clipped law may be asked as one of another."""
        law, names = self._combination(slot, self.base.outer).law_at(self.examples[0].n)
        is_swept = any(axis.key[0] in ("distribution", "let") for axis in self.axes)
        return not (is_swept or names & self._varying or (isinstance(law, Law) and law.before_limits))

    def is_read_as_arrays(self) -> bool:
        """Whether all slots are, which also shows them to be valid."""
        return self._asked is not None and all(self._questions(slots) for slots in self._runs(as_arrays=True))

    def _settings(self, slot: int) -> tuple[int, dict[str, Any]]:
        row, *places = map(int, np.unravel_index(slot, self._sizes))
        values = {axis.dotted: axis.values[place] for axis, place in zip(self.axes, places, strict=True)}
        return row, (self.table.cells_at(row) if self.table else {}) | self.base.settings | values

    def _combination(self, slot: int, outer: Scope) -> Combination:
        (row, settings), tree = self._settings(slot), self.base.tree
        for axis in self.axes:
            tree = Editor().assign(tree, axis.key, settings[axis.dotted])
        given = self.table.values_at(row) if self.table else {}
        if "n" in given:
            tree = tree | {"n": float(given.pop("n"))}
        return Combination(tree, self.base.command, settings, outer, given)

    def _built(self, outer: Scope, slot: int) -> Sequence[Case | BadCase]:
        row, settings = self._settings(slot)
        if not (message := self.table and self.table.faults.get(row)):
            try:
                return [self._seeded(case) for case in cases_of(self._combination(slot, outer), 1)]
            except Fault as fault:
                message = ": ".join(filter(None, [join_key(fault.key), str(fault)]))
        stated = {key: value for key in ("n", "seed") if type(value := self.base.tree.get(key)) is int}
        place = f"{self.table.place(row)}: " if self.table else ""
        return [BadCase(stated | settings, labels_of(self.base.tree.get("methods") or "auto"), place + message)]

    def one_by_one(self) -> Iterator[Case | BadCase]:
        for slots in self._runs(as_arrays=False):
            outer = self.base.outer.scratch()
            yield from (case for slot in slots.tolist() for case in self._built(outer, slot))

    def _runs(self, as_arrays: bool) -> Iterator[Array]:
        """Where cases are built, the first run is short, so that the other workers need not wait for it."""
        terms = self._asked.terms if self._asked else 1
        most = min(CASES_AT_ONCE, 1 + _ENTRIES_AT_ONCE // terms) if as_arrays else _BUILT_AT_ONCE
        start, size = 0, most if as_arrays else min(most, _BUILT_FIRST)
        while start < len(self):
            yield np.arange(start, min(start + size, len(self)))
            start, size = start + size, most

    def chunks(self) -> Iterator[Chunk]:
        is_faulty = np.zeros(self._sizes[0], bool)
        is_faulty[list(self.table.faults if self.table else ())] = True
        for slots in self._runs(as_arrays=self._is_together):
            sound = slots[~is_faulty[np.unravel_index(slots, self._sizes)[0]]]
            pieces = [piece for alike in self._by_lengths(sound) for piece in self._pieces(alike)]
            is_left = np.ones(len(slots), bool)
            for read, _ in pieces:
                is_left[read - slots[0]] = False
            build = partial(self._built, self.base.outer.scratch())
            groups = [self._group(*placed) for placed in gathered(pieces)]
            yield Chunk(len(slots), groups, {slot: build(slot) for slot in slots[is_left].tolist()}, build)

    def _by_lengths(self, slots: Array) -> list[Array]:
        """The slots that arrays may serve, by the lengths of their lists. Beside another, a list of one is a slip."""
        if not (self._is_together and len(slots)):
            return []
        if not (self.table and self.table.lists):
            return [slots]
        rows = np.unravel_index(slots, self._sizes)[0]
        lengths = np.array([lists.lengths(rows) for lists in self.table.lists.values()])
        order = np.lexsort(lengths)
        order = order[(lengths[:, order] > 1).all(axis=0)]
        ends = np.flatnonzero(np.diff(lengths[:, order]).any(axis=0)) + 1
        return np.split(slots[order], ends) if len(order) else []

    def _pieces(self, slots: Array) -> list[Placed]:
        """By halving, down to the slots that cannot be read. How a slot is read thus depends on no other."""
        if questions := self._questions(slots):
            is_read = np.isfinite(questions.x.sum(axis=1))
            return [(slots[is_read], questions.take(is_read))] if is_read.any() else []
        halves = np.array_split(slots, 2) if len(slots) > 1 else []
        return [piece for half in halves for piece in self._pieces(half)]

    def _questions(self, slots: Array) -> Questions | None:
        assert self._asked is not None
        (rows, *places), tree, columns = np.unravel_index(slots, self._sizes), self.base.tree, {}
        if self.table:
            columns = {name: column[rows, None] for name, column in self.table.numbers.items()}
            columns |= {name: lists.stacked(rows) for name, lists in self.table.lists.items()}
        for number, (axis, values, place) in enumerate(zip(self.axes, self._arrays, places, strict=True)):
            columns[name := f"values_on_axis_{number}"] = values[place, None].astype(float)
            tree = Editor().assign(tree, axis.key, name)
        return questions_at(tree, self._asked, self.base.outer, columns, self._has_one_law)

    def _group(self, slots: Array, questions: Questions) -> Group:
        (rows, *places), case = np.unravel_index(slots, self._sizes), self._seeded(self.examples[0])
        cells = {"seed": case.seed} | case.swept
        cells |= {name: column[rows] for name, column in (self.table.shown if self.table else {}).items()}
        cells |= {axis.dotted: each[place] for axis, each, place in zip(self.axes, self._arrays, places, strict=True)}
        cells["n"] = questions.n.astype(np.int64)
        if point := POINT_KEYS.get(questions.kind.command):
            cells[point] = questions.x[:, 0]
        return Group(slots, questions, cells, case.methods, case.budget, case.max_seconds)


def _are_alike(built: Questions, read: Questions | None) -> bool:
    if read is None or read.x.shape != built.x.shape:
        return False
    facts = [np.hstack([each.x[0], each.n, *(each.steps.moments if each.steps else ())]) for each in (built, read)]
    return np.allclose(facts[0], facts[1], rtol=1e-9, atol=0)

"""What the names in a spec stand for, and a memory of what was built from them."""

import math
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.expression import Expression
from raresim_cli.spec import limits
from raresim_cli.spec.arithmetic import Scalar, Value, bound, is_condition, rounded, typed, value_of
from raresim_cli.spec.data.files import DataFiles
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.formula import RESERVED, names_in, parse_formula
from raresim_cli.spec.scalars import as_number, is_numeral, refuse_separators

Made = TypeVar("Made")


@dataclass
class Tally:
    """What the reading of one case has used so far."""

    names: set[str] = field(default_factory=set)
    laws: int = 0
    list_work: int = 0


class _Memory(NamedTuple):
    """Keys start with the id of a node, which its entry holds so that the id stays unique."""

    names: MutableMapping[tuple[Any, ...], tuple[str, ...]]
    """The names that the making of each node read."""
    made: MutableMapping[tuple[Any, ...], tuple[Any, ...]]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Memory, ({}, {})  # ids mean nothing in another process


@dataclass
class Scope:
    """What validators need to know beyond the value in hand. Its variants share one memory and one tally."""

    data: DataFiles
    names: Mapping[str, Value] = field(default_factory=dict)
    """What holds for a whole case: `let`, and n once it is known."""
    sources: Mapping[str, frozenset[str]] = field(default_factory=dict)
    """For a name of `let`, all those from which it follows."""
    local: Mapping[str, Value] = field(default_factory=dict)
    """What a law binds for the laws inside it, as `for` does."""
    term: int | slice | None = None
    """Inside the `of` of a sum: which entries of list-valued parameters are wanted."""
    lengths: list[int] = field(default_factory=list)
    """The lengths of the list-valued parameters met so far in that `of`."""
    batch: frozenset[str] = frozenset()
    """The names that have many values at once. Each is a column, shape (count, 1), so it broadcasts against lists."""
    tally: Tally = field(default_factory=Tally)
    _memory: _Memory = field(default_factory=lambda: _Memory({}, {}))
    _local_memory: _Memory = field(default_factory=lambda: _Memory({}, {}))

    @property
    def n(self) -> float:
        return rounded(self.names["n"]) if "n" in self.names else math.nan  # type: ignore[arg-type]

    def changed(self, **changes: Any) -> "Scope":
        """As `dataclasses.replace`, which would be a tenth of the time that a case takes to read."""
        scope = object.__new__(Scope)
        scope.__dict__ = self.__dict__ | changes
        return scope

    def afresh(self) -> "Scope":
        """With a tally of its own, for another case or another thread."""
        return self.changed(tally=Tally(), lengths=[])

    def scratch(self) -> "Scope":
        """Afresh, and what it builds is forgotten with it."""
        return self.afresh().changed(_memory=_Memory(ChainMap({}, self._memory.names), ChainMap({}, self._memory.made)))

    def check_name(self, name: str) -> None:
        """Raises a Fault, under the name, unless it is free to be given a meaning here."""
        if not re.fullmatch(r"[^\W\d]\w*", name):
            raise Fault("A name is made of letters, digits and _, and starts with a letter. Choose another.", name)
        if name in RESERVED or name == "n":
            meaning = "the number of steps" if name == "n" else "part of the formula language"
            raise Fault(f"The name '{name}' would shadow {meaning}. Names ignore case. Choose another.", name)
        if name in self.names or name in self.local or name in self.sources:
            owner = "a law around this one" if name in self.local else "`let`"
            raise Fault(f"The name '{name}' would shadow the one that {owner} gives. Rename one of them.", name)

    def bind(self, values: Mapping[str, Value]) -> "Scope":
        """With further names, which `check_name` has passed. What is built from them is forgotten with the scope."""
        return self.changed(local={**self.local, **values}, _local_memory=_Memory({}, {}))

    def once(self, make: Callable[[], Made], node: Any, *variant: Any) -> Made:
        """What `make` gives for this very node of the tree: made again only if a name that it read has changed."""
        key, tally = (id(node), *variant), self.tally
        for memory in (self._local_memory, self._memory):
            names = memory.names.get(key)
            if names is not None and (found := memory.made.get((key, names, self._state(names)))):
                tally.names.update(names)
                tally.laws += found[1]
                return found[0]
        outer, laws, lists = tally.names, tally.laws, len(self.lengths)
        tally.names = set()
        try:
            made = make()
        finally:
            names = tuple(name for name in tally.names if name in self.names or name in self.local)
            tally.names = outer
            outer.update(names)
        if len(self.lengths) == lists and not names:  # the usual case, without the work of the next
            self._memory.names[key], self._memory.made[key, (), ()] = (), (made, tally.laws - laws, node)
        elif len(self.lengths) == lists:  # otherwise it differs from term to term
            is_local = any(name in self.local or name in self.batch for name in names)
            memory = self._local_memory if is_local else self._memory
            memory.names[key] = names
            memory.made[key, names, self._state(names)] = made, tally.laws - laws, node, self._values(names)
        return made

    def _values(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self.local[name] if name in self.local else self.names.get(name) for name in names}

    def _state(self, names: tuple[str, ...]) -> tuple[Any, ...]:
        if not names:
            return ()
        return tuple((id(value),) if isinstance(value, np.ndarray) else value for value in self._values(names).values())

    def spend(self, work: int) -> None:
        self.tally.list_work += work
        if self.tally.list_work > limits.LIST_WORK:
            raise Fault(
                f"The ranges, and the formulas over lists, take more than the limit of {limits.LIST_WORK:,} "
                "operations. Shorten the lists."
            )

    def _read(self, text: str, variables: Iterable[str]) -> tuple[Expression, dict[str, Value]]:
        """The formula, and the values of its names other than the variables."""
        variables = tuple(variables)
        refuse_separators(text.strip())
        with Under():
            formula = parse_formula(text, dict.fromkeys((*variables, *self.local, *self.sources, *self.names)))
        for name in formula.names.difference(variables, self.local, self.names):
            raise Fault(f"'{name}' changes with n, `sweep` or `solve`, and this value must be known before they do.")
        for name in formula.names.intersection(variables) - {"n"}:
            if name in self.names or name in self.local or name in self.sources:
                owner = "A law around this one" if name in self.local else "`let`"
                raise Fault(f"{owner} gives the name '{name}', which would shadow this formula's own. Rename it.")
        values = self._values(sorted(formula.names.difference(variables)))
        self.tally.names.update(values, *(self.sources.get(name, ()) for name in values))
        return formula, values

    def formula(self, text: str, variables: Iterable[str]) -> Expression:
        """A formula in these variables alone: every other name is replaced by its number."""
        formula, values = self._read(text, variables)
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                raise Fault(f"'{name}' is a list, and this formula takes numbers. In a sum, name its entries by `for`.")
        try:
            return bound(formula, values)  # type: ignore[arg-type]
        except ModelError as error:
            raise _undefined(str(error), values) from None

    def value(self, node: Any) -> Value:
        """What a number or a formula stands for: a number, possibly infinite, or an array if it names one."""
        if not isinstance(node, str) or is_numeral(node.strip()):
            return typed(as_number(node))
        try:
            formula, values = self._read(node, ())
        except Fault as fault:
            if str(fault).startswith(("Unknown name", "Syntax error")):
                raise Fault(f"Expected a number or a formula. {fault}") from None
            raise
        if is_condition(formula):
            raise Fault(f"{shown(node)} is a condition, not a number. To count it as 1 or 0, write 1 * ({node[:30]}).")
        lists = [(name, value) for name, value in values.items() if isinstance(value, np.ndarray)]
        if len({entries.shape for _, entries in lists if not (self.batch and entries.ndim == 2)}) > 1:
            sizes = " and ".join(f"{name} has {entries.size:,}" for name, entries in lists)
            raise Fault(f"The lists in a formula must have the same length, but {sizes} entries.")
        if lists and formula.operands and not self.batch:
            self.spend(formula.size * lists[0][1].size)
        try:
            result = value_of(formula, values)
        except ModelError as error:
            raise _undefined(str(error), values) from None
        if _is_infinite(result) and not ("inf" in node.lower() or any(map(_is_infinite, values.values()))):
            raise _undefined("The formula overflows or divides by zero", values)
        return result

    def scalar(self, node: Any) -> Scalar:
        value = self.value(node)
        if isinstance(value, np.ndarray):
            raise Fault(f"Expected one number, but {shown(node)} is a list of {value.size:,}.")
        return value

    def number(self, node: Any) -> int | float:
        """One number, possibly infinite. A whole number is an int."""
        if not isinstance(node, str) or is_numeral(node.strip()):
            return as_number(node)
        return plain_number(self.scalar(node))

    def listed(self, node: Any) -> Any:
        """The list that the node names, if it is a formula over lists. Any other node comes back as it is."""
        if isinstance(node, str) and np.ndarray in map(type, self._values(names_in(node)).values()):
            return self.once(lambda: np.asarray(self.value(node), float).tolist(), node, "listed")
        return node


def plain_number(value: Scalar) -> int | float:
    number = rounded(value)
    if value and not number:
        raise Fault("The value is outside the range of a double, 1e-308 to 1e308. Rescale the problem.")
    return int(value) if isinstance(value, Fraction) and value.denominator == 1 and abs(value) < 2**63 else number


def _is_infinite(value: Value) -> bool:
    return bool(np.isinf(value).any()) if isinstance(value, np.ndarray) else math.isinf(rounded(value))


def _undefined(cause: str, values: Mapping[str, Value]) -> Fault:
    places = [
        f"an entry of {name}" if isinstance(value, np.ndarray) else f"{name} = {rounded(value):g}"
        for name, value in values.items()
    ]
    return Fault(f"{cause}{' at ' * bool(places)}{', '.join(places[:8])}. Change it, or the numbers that it names.")

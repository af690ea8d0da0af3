"""The limits on the size of a spec's parts, tested while it is read, so that a refusal never waits for the rest."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault, Key

_LONGEST = {
    "methods": limits.METHODS,
    "any_of": limits.UNION_PARTS,
    "components": limits.LAWS,
    **dict.fromkeys(("n", "seed", "samples", "nu"), limits.CASES),
}
_LISTS = (list, tuple, range)


def check_keys(count: int) -> None:
    if count > limits.KEYS:
        raise Fault(f"This mapping has more than the limit of {limits.KEYS:,} keys. Use lists, or a data file.")


class ListGauge:
    """Watches one list grow. `key` is the key that it stands under, and `top` that of the top level."""

    def __init__(self, key: str, top: str) -> None:
        self.swept = top in ("sweep", "cases")  # the list then holds a key's values, not its entries
        self.longest = limits.VALUES if self.swept else _LONGEST.get(key, limits.VALUES)
        self.long_rows = 0

    def excess(self, item: Any, length: int) -> str | None:
        """What limit the list passes, now that this item has brought it to this length."""
        if length > self.longest:
            return f"This list has more than the limit of {self.longest:,} entries. Shorten it, or split the spec."
        if isinstance(item, _LISTS) and len(item) > limits.DIMENSION and not self.swept:
            self.long_rows += 1
            if self.long_rows > 1:
                return (
                    f"The rows of this matrix have {len(item):,} entries, past the limit of {limits.DIMENSION} on a "
                    "dimension. Use fewer coordinates or states."
                )
        return None

    def check(self, items: Sequence[Any], flat: bool) -> None:
        """For a list that is there already. A `flat` one holds no lists."""
        for item in [None] if flat else items:
            if excess := self.excess(item, len(items)):
                raise Fault(excess)


class RepeatGauge:
    """Watches for parts that occur again: YAML's aliases, or one Python object in several places."""

    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}
        self.multiplies: dict[int, bool] = {}
        self.repeated = self.multiplying = 0
        self.outermost: Key | None = None
        """Where the repeat that is being read began."""

    def see(self, node: Any, path: Key) -> None:
        if id(node) not in self.seen:
            self.seen[id(node)] = node  # holding it keeps its id unique
            return
        if self.outermost is not None and path[: len(self.outermost)] == self.outermost:
            self.repeated += 1
        else:
            self.outermost = path
        if self.repeated > limits.REPEATED_PARTS:
            raise Fault(f"Aliases expand past the limit of {limits.REPEATED_PARTS:,} lists and mappings. Use fewer.")
        if isinstance(node, Mapping):
            if id(node) not in self.multiplies:
                self.multiplies[id(node)] = _repeats_a_mapping(node)
            self.multiplying += self.multiplies[id(node)]
            if self.multiplying > limits.MULTIPLYING_PARTS:
                raise Fault(
                    f"Aliases expand past the limit of {limits.MULTIPLYING_PARTS} repeats of parts that are themselves "
                    "made of repeats. Give a law once, with its whole weight or with `copies`."
                )


def _repeats_a_mapping(node: Any) -> bool:
    met: set[int] = set()
    for mapping in _mappings(node, 0):
        if id(mapping) in met:
            return True
        met.add(id(mapping))
    return False


def _mappings(node: Any, depth: int) -> Iterator[Any]:
    if isinstance(node, Mapping):
        yield node
    if isinstance(node, Mapping | list | tuple) and depth < limits.NESTING:
        for item in node.values() if isinstance(node, Mapping) else node:
            yield from _mappings(item, depth + 1)

"""The `let` of a spec: names for numbers and lists, which may follow from each other and from n."""

from collections.abc import Collection, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

from raresim_cli.spec.arithmetic import Value
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.fields import any_array
from raresim_cli.spec.formula import names_in
from raresim_cli.spec.scope import Scope


def define(scope: Scope, node: Any, given: Mapping[str, Value], withheld: Collection[str] = ()) -> Scope:
    """The scope of a case: the `given` names, and those of `let`.

    It leaves out the `withheld` names, n unless it is given, and all that follow from those.
    """
    names, unknown = dict(given), {"n", *withheld}.difference(given)
    if node is None:
        return scope.changed(names=names, sources={})
    with Under("let"):
        sources = scope.once(lambda: _sources(node), node, "let")
        outer = scope.changed(names=given, sources={})
        inner = scope.afresh().changed(names=names, sources=sources)  # defining a name is no use of another
        for name, reads in sources.items():
            outer.check_name(name)
            if name not in unknown and reads.isdisjoint(unknown):
                with Under(name):
                    names[name] = inner.once(partial(_value, node[name], inner), node[name], "value")
    return inner.changed(tally=scope.tally)


def _value(node: Any, scope: Scope) -> Value:
    return any_array(node, scope, finite=False) if isinstance(node, list | dict) else scope.value(node)


def _sources(node: Any) -> dict[str, frozenset[str]]:
    """The names, each after those that it reads, and with all those from which it follows."""
    if not isinstance(node, dict):
        raise Fault(f"Expected names and their values, such as {{q: 0.004}}, but found {shown(node)}.")
    reads = {name: names_under(value) for name, value in node.items()}
    sources: dict[str, frozenset[str]] = {}
    sorter = TopologicalSorter({name: sorted(read & node.keys()) for name, read in reads.items()})
    try:
        for name in sorter.static_order():
            sources[name] = frozenset(reads[name]).union(*(sources.get(read, ()) for read in reads[name]))
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise Fault(f"The names form a cycle: {' needs '.join(cycle)}. Give one of them a number.", cycle[0]) from None
    return sources


def names_under(node: Any) -> set[str]:
    """The names that the formulas of a number, a list or a range read."""
    if isinstance(node, dict):
        node = [node.get(key) for key in ("from", "to", "step", "points")]
    if isinstance(node, list):
        return set().union(*(names_under(item) for item in node if isinstance(item, str | list | dict)))
    return names_in(node) if isinstance(node, str) else set()

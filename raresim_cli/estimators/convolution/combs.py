"""The steps at which a sum's law may have evenly spaced teeth, which a filter on its transform would smooth away."""

import math
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.convolution.blueprint import Blueprint, Clipped, Leaf, Points, Sum, Terminal, children
from raresim_cli.model.numerics.lattice import common_span

_NARROW = 0.1
"""Margin: a comb hides only among 100 terms or more. With a spread of this share of their size, they fill its gaps."""
_FINEST = 1e-300
"""Margin: stands for the step of values that have none in common."""


def comb_steps(node: Blueprint) -> set[float]:
    """Those of lattices; and, where chance decides how many are drawn, the sizes of narrow terms and their gaps."""
    if isinstance(node, Clipped):
        return {step for step in (abs(node.low), abs(node.high), node.high - node.low) if step < math.inf}
    if isinstance(node, Terminal):
        return {0.0 if isinstance(node, Points) and len(node.values) == 1 else lattice_step(node)}
    steps = set().union(*map(comb_steps, children(node)))
    if isinstance(node, Sum):
        return steps
    sizes = sorted(centre for centre, spread in map(_bulk, children(node)) if spread <= _NARROW * abs(centre))
    return steps | set(map(abs, sizes)) | set(np.diff(sizes).tolist())


@lru_cache(maxsize=64)
def lattice_step(leaf: Terminal) -> float:
    """0 for a term with a density."""
    if isinstance(leaf, Points):
        return common_span(leaf.values) or _FINEST
    return abs(leaf.scale) if isinstance(leaf, Leaf) and leaf.formula.whole else 0.0


def _bulk(node: Blueprint) -> tuple[float, float]:
    """The centre and the spread. A part that is itself drawn by chance has steps of its own, and counts as 0."""
    match node:
        case Leaf(formula, scale):
            return scale * formula.centre, abs(scale) * formula.spread
        case Points(values, logs):
            centre = float(values[logs.argmax()])
            return centre, float(np.exp(logs) @ np.abs(values - centre))
        case Sum(terms):
            parts = [(copies, *_bulk(term)) for term, copies in terms]
            return sum(n * centre for n, centre, _ in parts), math.hypot(*(n**0.5 * spread for n, _, spread in parts))
    return 0.0, 0.0

"""Deciding ties between atoms and thresholds, so that rounding cannot."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from raresim_cli.model.arrays import EPS, Array
from raresim_cli.model.distributions.base import Distribution
from raresim_cli.model.distributions.lattice import Lattice
from raresim_cli.model.events import AnyOf, Event, Polyhedron, Region

_TIE = 256 * EPS


def lattice_position(lattice: Lattice, x: float) -> float:
    """(x - offset) / span, as a whole number if it is one but for rounding."""
    position = (x - lattice.offset) / lattice.span
    slack = 8 * EPS * (abs(x) + abs(lattice.offset)) / lattice.span
    return float(round(position)) if abs(position - round(position)) <= min(slack, 0.25) else position


def tie_tolerance(law: Distribution, x: float) -> float:
    """How far rounding can move an atom of the scalar law that lies at x."""
    atoms = law.atoms()
    if atoms is None:
        return 0.0
    sizes, (least, greatest) = [abs(x)], atoms[1].support
    if least < 0 < greatest:  # terms of both signs can cancel, and leave their rounding behind
        bounded = math.isfinite(greatest - least)
        sizes.append(max(-least, greatest) if bounded else math.sqrt(atoms[1].hessian(np.zeros(1))[0, 0]))
    return max(_TIE * max(sizes), 1e-300)


def tie_slack(x: Array, floors: Array | float = 0.0) -> Array:
    """`tie_tolerance` at many points, from its values at 0."""
    return np.maximum(_TIE * np.abs(x), floors)


def _may_tie(law: Distribution, x: float) -> bool:
    atoms = law.atoms()
    if atoms is None:
        return False
    tolerance, (least, greatest), lattice = tie_tolerance(law, x), atoms[1].support, atoms[1].lattice
    if not least - tolerance <= x <= greatest + tolerance:
        return False
    return lattice is None or abs(float(snap(lattice, np.array(x))) - x) <= tolerance


def tie_shift(law: Distribution, level: float) -> float:
    """How far `cut` may have moved a threshold through the continuous part of the law, to bring it to this level."""
    tolerance = tie_tolerance(law, level)
    moved = law.lattice is None and (_may_tie(law, level - tolerance) or _may_tie(law, level + tolerance))
    return tolerance if moved else 0.0


def uncut(law: Distribution, level: float) -> float:
    """The atom from which `cut` moved a threshold to this level, where that can be told; otherwise the level."""
    atoms = law.atoms()
    if not math.isfinite(level) or atoms is None or atoms[1].lattice is None or not tie_shift(law, level):
        return level
    return float(snap(atoms[1].lattice, np.array(level)))


def cut(law: Distribution, x: float, tie_is_above: bool) -> float:
    """A level that no atom is near, with the same atoms above it as x has."""
    if not math.isfinite(x):
        return x
    lattice = law.lattice
    if lattice is None or lattice.span == 0:
        tolerance = tie_tolerance(law, x) if _may_tie(law, x) else 0.0
        return x - tolerance if tie_is_above else x + tolerance
    position = lattice_position(lattice, x)
    first_above = math.ceil(position) if tie_is_above else math.floor(position) + 1
    return lattice.offset + (first_above - 0.5) * lattice.span


def untie(event: Event, law: Distribution) -> Event:
    """The same event under `law`: a flat face is moved clear of the atoms, and a formula forgives their rounding."""
    if isinstance(event, AnyOf):
        return AnyOf(tuple(untie(part, law) for part in event.parts))
    if isinstance(event, Region):
        floors = np.array([tie_tolerance(law.linear(axis[None, :]), 0.0) for axis in np.eye(law.dim)])
        return replace(event, slack=partial(tie_slack, floors=floors)) if floors.any() else event
    if not isinstance(event, Polyhedron):
        return event
    low, high = event.low.astype(float), event.high.astype(float)
    for j, row in enumerate(event.matrix):
        along = law.linear(row[None, :])
        low[j] = cut(along, low[j], not event.open_low[j])
        high[j] = cut(along, high[j], bool(event.open_high[j]))
    return replace(event, low=low, high=high)


def onto_edges(event: Event, law: Distribution) -> Event:
    """The same event, with each face that only rounding puts beyond the support moved onto its edge."""
    if not isinstance(event, Polyhedron):
        return event
    low, high = event.low.astype(float), event.high.astype(float)
    for j, row in enumerate(event.matrix):
        if low[j] > (top := law.extent(row)) and _tied(law.linear(row[None, :]), low[j], top):
            low[j], high[j] = top, top if high[j] == low[j] else high[j]
        if high[j] < (bottom := -law.extent(-row)) and _tied(law.linear(row[None, :]), high[j], bottom):
            low[j], high[j] = bottom if high[j] == low[j] else low[j], bottom
    return replace(event, low=low, high=high)


def _tied(law: Distribution, x: float, edge: float) -> bool:
    if not math.isfinite(x):
        return False
    if law.lattice is None or law.lattice.span == 0:
        return abs(x - edge) <= tie_tolerance(law, x)
    return lattice_position(law.lattice, x) == lattice_position(law.lattice, edge)


def snap(lattice: Lattice, x: Array) -> Array:
    """The nearest lattice points, free of the rounding that a long sum gathers."""
    if lattice.span == 0:
        return np.full(x.shape, lattice.offset)
    points = lattice.offset + np.rint((x - lattice.offset) / lattice.span) * lattice.span
    return np.where(np.abs(points) < 8 * EPS * abs(lattice.offset), 0.0, points)

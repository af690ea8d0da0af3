"""Moving the faces of a set clear of a law's atoms."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import cut, lattice_position, tie_slack, tie_width
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.sets.events import AnyOf, Event, Polyhedron, Region


def untie(event: Event, law: Law | Cgf) -> Event:
    """The same event under `law`: a flat face is moved clear of the atoms, and a formula forgives their rounding."""
    if isinstance(event, AnyOf):
        return AnyOf(tuple(untie(part, law) for part in event.parts))
    if isinstance(event, Region):
        floors = np.array([tie_width(affine(law, axis[None, :]), 0.0) for axis in np.eye(law.dim)])
        return replace(event, slack=partial(tie_slack, floors=floors)) if floors.any() else event
    if not isinstance(event, Polyhedron):
        return event
    low, high = event.low.astype(float), event.high.astype(float)
    for j, row in enumerate(event.matrix):
        along = affine(law, row[None, :])
        low[j] = cut(along, low[j], not event.open_low[j])
        high[j] = cut(along, high[j], bool(event.open_high[j]))
    return replace(event, low=low, high=high)


def onto_edges(event: Event, law: Law | Cgf) -> Event:
    """The same event, with each face that only rounding puts beyond the support moved onto its edge."""
    if not isinstance(event, Polyhedron):
        return event
    low, high = event.low.astype(float), event.high.astype(float)
    for j, row in enumerate(event.matrix):
        if low[j] > (top := law.extent(row)) and _tied(affine(law, row[None, :]), low[j], top):
            low[j], high[j] = top, top if high[j] == low[j] else high[j]
        if high[j] < (bottom := -law.extent(-row)) and _tied(affine(law, row[None, :]), high[j], bottom):
            low[j], high[j] = bottom if high[j] == low[j] else low[j], bottom
    return replace(event, low=low, high=high)


def _tied(law: Law | Cgf, x: float, edge: float) -> bool:
    if not math.isfinite(x):
        return False
    if law.lattice is None or law.lattice.span == 0:
        return abs(x - edge) <= tie_width(law, x)
    return lattice_position(law.lattice, x) == lattice_position(law.lattice, edge)

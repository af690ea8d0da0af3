"""Deciding ties between atoms and thresholds, so that rounding cannot.

Atoms, lattices and ends of support are placed by exact arithmetic (`numerics/decimals.py`). Samples and transforms are
not, so a threshold that ties with an atom is moved clear of it: to midway on a lattice, and else by the `tie_width`.
"""

import math

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.laws.variable import Variable
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice

_TIE = 256 * EPS
"""Margin: over the rounding of a sum of draws, relative to the sum of their sizes."""
_MOST_OF_RESOLUTION = 1e-8
"""Tuning: remote atoms that cancel widen a tie to at most this share of the law's finest detail."""
_LEAST_WIDTH = 1e-300
"""Margin: over the subnormal numbers, so that a tie at 0 has a width."""


def lattice_position(lattice: Lattice, x: float) -> float:
    """(x - offset) / span, as a whole number if it is one but for rounding."""
    position = (x - lattice.offset) / lattice.span
    # A few roundings of each operand, but never so much that a point midway could be taken for a lattice point.
    slack = 8 * EPS * (abs(x) + abs(lattice.offset)) / lattice.span
    # Margin: never as far as halfway to the next point.
    return float(round(position)) if abs(position - round(position)) <= min(slack, 0.25) else position


def lattice_positions(offset: float, span: Array | float, x: Array) -> Array:
    """The same for many points."""
    position = (x - offset) / span
    nearest, slack = np.rint(position), 8 * EPS * (np.abs(x) + abs(offset)) / span
    return np.where(np.abs(position - nearest) <= np.minimum(slack, 0.25), nearest, position)


def possible_atoms(law: Variable) -> Variable | None:
    """Where the atoms can lie. A law that can only be sampled may have some anywhere."""
    if not isinstance(law, Cgf):
        return law
    atoms = law.atoms()
    return atoms and atoms[1]


def spread_of(law: Variable) -> float:
    """The standard deviation of a scalar law; 1 where it is not known."""
    return math.sqrt(law.hessian(np.zeros(1))[0, 0]) if isinstance(law, Cgf) else 1.0


def tie_width(law: Variable, x: float) -> float:
    """How far rounding can move an atom of the scalar law that lies at x."""
    return 0.0 if possible_atoms(law) is None else float(tie_widths(law, np.array(x), np.array(1.0)))


def tie_widths(step: Variable, x: Array, steps: Array) -> Array:
    """The `tie_width` at each x for a sum of so many `steps` of a scalar law that may have atoms.

    The terms of a sum x have sizes that add to |x| + 2 c, where c is the lesser of the totals of the positive and of
    the negative ones. So a remote atom on one side widens nothing.
    """
    relative = np.maximum(_TIE * np.abs(np.where(np.isfinite(x), x, 0.0)), _LEAST_WIDTH)
    if not (cancelled := step.cancellation):
        return relative
    width = _TIE * (cancelled if cancelled < math.inf else spread_of(possible_atoms(step) or step))
    if isinstance(step, Cgf):
        width = min(width, _MOST_OF_RESOLUTION * step.resolution(np.zeros(1)))
    return np.maximum(relative, steps * width)


def tie_slack(x: Array, floors: Array | float = 0.0) -> Array:
    """`tie_width` at many points, from its values at 0."""
    return np.maximum(_TIE * np.abs(x), floors)


def _may_tie(law: Variable, x: float) -> bool:
    if (atoms := possible_atoms(law)) is None:
        return False
    width, (least, greatest), lattice = tie_width(law, x), atoms.support, atoms.lattice
    if not least - width <= x <= greatest + width:
        return False
    return lattice is None or abs(float(snap(lattice, np.array(x))) - x) <= width


def tie_shift(law: Variable, level: float) -> float:
    """How far `cut` may have moved a threshold through the continuous part of the law, to bring it to this level."""
    width = tie_width(law, level)
    moved = law.lattice is None and (_may_tie(law, level - width) or _may_tie(law, level + width))
    return width if moved else 0.0


def uncut(law: Variable, level: float) -> float:
    """The atom from which `cut` moved a threshold to this level, where that can be told; otherwise the level."""
    atoms = law.atoms()
    if not math.isfinite(level) or atoms is None or atoms[1].lattice is None or not tie_shift(law, level):
        return level
    return float(snap(atoms[1].lattice, np.array(level)))


def cut(law: Variable, x: float, tie_is_above: bool) -> float:
    """A level that no atom is near, with the same atoms above it as x has."""
    if not math.isfinite(x):
        return x
    lattice = law.lattice
    if lattice is None or lattice.span == 0:
        width = tie_width(law, x) if _may_tie(law, x) else 0.0
        return x - width if tie_is_above else x + width
    position = lattice_position(lattice, x)
    first_above = math.ceil(position) if tie_is_above else math.floor(position) + 1
    return lattice.offset + (first_above - 0.5) * lattice.span


def snap(lattice: Lattice, x: Array) -> Array:
    """The nearest lattice points, free of the rounding that a long sum gathers."""
    if lattice.span == 0:
        return np.full(x.shape, lattice.offset)
    return lattice.points(np.rint((x - lattice.offset) / lattice.span))

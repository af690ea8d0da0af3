"""Evenly spaced nodes on the vertical line: what their spacing costs, and the transform's values on them.

By Poisson's summation formula, the trapezoid rule with step 2 pi / T gives, in place of the answer A(x),

    the sum over all whole j of exp(j T theta) A(x + j T)

(Abate and Whitt, "The Fourier-series method for inverting transforms of probability distributions", 1992). The terms
with j != 0 are the aliasing error. Chernoff's bound at the twist theta + s, with s of the sign of j, gives

    exp(j T theta) A(x + j T) <= |theta + s| f(theta + s) exp(-|j s| T),

where f is the integrand on the real axis. That is proved for tails and overshoots, and an estimate for densities.
"""

import math
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosures
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint

DEPTH = 38.0
"""Derived: exp(-38) < EPS / 4, so what lies this far below the peak is bounded and not summed."""
_SHIFTS = np.array([0.02, 0.2, 0.7, 2, 4, 6, 9, 14, 40])
"""Tuning: the s that are tried, in widths of the peak. Any s gives a bound; for a normal peak 9 is best."""
_FEW_SHIFTS = np.array([1.5, 5.0])
"""Tuning: for a costly law on a line that serves many thresholds, which is known to be tame within its reach."""
_TOWARD_POLE, _TOWARD_LIMIT = np.array([0.9]), np.array([0.5, 0.8, 0.97])
"""Tuning: further s, as shares of the way to the kernel's pole and to the end of the cgf's domain."""
_IMAGES = 15.0
"""Margin: over the 2 pi of the integral's normalisation, times the geometric sum over j."""
_SLACK = 5.0
"""Tuning: a grid serves another threshold while the log of its aliasing error rises by no more than this."""
_COSTLY_TWIST, _FIRST_SHIFTS = 40.0, 3
"""Tuning: a law that is tabulated for each twist tries so many shifts, and further ones only while they help."""
_CHUNK_WORK = 2e6
"""Tuning: the work between two checkpoints. A table's fast sum wants long runs of nodes."""


def _chernoff_terms(line: Line, axis: int) -> list[tuple[Array, Array]]:
    """For each sign: some |s|, and the log of |theta + s| f(theta + s) over f(theta) times the peak's width."""
    unit = np.eye(line.law.dim)[axis]
    width, theta = 1 / math.sqrt(line.hessian[axis, axis]), line.theta[axis]

    def rise_at(sign: float, shifts: Array) -> Array:
        offset = sign * shifts[:, None] * unit
        with np.errstate(all="ignore"):
            cgf = line.remembered(offset.tobytes(), lambda: line.law.cgf(line.theta + offset))
            rise = line.centred(offset, cgf) + line.log_kernel_ratio(offset) + np.log1p((abs(theta) + shifts) / width)
        return np.where(np.isfinite(rise), np.maximum(rise, 0.0), np.inf)

    def one_side(sign: float) -> tuple[Array, Array]:
        room, shares = math.inf, _TOWARD_LIMIT
        if sign < 0 and line.kernel.poles[axis]:
            room, shares = theta, _TOWARD_POLE
        elif line.law.dim == 1:
            room = sign * (line.law.domain[sign > 0] - theta)
        shifts = width * (_FEW_SHIFTS if line.reach and line.law.lone_cost >= _COSTLY_TWIST else _SHIFTS)
        if shares[0] * room < shifts[-1]:
            shifts = np.append(shifts[shifts < shares[0] * room], room * shares)
        rises = np.full(len(shifts), np.inf)
        first = _FIRST_SHIFTS if line.law.lone_cost >= _COSTLY_TWIST else len(shifts)
        rises[:first] = rise_at(sign, shifts[:first])
        for j in range(first, len(shifts)):
            periods = (DEPTH + rises[j - 2 : j]) / shifts[j - 2 : j]
            if periods[1] > periods[0]:  # the period is quasi-convex in the shift, so no further one is better
                break
            rises[j] = rise_at(sign, shifts[j : j + 1])[0]
        return shifts, rises

    return [one_side(1.0), one_side(-1.0)]


class Aliasing:
    """The bound on the aliasing error along one axis, in the units of `Line.enclose`.

    Moving the threshold by u raises f(theta + s) / f(theta) by at most exp(|s u|), as a period shorter by |u| would.
    """

    def __init__(self, line: Line, axis: int = 0) -> None:
        self._sides = [(shifts, rise + shifts * line.reach) for shifts, rise in _chernoff_terms(line, axis)]

    def error(self, period: float) -> float:
        return _IMAGES * sum(math.exp(min(np.min(rise - shifts * period), 0.0)) for shifts, rise in self._sides)

    def period(self, depth: float = DEPTH) -> float:
        """The least T at which the nearest image on each side lies `depth` below the peak."""
        with np.errstate(divide="ignore"):
            period = max(float(np.min((depth + rise) / shifts)) for shifts, rise in self._sides)
        if not math.isfinite(period):
            raise NumericalFailure(
                "the saddle point lies on the edge of the transform's domain, as on a heavy-tailed side"
            )
        return period

    def allows(self, period: float, depth: float = DEPTH) -> bool:
        return period >= self.period(depth - _SLACK)


def cgf_along(law: TransformLaw, theta: Array, t: Array) -> Array:
    """A scalar law's cgf at theta + i t."""
    values = np.empty(len(t), complex)
    size = max(1, int(_CHUNK_WORK / law.run_cost))
    for first in range(0, len(t), size):
        checkpoint()
        with np.errstate(divide="ignore"):
            values[first : first + size] = law.cgf(theta + 1j * t[first : first + size, None])
    return values


@dataclass(frozen=True)
class KnownPart:
    """A part of a law, exp(log_mass) times `law`, that a rule leaves out since its `share` of the answer is known."""

    log_mass: float
    law: TransformLaw
    share: Enclosures


class Grid:
    """The nodes t = 0, step, 2 step, ... of one contour. The transform is evaluated once, for every threshold."""

    def __init__(self, period: float) -> None:
        self.period, self.step = period, 2 * math.pi / period
        self._cgfs: dict[TransformLaw, Array] = {}
        self._runs: dict[tuple[TransformLaw, int, int], Array] = {}

    @staticmethod
    def of(line: Line, depth: float = DEPTH) -> "tuple[Grid, float]":
        """The contour's grid, renewed if it is too coarse for this line's vertex, and its aliasing error."""
        aliasing = Aliasing(line)
        grids: dict[float, Grid] = line.remembered("grids", dict)
        if depth not in grids or not (line.first or aliasing.allows(grids[depth].period, depth)):
            grids[depth] = Grid((Aliasing(line.first) if line.first else aliasing).period(depth))
        return grids[depth], aliasing.error(grids[depth].period)

    def offsets(self, first: int, stop: int) -> Array:
        return 1j * self.step * np.arange(first, stop)[:, None]

    def terms(
        self, line: Line, first: int, stop: int, kernel: Array, known: KnownPart | None = None
    ) -> tuple[Array, Array, float]:
        """The complex terms of the sum without their kernel and with it, and a bound on the latter's rounding.

        `kernel` is relative to its value at theta. Each node but 0 also stands for its mirror image.
        """
        offset = self.offsets(first, stop)
        weight = np.where(np.arange(first, stop) == 0, 1.0, 2.0) * self.step / line.axes[0, 0]
        with np.errstate(divide="ignore"):
            log_weight = np.log(weight * np.abs(kernel))
        log_whole = line.centred(offset, self._cgf(line, line.law, first, stop))
        characteristic, rounding = np.exp(log_whole), line.rounding(offset, log_whole, log_weight)
        if known is not None:
            log_known = line.centred(offset, known.log_mass + self._cgf(line, known.law, first, stop))
            characteristic -= np.exp(log_known)
            rounding += line.rounding(offset, log_known, log_weight)
        characteristic *= weight
        return characteristic, characteristic * kernel, rounding

    def _cgf(self, line: Line, law: TransformLaw, first: int, stop: int) -> Array:
        if line.reach:  # a table's fast sum rounds by where its run starts and ends, which no other row may decide
            if (law, first, stop) not in self._runs:
                self._runs[law, first, stop] = cgf_along(law, line.theta, self.step * np.arange(first, stop))
            return self._runs[law, first, stop]
        values = self._cgfs.get(law, np.empty(0, complex))
        if len(values) < stop:
            fresh = cgf_along(law, line.theta, self.step * np.arange(len(values), stop))
            values = self._cgfs[law] = np.append(values, fresh)
        return values[first:stop]

"""The law of one factor as parts to add up: lists of atoms, and smooth coordinates to integrate along."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.clipping import source_of
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.numerics.logs import log_sum_exp

_LADDER = np.concatenate([np.arange(0, 8, 0.125), np.arange(8.0, 231.0)])
"""Tuning: where a range may end, in the coordinate. The last is 1e100 spreads out, where a cube is still finite."""
_FARTHEST = 230.0
"""Tuning: the same limit, on the log of the distance from an end of the support."""
_DEEPEST = 1e13
"""Margin: a log density below minus this has two digits left after the point."""
_LOG_BEYOND_LADDER = math.log(100.0)
"""Margin: over the mass past the last rung, in densities there. It covers a tail index down to 0.01."""
_MOST_ATOMS = 2**17
"""Tuning: of one factor, on either side of its median."""
_PILOT = 511
"""Tuning: the fixed sample that says where the bulk is. It moves the nodes, and not the integral."""


def pilot_of(law: Law) -> Array:
    return law.sample(np.random.Generator(np.random.SFC64(0)), _PILOT)


class Atoms(NamedTuple):
    values: Array
    """Shape (count, dim)."""
    masses: Bounded
    log_left_out: float = -math.inf


@dataclass(frozen=True, eq=False)
class Axis:
    """A density in the coordinate u. The value's `unbounded` form is centre + spread sinh(u)."""

    log_density: LogFunction
    formula_error: LogFunction | None
    low: float
    high: float
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    @quiet
    def of(cls, law: Law) -> "Axis":
        source = source_of(with_transform(law))
        axis = cls(source.log_function, source.formula_error, *law.support)
        # Derived: a normal law has these quantiles one standard deviation apart.
        lower, centre, upper = np.quantile(axis._unbounded(pilot_of(law)), [0.16, 0.5, 0.84]).tolist()
        if not 0 < upper - lower < math.inf:
            raise NumericalFailure("a factor's density is too narrow, or too steep at an end, to be integrated")
        return replace(axis, centre=centre, spread=(upper - lower) / 2)

    def _unbounded(self, x: Array) -> Array:
        """x itself, the log of its distance from the one end of the support, or its logit between two."""
        if self.low == -math.inf and self.high == math.inf:
            return x
        ends = [(sign, end) for sign, end in ((1, self.low), (-1, self.high)) if math.isfinite(end)]
        return sum((sign * np.log(sign * (x - end)).clip(-_FARTHEST, _FARTHEST) for sign, end in ends), np.zeros(()))

    @quiet
    def coordinate(self, x: Array) -> Array:
        return np.arcsinh((self._unbounded(x) - self.centre) / self.spread)

    @quiet
    def at(self, u: Array) -> tuple[Array, Bounded]:
        """The values, and the density of u. Near an end that is not 0, its error is that of the rounded value."""
        v, low, high = self.centre + self.spread * np.sinh(u), self.low, self.high
        if math.isfinite(high - low):
            x = np.where(v < 0, low + (high - low) * expit(v), high - (high - low) * expit(-v))
            slope = (x - low) * (high - x) / (high - low)
        elif math.isfinite(low) or math.isfinite(high):
            x = low + np.exp(v) if math.isfinite(low) else high - np.exp(-v)
            slope = np.minimum(x - low, high - x)
        else:
            x, slope = v, np.full(v.shape, self.spread)
        error = 4 * EPS * (4 + np.abs(x) / slope * (v is not x) + abs(self.centre) / self.spread)
        error = error if self.formula_error is None else error + self.formula_error(x)
        logs = evaluate(self.log_density, x) + np.log(slope * np.cosh(u) * (1.0 if v is x else self.spread))
        is_inside = (x > low) & (x < high) & (v is x or np.abs(v - self.centre) < _FARTHEST)
        return x, Bounded(np.ones(u.shape), np.where(is_inside, error, 0.0), np.where(is_inside, logs, -np.inf))

    @cached_property
    def ladders(self) -> dict[int, tuple[Array, Array]]:
        """For each side: rungs from the centre outward, and a bound on the log mass beyond each, if the tail falls."""
        found = {}
        for sign in (-1, 1):
            rungs = sign * _LADDER
            if math.isfinite(self.low) or math.isfinite(self.high):  # end on the last value that can be told from it
                end = self.high if sign > 0 else self.low
                nearest = (
                    self._unbounded(np.array(end - sign * 4 * EPS * abs(end))) if 0 < abs(end) < math.inf else None
                )
                span = 0.999 * _FARTHEST  # Margin: inside the limit, whatever the rounding
                span = span if nearest is None else min(abs(float(nearest) - self.centre), span)
                last = math.asinh(span / self.spread)
                rungs = sign * np.append(_LADDER[last > _LADDER], last)
            logs = self.at(rungs)[1].log_scale
            sound = max(2, 1 + int(np.flatnonzero(logs > -_DEEPEST).max(initial=0)))
            rungs, logs = rungs[:sound], logs[:sound]
            with np.errstate(all="ignore"):
                steps = np.abs(np.diff(rungs))
                rest = np.fmin(np.log(2 * steps[-1] / (logs[-2] - logs[-1])), _LOG_BEYOND_LADDER)
            masses = np.append(np.maximum(logs[:-1], logs[1:]) + np.log(steps), logs[-1] + rest)
            found[sign] = rungs, np.logaddexp.accumulate(masses[::-1])[::-1]
        return found


def parts_of(law: Law, log_weight: float = 0.0) -> list[tuple[float, Law | Axis]]:
    """Discrete laws that `atoms_of` can list, and axes, with their log weights. Raises NumericalFailure."""
    if isinstance(law, Discrete) or (law.dim == 1 and law.has_density and law.lattice is not None):
        return [(log_weight, law)]
    if len(components := law.components()) > 1:
        return [part for own, component in components for part in parts_of(component, log_weight + own)]
    if law.dim > 1 or law.atoms() is not None or not isinstance(law, TransformLaw):
        raise NumericalFailure("a factor has neither a density nor masses that can be listed")
    return [(log_weight, Axis.of(law))]


@quiet
def atoms_of(law: Law, depth: float) -> Atoms:
    """All but a mass of about exp(-depth), or as many as are affordable."""
    if isinstance(law, Discrete):
        values, logs, left_out = law.values, law.log_probabilities, [-math.inf]
    else:
        lattice, median = law.lattice, float(np.median(pilot_of(law)))
        assert lattice is not None
        # In the tails each rung's mass, times the gap to the next, is over the masses between them.
        rungs, ends, left_out = np.unique(np.floor(2 ** np.arange(0, 52, 0.125))), [], []
        for sign in (-1, 1):
            masses = law.log_mass((median + sign * lattice.span * rungs[:-1])[:, None]) + np.log(np.diff(rungs))
            beyond = np.logaddexp.accumulate(np.nan_to_num(masses, nan=-np.inf, neginf=-np.inf)[::-1])[::-1]
            last = int(np.argmax((beyond <= -depth) | (rungs[:-1] >= _MOST_ATOMS) | (beyond == -np.inf)))
            ends.append(sign * (rungs[last] - 1) if lattice.span else 0.0)
            left_out.append(beyond[last] if lattice.span else -math.inf)
        first = np.rint((median - lattice.offset) / (lattice.span or 1.0))
        values = lattice.points(first + np.arange(ends[0], ends[1] + 1))[:, None]
        logs = law.log_mass(values)
        values, logs = values[logs > -np.inf], logs[logs > -np.inf]
    # Margin: over the roundings of a log mass, each in proportion to it or to 1.
    errors = EPS * (64 + 8 * np.abs(logs))
    if isinstance(law, Discrete) and law.errors is not None:
        errors += law.errors
    return Atoms(values, Bounded(np.ones(len(logs)), errors, logs), float(log_sum_exp(np.array(left_out))))

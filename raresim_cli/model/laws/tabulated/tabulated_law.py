"""The law of a tabulated measure, under any twist."""

import math
from functools import cached_property, lru_cache

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.tabulated.measure import Measure, Table
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.logs import log_total

_SHARED = 10.0
"""Derived: twists this far apart, over the radius, share a table. What it left out stays under exp(10 - 50) < EPS."""
_THETAS_AT_ONCE = 64
"""Tuning: working memory against Python calls."""
_MOST_SHARED_MASSES = 2**15
"""Tuning: with more, a table for each real part costs no more than summing them all."""
_BEYOND = "the law's formula underflows or loses its digits too far out for this twist"


class NumericalLaw(TransformLaw):
    """The measure times exp(twist x), normalised. `error` is that of the measure itself, added to the cgf's.

    A twist whose mass lies where the measure cannot be computed counts as outside the domain.
    """

    cost = 40.0
    draw_cost = 3.0

    def __init__(self, measure: Measure, error: float = 0.0, twist: float = 0.0) -> None:
        self.measure, self.error, self.twist = measure, error, twist

    def _table(self, theta: float) -> Table:
        if (table := self.measure.table(self.twist + theta)) is None:
            raise NumericalFailure(_BEYOND)
        return table

    @cached_property
    def _own(self) -> Table:
        return self._table(0.0)

    @property
    def log_total(self) -> float:
        """The log mass of the twisted measure."""
        return self._own.log_mass + self.twist * self._own.origin

    def _log_moment(self, theta: float, table: Table) -> float:
        own = self._own
        if theta == 0:
            return 0.0
        if abs(theta) * max(table.radius, own.radius) <= 1:
            return float(own.nearby(np.array([theta]))[0, 0])
        return table.log_mass - own.log_mass + theta * table.origin + self.twist * (table.origin - own.origin)

    def _cumulants(self, theta: Array) -> Array:
        """The cgf and its two derivatives, along a new first axis."""
        return self._at(np.asarray(theta, float).tobytes()).reshape(3, *theta.shape[:-1]).copy()

    @lru_cache(maxsize=8)  # noqa: B019  (solvers ask for the three in turn)
    def _at(self, packed: bytes) -> Array:
        given = np.frombuffer(packed)
        thetas, which = (given, slice(None)) if len(given) == 1 else np.unique(given, return_inverse=True)
        found = np.full((3, len(thetas)), np.inf)
        found[1] = np.copysign(np.inf, thetas)
        low, high = self.domain
        inside = np.isfinite(thetas) & (thetas >= low) & (thetas <= high)
        with np.errstate(over="ignore", invalid="ignore"):
            found[:, inside] = self._ascending(thetas[inside], found[:, inside])
        if 0 in (self.measure.twist_limit(-1), self.measure.twist_limit(1)):
            found[1:, thetas == -self.twist] = np.array(self.measure.heavy_moments)[:, None]
        return found[:, which]

    def _ascending(self, thetas: Array, found: Array) -> Array:
        """Fills `found`. What two tables both leave out is negligible at every twist between them, by convexity."""
        checkpoint()
        if not len(thetas):
            return found
        first, last = (self.measure.table(self.twist + float(theta)) for theta in thetas[[0, -1]])
        if first is None and last is None and thetas[0] * thetas[-1] > 0:
            return found
        if first and last and (thetas[-1] - thetas[0]) * max(first.radius, last.radius) <= _SHARED:
            theta, table = (thetas[0], first) if abs(thetas[0]) <= abs(thetas[-1]) else (thetas[-1], last)
            if thetas[0] < 0 < thetas[-1]:
                theta, table = 0.0, self._own
            for start in range(0, len(thetas), _THETAS_AT_ONCE):
                found[:, start : start + _THETAS_AT_ONCE] = table.nearby(
                    thetas[start : start + _THETAS_AT_ONCE] - theta
                )
            found[0] += self._log_moment(float(theta), table)
        elif half := len(thetas) // 2:
            self._ascending(thetas[:half], found[:, :half])
            self._ascending(thetas[half:], found[:, half:])
        return found

    def cgf(self, z: Array) -> Array:
        if not np.iscomplexobj(z):
            return self._cumulants(z)[0]
        if self.lattice is not None and z.size > _THETAS_AT_ONCE and not (z.real == z.real.flat[0]).all():
            order, result = np.argsort(z.real, axis=None), np.empty(z.size, complex)
            for chosen in np.array_split(order, z.size // _THETAS_AT_ONCE):
                result[chosen] = self._scattered(z.reshape(-1, 1)[chosen])
            return result.reshape(z.shape[:-1])
        return self._by_lines(z)

    def _scattered(self, z: Array) -> Array:
        """Of masses, at points in the order of their real parts, as a compound asks of its count.

        Each real part would need a table. By convexity, the masses that the first and the last span serve them all.
        """
        assert self.lattice is not None
        first, last = (self.measure.table(self.twist + float(theta)) for theta in z.real[[0, -1], 0])
        if first is None or last is None:
            return self._by_lines(z)
        start, span = first.origin + first.offsets[0], self.lattice.span
        if (count := round((last.origin + last.offsets[-1] - start) / span) + 1) > _MOST_SHARED_MASSES:
            return self._by_lines(z)
        points = start + span * np.arange(count)
        return log_total(self._log_weight(points) + z * points)

    def _by_lines(self, z: Array) -> Array:
        result = np.full(z.size, np.inf, complex)
        for theta, table, chosen, t in self._lines(z):
            result[chosen] = self._log_moment(theta, table) + table.log_characteristic(t)
        return result.reshape(z.shape[:-1])

    def _lines(self, z: Array) -> list[tuple[float, Table, Array, Array]]:
        """For each real part inside the domain: it, its table, the points that have it, and their imaginary parts."""
        real, imaginary = z.real.ravel(), z.imag.ravel()
        lines = []
        for theta in (real[:1] if (real == real[:1]).all() else np.unique(real)).tolist():
            if (table := self.measure.table(self.twist + theta)) is not None:
                lines.append((theta, table, real == theta, imaginary[real == theta]))
        return lines

    def gradient(self, theta: Array) -> Array:
        return self._cumulants(theta)[1][..., None]

    def hessian(self, theta: Array) -> Array:
        return self._cumulants(theta)[2][..., None, None]

    def envelope(self, z: Array) -> Array:
        if self.lattice is not None:
            return self.cgf(z.real)
        result = np.full(z.size, np.inf)
        for theta, table, chosen, t in self._lines(z):
            result[chosen] = self._log_moment(theta, table) + np.log(table.envelope(t))
        return result.reshape(z.shape[:-1])

    def cgf_error(self, z: Array) -> float:
        """The errors of the twisted and the normalising table, the formula's mean error under each, and rounding."""
        theta, t = float(z[0].real), float(z[0].imag)
        if (table := self.measure.table(self.twist + theta)) is None:
            return math.inf
        sizes = abs(table.log_mass) + abs(self._own.log_mass)
        sizes += (abs(theta) + abs(t) + abs(self.twist)) * (
            abs(table.origin) + float(table.weights @ np.abs(table.offsets))
        )
        error = self.error
        if (formula_error := self.measure.formula_error) is not None:
            error += sum(float(at.weights @ formula_error(at.origin + at.offsets)) for at in (table, self._own))
        return error + table.error_at(t) + self._own.error * (theta != 0) + 4 * EPS * sizes

    def twist_limit(self, direction: Array) -> float:
        if (size := float(direction[0])) == 0:
            return math.inf
        sign = 1 if size > 0 else -1
        return (self.measure.twist_limit(sign) - sign * self.twist) / abs(size)

    def extent(self, direction: Array) -> float:
        size = float(direction[0])
        return size * (self.measure.high if size > 0 else self.measure.low) if size else 0.0

    def resolution(self, theta: Array) -> float:
        return self._table(float(theta[0])).resolution

    def twisted(self, theta: Array) -> TransformLaw:
        self._table(float(theta[0]))
        return NumericalLaw(self.measure, self.error, self.twist + float(theta[0])) if theta[0] else self

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        samples = self._own.sample(rng, size)
        return np.clip(samples, self.measure.low, self.measure.high, out=samples)[:, None]

    def cautions(self, theta: Array) -> list[str]:
        further = float(theta[0]) * 1.001  # a twist this close to the last that can be tabulated was stopped by it
        if self.domain[0] < further < self.domain[1] and self.measure.table(self.twist + further) is None:
            return [f"{_BEYOND}, so the answer may be too small; ask for a less extreme threshold"]
        return []

    @property
    def has_density(self) -> bool:
        return True

    def _log_weight(self, x: Array) -> Array:
        measure, own = self.measure, self._own
        slack = 0.0 if measure.lattice is None else measure.lattice.span / 2
        inside = (x >= measure.low - slack) & (x <= measure.high + slack) & np.isfinite(x)
        result = np.full(x.shape, -np.inf)
        with np.errstate(all="ignore"):
            logs = np.asarray(measure.log_function(x[inside])) + self.twist * (x[inside] - own.origin) - own.log_mass
        result[inside] = np.where(np.isnan(logs), -np.inf, logs)
        return result

    def log_density(self, x: Array) -> Array:
        return self._log_weight(x[..., 0]) if self.lattice is None else np.full(x.shape[:-1], -np.inf)

    def log_mass(self, x: Array) -> Array:
        if (lattice := self.lattice) is None:
            return super().log_mass(x)
        nearest = lattice.offset + lattice.span * np.rint((x[..., 0] - lattice.offset) / lattice.span)
        # Margin: over the rounding of offset + k span.
        on_lattice = np.abs(x[..., 0] - nearest) <= 8 * EPS * (np.abs(nearest) + abs(lattice.offset))
        return np.where(on_lattice, self._log_weight(np.asarray(nearest)), -np.inf)

    def atoms(self) -> tuple[float, TransformLaw] | None:
        return None if self.lattice is None else (0.0, self)

    @property
    def lattice(self) -> Lattice | None:
        return self.measure.lattice

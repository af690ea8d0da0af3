"""The saddle-point representation: Dey, Juneja and Agarwal, equations (4) and (22)."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from raresim_cli.estimators.quadrature.enclosure import Enclosure, Enclosures
from raresim_cli.estimators.quadrature.kernels import Kernel
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.ties import tie_shift
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.numerics.newton import minimise
from raresim_cli.model.numerics.waves import fourier_series
from raresim_cli.theory.saddle import unit_twist

T = TypeVar("T")

_SADDLE_TOLERANCE = 1e-3
"""Tuning: how far log(peak) may stay above its minimum. Every contour gives the same integral, so little is lost."""
_INSIDE = 1 / 8
"""Tuning: in spans, how far inside the last point of a lattice the saddle is sought. Nearer takes a larger twist."""
_NEAR_EDGE = 1e-3
"""Tuning: the gap to the top of the support, in standard deviations, below which Newton's doublings are too slow."""
_CLEAR_OF_POLE = 1.0
"""Tuning: in 1 / sd. From a smaller twist, Newton's steps would only double their way out of the pole."""
_SINGULAR = 1e-12
"""Margin: thousands of roundings, for the least eigenvalue of a correlation matrix."""


@dataclass(frozen=True, eq=False)
class Integrand:
    """exp(cgf(z) - z.vertex) kernel(z). Its integral over z = theta + i t, over (2 pi)^d, is the answer."""

    law: TransformLaw
    vertex: Array
    kernel: Kernel

    def whole_saddle(self, near: Array | None = None) -> "Line":
        """Through the minimum of the whole integrand on the real axis, which exists wherever the vertex lies.

        The search starts at the twist `near` if that is clear of the poles.
        """
        vertex = self._inner_vertex()

        def function(theta: Array) -> float:
            if (theta[self.kernel.poles] <= 0).any():
                return math.inf
            return float(self.law.cgf(theta) - theta @ vertex + self.kernel.log(theta))

        def derivatives(theta: Array) -> tuple[Array, Array]:
            gradient, hessian = self.kernel.derivatives(theta)
            return self.law.gradient(theta) - vertex + gradient, self.law.hessian(theta) + hessian

        if near is None or not (near**2 * np.diag(self.law.hessian(near)) > _CLEAR_OF_POLE**2).all():
            near = self._start()
        found = minimise(function, derivatives, near, tolerance=_SADDLE_TOLERANCE)
        return Line(self, found.point, found.hessian)

    def _inner_vertex(self) -> Array:
        """On the last point of a lattice the minimum is at infinity, and that of a point just inside serves as well."""
        vertex = self.vertex.copy()
        for j in np.flatnonzero(self.kernel.spans):
            axis, margin = np.eye(self.law.dim)[j], self.kernel.spans[j] * _INSIDE
            vertex[j] = min(max(vertex[j], margin - self.law.extent(-axis)), self.law.extent(axis) - margin)
        return vertex

    def _start(self) -> Array:
        start = np.zeros(self.law.dim)
        for j, axis in enumerate(np.eye(self.law.dim)):
            if self.kernel.poles[j]:
                start[j] = unit_twist(self.law, axis) / self.kernel.poles.sum()
            elif 0 in (ahead := self.law.twist_limit(axis), behind := self.law.twist_limit(-axis)):
                sign = 1.0 if ahead > behind else -1.0
                start[j] = sign * unit_twist(self.law, sign * axis) / self.law.dim
        if self.law.dim == 1 and not self.kernel.spans[0]:
            gap = self.law.support[1] - self.vertex[0]
            if 0 < gap < math.inf and gap * max(start[0], unit_twist(self.law, np.ones(1))) < _NEAR_EDGE:
                start[0] = 1 / gap  # about the twist there
        return start


class Line:
    """The contour theta + i t, along which the integrand is taken relative to its value at theta.

    A scalar one may serve many thresholds at once: its vertex plus each of the `shifts`, which lie within `reach` of 0.
    Its nodes then follow from the reach alone, so that no threshold's digits depend on the others.
    """

    shifts = np.zeros(1)

    def __init__(
        self,
        integrand: Integrand,
        theta: Array,
        hessian: Array,
        memory: dict[Hashable, object] | None = None,
        reach: float = 0.0,
    ) -> None:
        self.integrand, self.theta, self.reach = integrand, theta, reach
        self._memory = {} if memory is None else memory
        self.first: Line | None = None
        """For one that serves many thresholds, the line whose period they all take."""
        self.law, self.kernel, self.vertex = integrand.law, integrand.kernel, integrand.vertex
        self.cgf = self.remembered("cgf", lambda: float(self.law.cgf(theta)))
        self.log_kernel = float(self.kernel.log(theta))
        self.log_peak = self.cgf - float(theta @ self.vertex) + self.log_kernel
        # On a lattice the integrand is never wider than its period.
        flattest = (self.kernel.spans / math.pi) ** 2
        self.hessian = hessian + np.diag(np.maximum(flattest - np.diag(hessian), 0.0))
        self.axes = inverse_root(self.hessian)
        """t = axes @ v makes the peak a standard normal curve in v."""
        self.log_volume = float(np.linalg.slogdet(self.axes)[1])
        if not math.isfinite(self.log_peak + self.log_volume):
            raise NumericalFailure("the integrand has no saddle point within the range of a double")

    def serving(self, integrand: Integrand) -> "Line":
        """The same contour for another vertex or kernel. The two lines share all that is `remembered`."""
        return Line(integrand, self.theta, self.hessian, self._memory, self.reach)

    def serving_many(self, kernel: Kernel, shifts: Array) -> "Line":
        """The same, for thresholds within this line's reach."""
        line = self.serving(Integrand(self.law, self.vertex, kernel))
        line.first, line.shifts = self, shifts
        return line

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """For what depends on the law, the twist and the key, but not on the vertex or the kernel."""
        if key not in self._memory:
            self._memory[key] = compute()
        return cast(T, self._memory[key])

    @property
    def log_laplace(self) -> float:
        """The integral, if the peak were exactly normal: c_n, on the paper's contour."""
        return self.log_peak + self.log_volume - 0.5 * self.law.dim * math.log(2 * math.pi)

    @cached_property
    def ridges(self) -> Array:
        return ridges_of(self.axes, self.hessian, self.law.hessian(self.theta)) if self.law.dim > 1 else np.ones((1, 1))

    def log_characteristic(self, offset: Array) -> Array:
        """At theta + offset: for an imaginary offset, the twisted law's characteristic function about the vertex."""
        return self.centred(offset, self.law.cgf(self.theta + offset))

    def centred(self, offset: Array, cgf: Array) -> Array:
        """`log_characteristic`, from values of the cgf that are already known."""
        return cgf - self.cgf - offset @ self.vertex

    def log_kernel_ratio(self, offset: Array) -> Array:
        return self.kernel.log(self.theta + offset) - self.log_kernel

    def log_ratio(self, offset: Array) -> Array:
        return self.log_characteristic(offset) + self.log_kernel_ratio(offset)

    def log_envelope(self, t: Array) -> Array:
        """A bound on the log modulus of the characteristic function at t and beyond."""
        with np.errstate(over="ignore"):
            return np.minimum(self.law.envelope(self.theta + 1j * t) - self.cgf, 0.0)

    def log_bound(self, t: Array) -> Array:
        return self.log_envelope(t) + self.kernel.log_bound(self.theta + 1j * t) - self.log_kernel

    @cached_property
    def noise(self) -> float:
        """The relative error of one evaluation, two widths from the peak.

        It is that of the cgf, of a threshold that was moved off an atom, and of the sum in the exponent.
        """
        z = self.theta + 2j * np.abs(self.axes).sum(axis=1)
        may_be_moved = self.law.dim == 1 and not self.reach
        moved = abs(z[0]) * tie_shift(self.law, float(self.vertex[0])) if may_be_moved else 0.0
        exponent = 2 * EPS * (4 + float(np.abs(z) @ (np.abs(self.vertex) + self.reach)) + abs(self.log_kernel))
        return self.remembered("cgf error", lambda: self.law.cgf_error(z)) + moved + exponent

    def rounding(self, offset: Array, log_characteristic: Array, log_weight: Array) -> float:
        """A bound on the error that inexact evaluations leave in a weighted sum.

        The square root allows for transforms whose error does not shrink with their modulus. The phase t.vertex is
        rounded a few times, in the cgf and here; 8 EPS is a margin over that.
        """
        modulus = log_characteristic.real
        phase = 8 * EPS * (np.abs(offset) @ (np.abs(self.vertex) + self.reach))
        spread = self.noise * np.exp(np.maximum(modulus, modulus / 2) + log_weight.real)
        return float(np.sum(spread + phase * np.exp(modulus + log_weight.real)))

    def summed(self, terms: Array, step: float, numbers: Array | None = None) -> tuple[Array, float]:
        """For each threshold, the real sum of the vertex's terms at t = step * numbers, and its further rounding."""
        if not self.reach:
            return terms.real.sum(keepdims=True), 0.0
        return fourier_series(terms, step * self.shifts, numbers)

    @property
    def _log_unit(self) -> float:
        return self.log_peak + self.log_volume - self.law.dim * math.log(2 * math.pi)

    def enclose(self, total: float, error: float, evaluations: int) -> Enclosure:
        """From an integral of the ratio over v, where t = axes @ v."""
        return Enclosure(total, error if math.isfinite(total + error) else math.inf, self._log_unit, evaluations)

    def enclose_each(self, totals: Array, errors: Array | float, evaluations: int) -> Enclosures:
        """The same for each threshold."""
        errors = np.where(np.isfinite(totals + errors), errors, np.inf)
        found = Bounded(totals, errors, self._log_unit - self.theta[0] * self.shifts)
        return Enclosures(found, np.full(len(totals), evaluations))


def ridges_of(axes: Array, hessian: Array, covariance: Array) -> Array:
    """Unit vectors v along which slow decay usually hides: the axes of v, of t = axes @ v, and of the covariance."""
    principal = np.linalg.eigh(axes.T @ covariance @ axes)[1].T
    directions = np.concatenate([np.eye(len(axes)), hessian @ axes, axes, principal])
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    return directions / np.sqrt((directions**2).sum(axis=1, keepdims=True))


def inverse_root(hessian: Array) -> Array:
    """A symmetric inverse square root, taken in the coordinates' own units."""
    if not (np.isfinite(hessian).all() and hessian.diagonal().min() > 0):
        raise NumericalFailure("the twisted law has no finite, positive variance at the saddle point")
    if len(hessian) == 1:
        return 1 / np.sqrt(hessian)
    sd = np.sqrt(hessian.diagonal())
    values, vectors = np.linalg.eigh(hessian / (sd * sd[:, None]))
    if values[0] < _SINGULAR:
        raise NumericalFailure("the Hessian is singular at the saddle point")
    return (vectors / np.sqrt(values)) @ vectors.T / sd[:, None]

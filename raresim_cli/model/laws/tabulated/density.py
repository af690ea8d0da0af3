"""A density known by its logarithm, and its twists as piecewise polynomials."""

import math
from functools import cached_property, lru_cache

import numpy as np

from raresim_cli.model.laws.tabulated.measure import MOST_LOST, UNDERFLOW, Measure, Table
from raresim_cli.model.laws.tabulated.mesh import Fit, Panels, Rays, refine
from raresim_cli.model.laws.tabulated.table_samplers import PolynomialSampler
from raresim_cli.model.laws.tabulated.tails import LogFunction, follow_tail, heavy_moments
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.exponential_sum import band_limited
from raresim_cli.model.numerics.lobatto import TO_SLOPES, WEIGHTS, FilonRule

_MARGIN = 1.2
"""Margin: over a variation measured at the nodes, for what it misses between them."""
_SLIGHT_TWIST = 0.1
"""Tuning: under this twist times the scale, the untwisted mesh is as good a start as any."""
_SLICE_RATIO, _LEAST_SLICE = 6.0, 1e-18
"""Tuning: the ratio between the levels of slices, and the mass of the lowest. Any choice gives a true bound."""
_SLOPE_CAPS = 4.0 ** np.arange(-1, 10)
"""Tuning: in units of sd. Each gives a true bound, and the least is taken."""


class Density(Measure):
    """exp(log_function) on [low, high]. The bulk of the whole law lies within a few `scale` of `centre`."""

    def __init__(self, log_function: LogFunction, low: float, high: float, centre: float, scale: float) -> None:
        self.log_function, self.low, self.high = log_function, low, high
        self.scale = min(scale, high - low)
        if not low < centre < high:
            room = min(self.scale, (high - low) / 2)
            centre = low + room if centre <= low else high - room
        self.centre = centre
        self.tails = {}
        anchors: list[float] = []
        lengths: list[float] = []
        for sign, end in ((-1, low), (1, high)):
            if math.isinf(end):
                self.tails[sign] = follow_tail(log_function, centre, sign * self.scale)
                anchors, lengths = [*anchors, centre], [*lengths, sign * self.tails[sign].horizon]
            else:
                middle = centre / 2 + end / 2
                anchors, lengths = [*anchors, centre, end], [*lengths, middle - centre, middle - end]
        self.rays = Rays(log_function, np.array(anchors), np.array(lengths))
        with np.errstate(all="ignore"):
            self.mesh = self._ladder()
            self.empty = not np.isfinite(self.mesh.peak).any()
            if not self.empty:
                self.mesh = refine(self.rays, self.mesh, 0.0, self.scale)[0]

    def _ladder(self) -> Panels:
        """Panels that double in width along each ray."""
        ladders = [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
        for ray, length in enumerate(self.rays.lengths):
            if length:
                rungs = max(0, math.ceil(math.log2(abs(length)) - math.log2(self.scale)))
                edges = np.sort(np.append(np.ldexp(length, -np.arange(rungs + 1)), 0.0))
                ladders.append((np.full(rungs + 1, ray), edges[:-1], edges[1:]))
        return self.rays.panels(*map(np.concatenate, zip(*ladders, strict=True)))

    @lru_cache(maxsize=64)  # noqa: B019
    def _mesh_at(self, theta: float) -> Panels:
        return refine(self.rays, self.mesh, theta, self.scale)[0]

    @lru_cache(maxsize=512)  # noqa: B019  (one bounded cache for all densities, which then pickle without it)
    def tabulate(self, theta: float) -> Table | None:
        if self.empty:
            return None
        mantissa, exponent = math.frexp(theta)
        rounded = math.ldexp(math.trunc(8 * mantissa), exponent - 3)  # nearby twists start from one mesh
        fit = refine(
            self.rays,
            self._mesh_at(rounded) if abs(theta) * self.scale > _SLIGHT_TWIST else self.mesh,
            theta,
            self.scale,
        )[1]
        lost = self._lost(fit)
        usable = math.isfinite(fit.log_scale) and (lost <= MOST_LOST or theta == 0)
        return DensityTable(fit, lost) if usable else None

    def _lost(self, fit: Fit) -> float:
        """The twisted mass that may lie past a horizon, or past the point where the density underflows."""
        logs = fit.panels.logs
        gone = np.isneginf(logs)
        brink = np.zeros(logs.shape, bool)
        brink[:, 1:] |= gone[:, :-1]
        brink[:, :-1] |= gone[:, 1:]
        brink &= logs < (UNDERFLOW if self.formula_error is None else np.inf)
        from_centre = self.rays.anchors[fit.panels.ray] == self.centre
        for sign, tail in self.tails.items():
            end = fit.panels.stop if sign > 0 else fit.panels.start
            brink[from_centre & (end == sign * tail.horizon), -1 if sign > 0 else 0] = True
        return float(fit.values[brink].sum() * np.ptp(fit.positions))

    @cached_property
    def heavy_moments(self) -> tuple[float, float]:
        offsets = (self.rays.anchors[self.mesh.ray] - self.centre)[:, None] + self.mesh.offsets
        log_weights = self.mesh.logs + np.log(self.mesh.width)[:, None] + np.log(WEIGHTS)
        shift, variance = heavy_moments(offsets.ravel(), log_weights.ravel(), self.tails)
        return self.centre + shift, variance


class DensityTable(Table):
    """|transform of f - transform of p| <= the integral of |f - p|, at every frequency.

    So the error is that misfit, once for the transform and once for its normalisation, plus rounding and lost mass.
    """

    def __init__(self, fit: Fit, lost: float) -> None:
        anchors = fit.rays.anchors[fit.panels.ray]
        order = np.lexsort((fit.panels.start, anchors))
        self.anchors, self.starts, self.widths = anchors[order], fit.panels.start[order], fit.width[order]
        self.values, self.coefficients = fit.values[order], fit.coefficients[order]
        flat = fit.panels[fit.innermost & (anchors == 0)]
        self.poles = list(zip(flat.start + flat.stop, fit.rays.exponents[flat.ray], strict=True))
        weights = fit.values * WEIGHTS * fit.width[:, None]
        # Margin: twice the misfit, 16 roundings of the sum, and 2 of each value's logarithm.
        error = 2 * float(fit.misfit @ fit.width) + EPS * (16 + 2 * float(np.sum(weights * fit.log_sizes))) + lost
        super().__init__(fit.origin, fit.positions[order].ravel(), weights[order].ravel(), fit.log_scale, error)

    @cached_property
    def _filon(self) -> FilonRule:
        return FilonRule(self.offsets[:: len(WEIGHTS)] + self.widths / 2, self.widths, self.coefficients)

    def characteristic(self, t: Array) -> Array:
        def on_grid(first: float, step: float, count: int) -> Array:
            return self._filon(first + step * np.arange(count))

        return band_limited(self._filon, on_grid, self.radius + abs(self.shift), t)

    @cached_property
    def _layers(self) -> tuple[Array, Array]:
        """The mass and the total variation of each horizontal slice of the density, the latter with a margin."""
        values = self.values.ravel()
        top, bottom = values.max(), max(values.min(), _LEAST_SLICE / self.radius)
        count = max(1, math.ceil((math.log(top) - math.log(bottom)) / math.log(_SLICE_RATIO)))
        levels = np.append(top * _SLICE_RATIO ** -np.arange(count), 0.0)
        slices = np.clip(values, levels[1:, None], levels[:-1, None]) - levels[1:, None]
        masses = slices @ (self.widths[:, None] * WEIGHTS).ravel()
        return masses / masses.sum(), _MARGIN * np.abs(np.diff(slices, prepend=0, append=0)).sum(axis=1)

    @cached_property
    def _slope_caps(self) -> tuple[Array, Array]:
        """For caps on the density's slope, in units of sd: the variation above each cap, and the capped slope's."""
        slopes = (self.coefficients @ TO_SLOPES * self.sd * (self.sd / self.widths)[:, None]).ravel()
        caps = _SLOPE_CAPS[:, None]
        capped = np.clip(slopes, -caps, caps)
        jumps = np.abs(np.append(self.values[:, 0], 0) - np.append(0, self.values[:, -1])).sum() * self.sd
        above = jumps + np.abs(slopes - capped) @ (self.widths[:, None] / self.sd * WEIGHTS).ravel()
        return _MARGIN * above, _MARGIN * np.abs(np.diff(capped, prepend=0, append=0)).sum(axis=1)

    def envelope(self, t: Array) -> Array:
        """The lesser of two bounds. By parts, |phi(t)| <= V(f - g) / |t| + V(g') / t^2, for g with f's slope capped."""
        with np.errstate(over="ignore", invalid="ignore"):
            above, variations = self._slope_caps
            # Derived: the clip keeps period^2 within the doubles. Its upper end only loosens the bound.
            period = 1 / np.clip(np.abs(t)[:, None] * self.sd, 1e-20, 1e150)
            return np.fmin(self._sliced_bound(t), (period * (above + period * variations)).min(axis=1))

    def _sliced_bound(self, t: Array) -> Array:
        """|phi(t)| <= sin(a) / a, with a = |t| / V up to pi / 2, and 1 / a beyond; applied slice by slice.

        Among densities of total variation V, the uniform has the largest transform.
        """
        masses, variations = self._layers
        # Derived: the clip avoids 0 / 0 and overflow. Under 1e-20, sin(a) / a is 1 to rounding.
        angle = np.clip(np.abs(t)[:, None] * (masses / variations), 1e-20, 1e300)
        return (np.sin(np.minimum(angle, math.pi / 2)) / angle) @ masses

    @cached_property
    def resolution(self) -> float:
        """The entropy gives the width of the peaks, where they are narrower than the law as a whole."""
        # Derived: the floor makes 0 log 0 count as 0.
        entropy = -float(self.weights @ np.log(np.maximum(self.values.ravel(), 1e-300)))
        # Tuning: a normal law has exp(entropy) = 4.1 sd. The floor keeps a pole from asking for endless detail.
        return min(self.sd, max(math.exp(entropy) / 2, self.sd / 100))

    @cached_property
    def _sampler(self) -> PolynomialSampler:
        return PolynomialSampler(self.anchors, self.starts, self.widths, self.coefficients)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        samples = self._sampler.sample(rng, size)
        for length, exponent in self.poles:  # the innermost panel is tabulated as flat, but follows a power law
            within = (np.abs(samples) < abs(length)) & (np.sign(samples) == np.sign(length))
            samples[within] = length * (samples[within] / length) ** (1 / (exponent + 1))
        return samples

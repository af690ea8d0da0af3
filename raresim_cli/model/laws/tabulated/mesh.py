"""Panels on which a twisted density is a polynomial to within rounding.

A panel's misfit is the largest of its last three Legendre coefficients. Where the coefficients fall geometrically
that exceeds the distance to the density, so the sum of misfit times width estimates the error of any integral.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.laws.tabulated.measure import TABLE_DEPTH, UNDERFLOW
from raresim_cli.model.laws.tabulated.tails import LogFunction, evaluate
from raresim_cli.model.numerics.arrays import EPS, TINY, Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.lobatto import SHARES, TO_COEFFICIENTS, WEIGHTS

_MOST_ROUNDS = 90
"""Margin: over the 52 halvings that pin a jump down to one double."""
_MOST_PANELS = 1500
"""Tuning: time against the misfit, which joins the error, of a density with very many features."""
_INNERMOST = 1e-30
"""Tuning: grading toward a singular end stops at this share of the twisted law's scale."""
_SAME_POWER = 0.03
"""Tuning: a density follows a power law at an anchor if the powers at two distances agree to this share."""
_LEAST_POLE = 1e-3
"""Margin: over the error in a measured power, which must be this far below 0 to make a pole."""
_GENTLE = 4.0
"""Tuning: a twist that changes the exponent by less across a panel adds nothing that a polynomial cannot follow."""
_MOST_NOISE = 1e-5
"""Tuning: a larger relative misfit is never put down to the formula's rounding."""
_STEEP = 1e-9
"""Tuning: a panel whose values span more than this ratio is split in four, which saves a round."""
_FINE_DETAIL, _GRADES = 100.0, 12
"""Tuning: detail this much finer than a panel at an anchor is graded toward; a fractional power, so many times."""


@dataclass(frozen=True, eq=False)
class Rays:
    """A log density by offset from anchors: the ends of the support, and either side of its centre.

    An offset keeps its digits where anchor + offset does not, and the power law at the anchor supplies the rest.
    """

    log_function: LogFunction
    anchors: Array
    lengths: Array
    """Signed."""

    @cached_property
    def exponents(self) -> Array:
        """The power of the distance to which the density is proportional at each anchor; 0 if there is none."""
        # Tuning: three points, 32 times apart, from just clear of the rounding at the anchor.
        nearest = np.where(self.anchors == 0, 1e-45 * np.abs(self.lengths), 16 * np.spacing(np.abs(self.anchors)))
        x = self.anchors[:, None] + np.copysign(nearest, self.lengths)[:, None] * 32.0 ** np.arange(3)
        with np.errstate(all="ignore"):
            near, far = (np.diff(evaluate(self.log_function, x)) / np.diff(np.log(np.abs(x.T - self.anchors).T))).T
            return np.where((np.abs(near - far) < _SAME_POWER * np.abs(near)) & (near > -1), (near + far) / 2, 0.0)

    @cached_property
    def _stand_ins(self) -> Array:
        """The share of a panel at which to move the node on an anchor, so that a pole there gets its true mass."""
        power = np.minimum(self.exponents, -_LEAST_POLE)
        missing = 1 / (power + 1) - SHARES[1:] ** power[:, None] @ WEIGHTS[1:]
        return np.where(self.exponents < -_LEAST_POLE, (missing / WEIGHTS[0]) ** (1 / power), 1e-18)  # else barely

    def panels(self, ray: Array, start: Array, stop: Array) -> "Panels":
        offsets = start[:, None] + (stop - start)[:, None] * SHARES
        anchor, side = self.anchors[ray, None], np.sign(self.lengths)[ray, None]
        moved = np.where(offsets == 0, side * (self._stand_ins[ray] * (stop - start))[:, None], offsets)
        x = anchor + moved
        x = np.where(x == anchor, np.nextafter(anchor, side * np.inf), x)
        logs = evaluate(self.log_function, x)
        if self.exponents.any():
            # Derived: the floor keeps the logarithm finite.
            logs = logs + self.exponents[ray, None] * np.log(np.maximum(moved / (x - anchor), 1e-300))
        return Panels(ray, start, stop, logs, logs.max(axis=1), np.zeros(len(ray), bool))


@dataclass(frozen=True)
class Panels:
    """For each panel: its ray, its ends as offsets, the log density at its nodes, their peak, and if they are noisy."""

    ray: Array
    start: Array
    stop: Array
    logs: Array
    peak: Array
    noisy: Array

    def __getitem__(self, chosen: Array) -> "Panels":
        return Panels(*(column[chosen] for column in vars(self).values()))

    def __add__(self, other: "Panels") -> "Panels":
        return Panels(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def width(self) -> Array:
        return self.stop - self.start

    @property
    def offsets(self) -> Array:
        return self.start[:, None] + self.width[:, None] * SHARES

    @property
    def anchored(self) -> Array:
        return (self.start == 0) | (self.stop == 0)


class Fit:
    """The twisted density on the panels that matter, as `values` exp(`log_scale` + theta `origin`) with integral 1."""

    def __init__(self, rays: Rays, mesh: Panels, theta: float, scale: float) -> None:
        self.rays, self.theta = rays, theta
        candidates, anchor, offset = _survey(rays, mesh, theta)
        self.origin = anchor + offset
        panels = mesh[candidates]
        positions = (rays.anchors[panels.ray] - anchor)[:, None] + (panels.offsets - (self.origin - anchor))
        exponent = panels.logs + theta * positions
        sizes = exponent.max(axis=1) + np.log(panels.width)
        kept = sizes >= sizes.max() - TABLE_DEPTH
        self.index, self.panels, self.positions, exponent = (
            candidates[kept],
            panels[kept],
            positions[kept],
            exponent[kept],
        )
        self.width = self.panels.width
        values = np.exp(exponent - (top := exponent.max()))
        mass = float(values @ WEIGHTS @ self.width)
        self.values, self.log_scale = values / mass, float(top + np.log(mass))
        self.innermost = innermost = self.panels.anchored & (
            self.width < max(_INNERMOST / max(1 / scale, abs(theta)), TINY)
        )
        innermost &= (rays.anchors[self.panels.ray] == 0) | (self.width < EPS * np.abs(rays.anchors[self.panels.ray]))
        self.values[innermost] = (self.values[innermost] @ WEIGHTS)[:, None]
        self.coefficients = self.values @ TO_COEFFICIENTS
        self.misfit = _misfit(self.coefficients)
        self.log_sizes = np.abs(np.where(self.values > 0, self.panels.logs, 0.0)) + np.abs(theta * self.positions)

    def unresolved(self) -> Array:
        """Which panels miss the density by more than matters, and by more than rounding explains."""
        panels = self.panels
        exact_offsets = self.rays.exponents[panels.ray] != 0
        size = np.abs(np.where(exact_offsets, 0, self.rays.anchors[panels.ray])) + np.abs(panels.start)
        # A value is rounded through its logarithm, and through its position times the slope, whose climb is capped.
        climb = np.minimum(panels.peak - panels.logs.min(axis=1), 10.0)
        rounding = (self.values * (2 + self.log_sizes + (size * climb / self.width)[:, None])).max(axis=1)
        # Margin: a misfit may add EPS to the mass, or be rounding, up to 1% of the panel's values.
        allowed = np.maximum(EPS / self.width, np.minimum(4 * EPS * rounding, 1e-2 * self.values.max(axis=1)))
        # Margin: a panel under 8 roundings of its offset wide has too few doubles in it to halve.
        splittable = self.width > 8 * EPS * np.abs(panels.start)
        gentle = abs(self.theta) * self.width < _GENTLE
        # Nothing is gained by finding just where a formula underflows.
        known = np.isfinite(panels.logs)
        level = (np.where(known, panels.peak[:, None] - panels.logs, 0.0).max(axis=1) < 1) & (known.sum(axis=1) > 2)
        underflows = (panels.peak < UNDERFLOW) & level & ~known.all(axis=1)
        splittable &= ~underflows
        return (self.misfit > allowed) & splittable & ~(panels.noisy & gentle)


def _misfit(coefficients: Array) -> Array:
    return np.abs(coefficients[:, -3:]).max(axis=1)


def _survey(rays: Rays, mesh: Panels, theta: float) -> tuple[Array, float, float]:
    """From the ends of each panel alone: those that may matter, and the anchor and offset of the heaviest end."""
    ends, anchors, log_width = np.array([mesh.start, mesh.stop]), rays.anchors[mesh.ray], np.log(mesh.width)
    anchor = rays.anchors[0]
    for _ in range(2):  # the second pass measures from the right anchor, and so keeps its digits
        lift = np.clip(theta * (anchors - anchor + ends), -1e300, 1e300)
        heights = lift + mesh.logs[:, [0, -1]].T + log_width
        end, best = divmod(int(heights.argmax()), len(anchors))
        if anchor == anchors[best]:
            break
        anchor = anchors[best]
    possible = lift.max(axis=0) + mesh.peak + log_width
    return np.flatnonzero(possible >= heights[end, best] - TABLE_DEPTH), float(anchor), float(ends[end, best])


def refine(rays: Rays, mesh: Panels, theta: float, scale: float) -> tuple[Panels, Fit]:
    """Splits panels until the twisted density is resolved. What is left when the budget ends shows as misfit."""
    for _ in range(_MOST_ROUNDS):
        checkpoint()
        fit = Fit(rays, mesh, theta, scale)
        rough = fit.unresolved()
        if not rough.any() or len(rough) > _MOST_PANELS:
            break
        panels, largest = fit.panels[rough], fit.values[rough].max(axis=1)
        noisy = _is_noise(rays, panels, fit.misfit[rough] / largest) & (abs(theta) * panels.width < _GENTLE)
        steep = fit.values[rough].min(axis=1) < _STEEP * largest
        accepted = panels[noisy]
        accepted.noisy[:] = True
        others = np.ones(len(mesh.ray), bool)
        others[fit.index[rough]] = False
        mesh = mesh[others] + accepted
        if not noisy.all():
            mesh += _split(rays, panels[~noisy], steep[~noisy], theta)
    return mesh, fit


def _is_noise(rays: Rays, panels: Panels, misfit: Array) -> Array:
    """Whether a sliver of each panel fits no better than the whole: then the formula's own rounding is the cause."""
    suspect = (misfit < _MOST_NOISE) & (panels.width < 2 * np.minimum(np.abs(panels.start), np.abs(panels.stop)))
    suspect |= (misfit < _MOST_NOISE) & (rays.exponents[panels.ray] == 0)
    if suspect.any():
        chosen = panels[suspect]
        # A five-hundredth of the panel, off its middle, where a symmetric density might have a kink.
        sliver = rays.panels(chosen.ray, chosen.start + 0.41 * chosen.width, chosen.start + 0.412 * chosen.width)
        suspect[suspect] = misfit[suspect] < 4 * _misfit(np.exp(sliver.logs - sliver.peak[:, None]) @ TO_COEFFICIENTS)
    return suspect


def _split(rays: Rays, panels: Panels, steep: Array, theta: float) -> Panels:
    """In halves, in quarters where the density is steep, and geometrically toward an anchor that needs it."""
    # The finest detail at an anchor comes from the twist, or from a pole at 0 just outside the support.
    anchors = np.abs(rays.anchors[panels.ray])
    # Tuning: with _FINE_DETAIL, that pole is graded toward once the panel is 1e8 times as wide as its distance.
    details = panels.width * np.maximum(abs(theta), np.where(anchors > 0, 1e-6 / anchors, 0.0))
    graded = panels.anchored & ((rays.exponents[panels.ray] != 0) | (details > _FINE_DETAIL))
    children = []
    for chosen, count in ((~graded & ~steep, 2), (~graded & steep, 4)):
        edges = panels.start[chosen, None] + panels.width[chosen, None] * (np.arange(count + 1) / count)
        edges[:, -1] = panels.stop[chosen]
        children.append((np.repeat(panels.ray[chosen], count), edges[:, :-1].ravel(), edges[:, 1:].ravel()))
    lengths = (panels.start + panels.stop)[graded]
    for ray, length, detail in zip(panels.ray[graded], lengths, details[graded], strict=True):
        # Margin: 1e-9 is over the rounding of a measured exponent. One that misses by more is only graded further.
        whole_power = rays.exponents[ray] > -0.5 and abs(rays.exponents[ray] - round(rays.exponents[ray])) < 1e-9
        # A whole power is a polynomial. Margin: 900 halvings stay clear of underflow.
        levels = math.ceil(max(1 if whole_power else _GRADES, min(math.log2(detail + 1), 900)))
        edges = np.sort(np.append(np.ldexp(length, -np.arange(levels + 1)), 0.0))
        children.append((np.full(levels + 1, ray), edges[:-1], edges[1:]))
    return rays.panels(*map(np.concatenate, zip(*children, strict=True)))

"""Rate functions by Legendre duality: the twist for a given mean, and the most likely point of a convex set."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.decimals import product
from raresim_cli.model.numerics.newton import Minimum, minimise
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.model.sets.events import Event, Paraboloid, Polyhedron

__all__ = ["DominatingPoint", "conjugate_twist", "dominating_point", "minimise", "unit_twist"]

_TWIST_TOLERANCE = 1e-13
"""Margin: a few hundred roundings, above the noise in a Newton step."""
_FAR = 100.0
"""Tuning: a twisted mean this many times too far out is where Newton's steps gain only a constant each."""
_MODERATE_RISE = 4.0
"""Tuning: the most that a moderate twist lifts the cgf above its tangent. At 1 / sd, a normal law's rises by 1/2."""
_ROUNDING = 1e-9
"""Margin: over the relative rounding of a long sum of products, such as a cgf or a multiplier times a level."""
_TRIAL_TWISTS, _LEAST_BEND = 10.0 ** np.arange(-40, 41, 2), 1e-3
"""Tuning: without a variance, the first of these twists at which the cgf's second difference is this large is taken."""
_EDGE_TWIST = 60.0
"""Derived: over the gap between atoms, it weighs the next atom by exp(-60), which is under EPS^1.6."""
_AT_LIMIT = 1e-6
"""Margin: over the error of Newton's last step, as a share of a twist that is held at the end of the cgf's domain."""
_FAR_FLOOR = 1e4
"""Margin: over the size of the levels and the mean, so that the floor binds only where there is no minimum."""
_CANCELLED = 1e-7
"""Margin: over the error of diverging multipliers. A coordinate of their direction that is smaller is 0."""
_DENOMINATOR = 10**4
"""Tuning: the largest denominator of the ratios that are tried. The coefficients that people type need less."""
_NEAR_EDGE, _RESOLVED_GAP, _LEAST_ORDER = 1e-12, 1e-6, 1e-3
"""Tuning: a gap under the first share of the mean's takes 40 doublings. It must be over the second share of the edge
itself to have digits left, and the mass within it must shrink like at least this power."""
_CUSP_TRIALS = 0.25 ** np.arange(20)
"""Tuning: the shares of a moderate twist at which a start below the cusp is sought."""


@dataclass(frozen=True)
class DominatingPoint:
    """The minimiser of I(x) + slope.x over a convex set, the twist whose mean it is, and the minimum.

    The rate is inf for a set that the law cannot reach, and -inf where the slope has no minimum. On the edge of the
    support the twist is large and finite.
    """

    twist: Array
    point: Array
    rate: float


def unit_twist(law: Cgf, direction: Array) -> float:
    """A multiple of `direction` that is a moderate twist, about 1 / sd, inside the domain; 0 on a heavy side."""
    with np.errstate(invalid="ignore"):
        variance = float(direction @ law.hessian(np.zeros(law.dim)) @ direction)
    limit = law.twist_limit(direction)
    if 0 < variance < math.inf:
        size, drift = min(1 / math.sqrt(variance), limit / 2), float(direction @ law.mean)
        # Where a large value is very rare, the variance is tiny and 1 / sd is a violent twist.
        while float(law.cgf(size * direction)) - size * drift > _MODERATE_RISE + _ROUNDING * abs(size * drift):
            size /= 4
        return size
    if limit == 0 or variance <= 0:
        return min(1.0, limit)
    # The other side is too heavy for a variance: take the least twist that bends the cgf.
    sizes = _TRIAL_TWISTS[limit / 2 > _TRIAL_TWISTS]
    if not len(sizes):
        raise NumericalFailure("the law's scale is beyond the range of a double; rescale the problem")
    with np.errstate(all="ignore"):
        bend = law.cgf(2 * sizes[:, None] * direction) - 2 * law.cgf(sizes[:, None] * direction)
    return float(sizes[np.argmax(bend > _LEAST_BEND)])


def conjugate_twist(law: Cgf, x: Array) -> tuple[Array, Array]:
    """For a scalar law and each x: the twist with mean x, and the rate I(x).

    At or past the edge of the support the twist is infinite, and the rate is inf unless an atom lies at x. Where the
    cgf is not steep, as on a heavy side, the twist stops at the edge of its domain.
    """
    shape, x = np.shape(x), np.asarray(x, float).ravel()
    (least, greatest), mean = law.support, law.mean[0]
    theta, rate = np.zeros(len(x)), np.zeros(len(x))
    for sign, edge in ((1.0, greatest), (-1.0, least)):
        beyond = (sign * x >= sign * edge) & (x != mean)
        theta[beyond], rate[beyond] = sign * np.inf, np.inf
        on_edge = beyond & (np.abs(x - edge) <= 4 * EPS * abs(edge)) if math.isfinite(edge) else np.zeros(0, int)
        if on_edge.any():
            rate[on_edge] = _edge_rate(law, sign, edge)
        inside = (sign * x > sign * mean) & ~beyond
        if inside.any() and law.twist_limit(np.array([sign])) > 0:
            theta[inside] = sign * _solve_mean(law, sign, sign * x[inside])
            rate[inside] = np.maximum(theta[inside] * x[inside] - law.cgf(theta[inside, None]), 0.0)
    return theta.reshape(shape), rate.reshape(shape)


def _edge_rate(law: Cgf, sign: float, edge: float) -> float:
    """The rate at an end of the support: minus the log of the atom there."""
    atoms = law.atoms()
    if atoms is None or sign * atoms[1].support[sign > 0] < sign * edge:
        return math.inf
    theta = np.array([sign * _EDGE_TWIST / atoms[1].resolution(np.zeros(1))])
    return float(theta[0] * edge - atoms[1].cgf(theta)) - atoms[0]


def _solve_mean(law: Cgf, sign: float, x: Array) -> Array:
    """The s > 0 at which sign * X has mean x under the twist sign * s, by Newton steps inside a bracket."""
    direction = np.array([sign])

    @quiet
    def probe(s: Array, rows: Array) -> Probe:
        miss = sign * law.gradient(sign * s[:, None])[:, 0] - x[rows]
        variance = law.hessian(sign * s[:, None])[:, 0, 0]
        # Newton creeps down an exponential, so a long way from the root the bracket is halved instead.
        far = miss > _FAR * np.abs(x[rows] - sign * law.mean[0])
        return Probe(miss, np.where(far, np.nan, variance), noise=2 * EPS * np.abs(x[rows]))

    start = np.full(len(x), unit_twist(law, direction))
    return find_root(probe, np.zeros(1), np.array([law.twist_limit(direction)]), start, _TWIST_TOLERANCE).x


def dominating_point(law: Cgf, event: Event, slope: Array | None = None) -> DominatingPoint:
    """The most likely point of a polyhedron or a convex paraboloid, from the dual problem in the twist."""
    slope = np.zeros(law.dim) if slope is None else np.asarray(slope, float)
    if np.isfinite(level := float(law.cgf(-slope))):
        centre = law.gradient(-slope)
        with np.errstate(invalid="ignore"):
            if event.contains(centre):
                return DominatingPoint(0.0 - slope, centre, 0.0 - level)
    if isinstance(event, Polyhedron):
        return _remembered(law, *(np.asarray(part, float).tobytes() for part in (*event.half_spaces(), slope)))
    if isinstance(event, Paraboloid) and event.convex:
        return _in_paraboloid(law, event, slope)
    raise NumericalFailure("only a polyhedron or a convex paraboloid is known to have a dominating point")


def _without_point(law: Cgf, rate: float) -> DominatingPoint:
    return DominatingPoint(np.zeros(law.dim), np.full(law.dim, np.nan), rate)


def _conclude(law: Cgf, twist: Array, found: Minimum) -> DominatingPoint:
    if found.converged:
        return DominatingPoint(twist, law.gradient(twist), 0.0 - found.value)
    if not np.isfinite(law.cgf(twist * (1 + _AT_LIMIT))):  # held by the edge of a domain where the cgf is not steep
        return DominatingPoint(twist, law.gradient(twist), 0.0 - found.value)
    raise NumericalFailure("the search for the most likely point did not converge")


@lru_cache(maxsize=32)
def _remembered(law: Cgf, normals: bytes, levels: bytes, slope: bytes) -> DominatingPoint:
    """A row asks for the same point several times: to see if the set is trivial, to place a contour, and for c_n."""
    return _in_polyhedron(law, np.frombuffer(normals).reshape(-1, law.dim), np.frombuffer(levels), np.frombuffer(slope))


def _in_polyhedron(law: Cgf, normals: Array, levels: Array, slope: Array) -> DominatingPoint:
    """Maximises w.levels - cgf(w @ normals - slope) over multipliers w >= 0."""
    tops = np.array([law.extent(normal) for normal in normals])
    for normal, level, top in zip(normals, levels, tops, strict=True):
        is_beyond = level > top + 8 * EPS * abs(top)  # Margin: over the rounding of an end of the support
        if is_beyond or (level >= top and affine(law, normal[None, :]).atoms() is None):
            return _without_point(law, math.inf)
    start = np.zeros(len(levels))
    floored = not np.isfinite(law.cgf(-slope))
    if floored:
        # A far floor on slope.x gives a start inside the domain; if it binds, there is no minimum.
        lengths = np.linalg.norm(normals, axis=1)
        far = np.max(np.abs(levels) / lengths, initial=0) * np.linalg.norm(slope) + abs(slope @ law.mean) + 1
        normals, levels, start = (
            np.vstack([normals, slope]),
            np.append(levels, -_FAR_FLOOR * far),
            np.append(start, 1.0),
        )
    elif not np.isfinite(law.hessian(-slope)).all():
        start = np.array([unit_twist(law, normal) for normal in normals]) / len(levels)
    if not floored and np.isfinite(tops).any():
        start = _start_near_edge(law, normals, tops, tops - levels, start)

    def derivatives(w: Array) -> tuple[Array, Array]:
        theta = w @ normals - slope
        return normals @ law.gradient(theta) - levels, normals @ law.hessian(theta) @ normals.T

    found = minimise(lambda w: float(law.cgf(w @ normals - slope) - w @ levels), derivatives, start, non_negative=True)
    if floored and found.point[-1] > 0:
        return _without_point(law, -math.inf)
    direction = found.point @ normals
    if not (found.converged or found.point.any()):
        raise NumericalFailure("no twist moves the law toward the set, as on a heavy-tailed side")
    if not found.converged:
        # The multipliers run off to infinity along a direction that separates the set from the support.
        separating = np.where(np.abs(direction) > _CANCELLED * (found.point @ np.abs(normals)), direction, 0.0)
        margin = found.point @ levels - law.extent(separating)
        if margin >= -_ROUNDING * (found.point @ np.abs(levels)) or _separates(law, normals, levels, found.point):
            return _without_point(law, math.inf)
    return _conclude(law, direction - slope, found)


def _separates(law: Cgf, normals: Array, levels: Array, multipliers: Array) -> bool:
    """Where a law fills only a slice or a wedge, the direction must be exact, so its ratios are tried as fractions."""
    if not np.isfinite(multipliers).all():
        return False
    ratios = np.array([float(Fraction(w).limit_denominator(_DENOMINATOR)) for w in multipliers / multipliers.max()])
    return bool(ratios @ levels - law.extent(product(ratios, normals)) > _ROUNDING * (ratios @ np.abs(levels)))


def _start_near_edge(law: Cgf, normals: Array, tops: Array, gaps: Array, start: Array) -> Array:
    """Newton's steps only double toward an edge, so start where the twisted mean, order / twist away, is right."""
    j = int(np.argmin(np.where(gaps > 0, gaps, np.inf)))
    is_near = gaps[j] < _NEAR_EDGE * (tops[j] - normals[j] @ law.mean)
    # Derived: the floor keeps 1 / gap finite at an edge at 0.
    if not is_near or gaps[j] <= max(1e-300, _RESOLVED_GAP * abs(tops[j])):
        return start
    order = (tops[j] - normals[j] @ law.gradient(normals[j] / gaps[j])) / gaps[j]
    return np.eye(len(gaps))[j] * order / gaps[j] if _LEAST_ORDER < order < math.inf else start


@quiet
def paraboloid_penalty(curvature: Array, phi: Array) -> tuple[float, Array, Array]:
    """The sum over j >= 2 of phi_j^2 / (4 curvature_j phi_1), with its gradient and Hessian."""
    ratio = phi[1:] / (2 * curvature * phi[0])
    value = float(ratio @ phi[1:]) / 2
    hessian = np.diag(np.concatenate([[2 * value / phi[0] ** 2], 1 / (2 * curvature * phi[0])]))
    hessian[0, 1:] = hessian[1:, 0] = -ratio / phi[0]
    return value, np.concatenate([[-value / phi[0]], ratio]), hessian


def _in_paraboloid(law: Cgf, event: Paraboloid, slope: Array) -> DominatingPoint:
    """The least value of phi.x on the set is phi.vertex less the penalty, for phi_1 > 0."""
    curved = np.concatenate([[True], event.curvature > 0])
    basis, vertex, curvature = np.eye(law.dim)[curved], event.vertex[curved], event.curvature[curved[1:]]
    if vertex[0] >= law.extent(basis[0]):
        return _without_point(law, math.inf)

    def function(phi: Array) -> float:
        if phi[0] <= 0:
            return math.inf
        return float(law.cgf(phi @ basis - slope) - phi @ vertex) + paraboloid_penalty(curvature, phi)[0]

    def derivatives(phi: Array) -> tuple[Array, Array]:
        theta = phi @ basis - slope
        _, gradient, hessian = paraboloid_penalty(curvature, phi)
        return basis @ law.gradient(theta) - vertex + gradient, basis @ law.hessian(theta) @ basis.T + hessian

    start = basis @ slope
    start[0] = max(start[0], 0.0) + unit_twist(law, basis[0])
    if not np.isfinite(function(start)):
        return _without_point(law, -math.inf)
    if np.isfinite(level := float(law.cgf(-slope))) and np.isfinite(centre := basis @ law.gradient(-slope)).all():
        # The function has a cusp at 0 that can trap Newton's steps, unless they start below it.
        normal = np.concatenate([[1.0], -2 * curvature * (centre - vertex)[1:]])
        trials = unit_twist(law, normal @ basis) * _CUSP_TRIALS[:, None] * normal
        start = next((phi for phi in trials if function(phi) < level), start)
    found = minimise(function, derivatives, start)
    least = found.point @ vertex - paraboloid_penalty(curvature, found.point)[0]
    if not found.converged and least >= law.extent(found.point @ basis):
        return _without_point(law, math.inf)
    return _conclude(law, found.point @ basis - slope, found)

"""Tails, overshoots and densities of a scalar law, each by the rule that suits its transform."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.inversion.window import Side
from raresim_cli.estimators.quadrature.bent_rule import bent_rule
from raresim_cli.estimators.quadrature.enclosure import ONE, ZERO, Enclosure, tighter
from raresim_cli.estimators.quadrature.integrand import Integrand, Line
from raresim_cli.estimators.quadrature.kernels import Excess, Factor, LatticeExcess, Point, ProductKernel
from raresim_cli.estimators.quadrature.line_rule import alias_period, cutoff, lattice_rule, line_rule, node_limit
from raresim_cli.estimators.quadrature.rough_rules import sandwich_rule, tapered_rule
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.ties import lattice_position, tie_tolerance, uncut
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.logs import log_sum_exp

_MIRROR = -np.ones((1, 1))
_QUICK_NODES = 600


def expectation(law: TransformLaw, side: Side, tolerance: float) -> Enclosure:
    """E[(Y - origin)^power; low < Y < high], where a power needs high = inf."""
    least, greatest = law.support
    if side.low >= min(side.high, greatest) or side.high <= least:
        return ZERO
    if side.power == 0:
        side = Side(side.low if side.low > least else -math.inf, side.high if side.high < greatest else math.inf)
        if side.free:
            return ONE
    if isinstance(law, Discrete):
        return direct_sum(law, [side])
    if least == greatest:
        return direct_sum(constant(np.array([least])), [side])
    if len(components := law.components()) > 1:
        # An end that was moved off an atom goes back for the components that have none.
        stated = replace(side, low=uncut(law, side.low), high=uncut(law, side.high))
        terms = (expectation(part, side if part.atoms() else stated, tolerance).times_exp(w) for w, part in components)
        return sum(terms, ZERO)
    if side.high == math.inf:
        return _upper_tail(law, side, tolerance)
    if side.low == -math.inf or side.low / 2 + side.high / 2 < law.mean[0] < math.inf:
        return _interval(affine(law, _MIRROR), side.mirrored(), tolerance)
    return _interval(law, side, tolerance)


def direct_sum(law: Discrete, sides: list[Side]) -> Enclosure:
    lows = [max(side.low, side.origin) if side.power else side.low for side in sides]
    inside = np.all((law.values > lows) & (law.values < [side.high for side in sides]), axis=1)
    if not inside.any():
        return ZERO
    terms, slack = law.log_probabilities[inside], np.zeros(int(inside.sum()))
    for y, side in zip(law.values[inside].T, sides, strict=True):
        if side.power:
            terms = terms + side.power * np.log(y - side.origin)
            slack += side.power * np.abs(y) / (y - side.origin)
    total = float(log_sum_exp(terms))
    return Enclosure(1.0, EPS * (256 + 64 * abs(total) + 8 * float(np.exp(terms - total) @ slack)), total, len(terms))


def _interval(law: TransformLaw, side: Side, tolerance: float) -> Enclosure:
    """A difference of two tails, unless that cancels."""
    found = _upper_tail(law, Side(side.low), tolerance) - expectation(law, Side(side.high), tolerance)
    if side.high < math.inf and found.relative_error > tolerance:
        with contextlib.suppress(NumericalFailure):
            width = Enclosure(1.0, 0.0 if law.lattice else 2 * EPS * abs(side.low) / (side.high - side.low))
            found = tighter(found, _invert(law, *side.factor(law), side, tolerance) * width)
    return found


def _upper_tail(law: TransformLaw, side: Side, tolerance: float) -> Enclosure:
    least, greatest = law.support
    atoms = law.atoms()
    hair = 2 * tie_tolerance(law, side.low) if atoms is not None and atoms[0] < 0 else 0.0
    mean, variance = law.mean[0], law.hessian(np.zeros(1))[0, 0]
    if atoms is not None and atoms[0] < 0 and greatest < math.inf:
        share = 0.0 if greatest - side.low <= hair else _continuous_share(law, *atoms, greatest - side.low)
        if share < 1e-10:
            return expectation(atoms[1], side, tolerance).times_exp(atoms[0]) * Enclosure(1.0, share)
    likely = side.low < mean - 2 * math.sqrt(variance) if math.isfinite(variance) else False
    if side.power in (0, 1, 2) and (side.low <= least + hair or (law.domain[0] < 0 and (likely or law.domain[1] == 0))):
        # The whole moment, less the part below: the contour would otherwise pass too close to the pole.
        excess = mean - side.origin
        moment = (1.0, excess, variance + excess**2)[int(side.power)]
        error = side.power * (law.cgf_error(np.zeros(1, complex)) + 8 * EPS * (1 + abs(mean / (excess or mean or 1))))
        below = Side(-side.low, math.inf, side.power, -side.origin)
        rest = expectation(affine(law, _MIRROR), below, tolerance) if side.low > least else ZERO
        return Enclosure(moment, error * abs(moment)) + (rest if side.power == 1 else -rest)
    return _invert(law, *side.factor(law), side, tolerance)


def _continuous_share(law: TransformLaw, log_mass: float, atoms: TransformLaw, gap: float) -> float:
    """Chernoff's bound on the continuous mass within `gap` of the top of the support, over that of an atom there."""
    if atoms.support[1] < law.support[1] or gap > 1e-6 * (grain := law.resolution(np.zeros(1))):
        return math.inf
    theta = np.array([1 / max(gap, 1e-50 * grain)])
    excess = float(law.cgf(theta) - log_mass - atoms.cgf(theta))
    return 3 * math.expm1(min(abs(excess) + law.cgf_error(theta.astype(complex)), 1.0))


def density(law: TransformLaw, x: float, tolerance: float) -> Enclosure:
    """The density at x of the law's continuous part."""
    least, greatest = law.support
    if not least <= x <= greatest or law.is_discrete:
        return ZERO
    if len(components := law.components()) > 1:
        return sum((density(part, x, tolerance).times_exp(weight) for weight, part in components), ZERO)
    if x in (least, greatest):
        return _density_at_edge(law, x, 1.0 if x == greatest else -1.0)
    if x < law.mean[0]:
        law, x = affine(law, _MIRROR), -x
    return _invert(law, x, Point(), None, tolerance)


def point_mass(law: TransformLaw, x: float, tolerance: float) -> Enclosure:
    """P(Y = x) for a discrete law."""
    lattice = law.lattice
    if lattice is None or lattice.span == 0:
        return expectation(law, Side(x - tie_tolerance(law, x), x + tie_tolerance(law, x)), tolerance)
    side = Side(x - lattice.span / 2, x + lattice.span / 2)
    if lattice_position(lattice, x) % 1 or side.low >= law.support[1] or side.high <= law.support[0]:
        return ZERO
    if isinstance(law, Discrete):
        return direct_sum(law, [side])
    if len(components := law.components()) > 1:
        return sum((point_mass(part, x, tolerance).times_exp(weight) for weight, part in components), ZERO)
    return _invert(law, x, Point(lattice.span), None, tolerance)


def closed_form_density(law: TransformLaw, x: Array) -> Enclosure:
    log_density = float(law.log_density(x))
    if log_density == math.inf:
        raise NumericalFailure("the density is infinite at this point")
    return ZERO if log_density == -math.inf else Enclosure(1.0, 1e-13 * (1 + abs(log_density)), log_density, 1)


def _density_at_edge(law: TransformLaw, x: float, sign: float) -> Enclosure:
    """The limit from inside, which is that of |theta| E exp(theta (Y - x)) as the twist grows toward the edge."""
    if law.has_density:
        return closed_form_density(law, np.array([x]))
    theta = sign * np.array([[1e4], [1e7]]) / law.resolution(np.zeros(1))
    limits = law.cgf(theta) - theta[:, 0] * x + np.log(np.abs(theta[:, 0]))
    if law.atoms() is None and limits[1] < limits[0] - 0.5:
        return ZERO
    raise NumericalFailure("the density jumps at the edge of the support; ask for a point inside")


def _invert(law: TransformLaw, vertex: float, factor: Factor, side: Side | None, tolerance: float) -> Enclosure:
    gap = law.support[1] - vertex
    if 0 < gap < 1e-60 and not factor.span and isinstance(factor, Excess | Point):
        # The twisted variance, about gap^2, would underflow.
        order = factor.power if isinstance(factor, Excess) else -1.0
        rescaled = side and Side(side.low / gap, side.high / gap, side.power, side.origin / gap)
        found = _invert(affine(law, np.array([[1 / gap]])), vertex / gap, factor, rescaled, tolerance)
        return found.times_exp(order * math.log(gap))
    integrand = Integrand(law, np.array([vertex]), ProductKernel([factor]))
    if not factor.span:
        return _invert_continuous(integrand.whole_saddle(), factor, side, tolerance)
    try:
        return lattice_rule(integrand.whole_saddle())
    except NumericalFailure:
        if side is None or not isinstance(factor, LatticeExcess) or factor.count < math.inf:
            raise
        return _invert(law, side.origin if side.power else side.low, Excess(side.power), side, tolerance)


def _invert_continuous(line: Line, factor: Factor, side: Side | None, tolerance: float) -> Enclosure:
    step = 2 * math.pi / alias_period(line)
    nodes = cutoff(line) * line.axes[0, 0] / step
    best = line.enclose(0.0, math.inf, 0)
    if nodes > _QUICK_NODES and (shift := line.law.analytic_shift) is not None:
        best = bent_rule(line, float(shift[0]))
        if best.relative_error <= max(tolerance, 100 * line.noise):
            return best
    atoms = line.law.atoms()
    if nodes > 30 * _QUICK_NODES and (atoms is None or atoms[0] < 0):
        found = tapered_rule(line, step, factor, tolerance)
        if atoms is not None and side is not None and found.error < math.inf:
            found += expectation(atoms[1], side, tolerance).times_exp(atoms[0])
        best = tighter(best, found)
        if best.relative_error <= 1e-8:
            return best
    if nodes <= node_limit(line):
        return tighter(best, line_rule(line, step, math.ceil(nodes)))
    if isinstance(factor, Excess) and best.relative_error > 1e-5:
        best = tighter(best, sandwich_rule(line, step, factor.power, node_limit(line) // 8))
    return best

"""A corner of two or three faces under a linear map of closed-form densities, straight from their formulas.

It is the integral of `vector.expectation`, by the same rule. Where every face binds at the most likely point and the
faces depend on each other, there is nothing to reduce, and the law's algebra would cost ten times what the sum does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from raresim_cli.estimators.inversion.vector import MOST_DIMENSIONS, tolerance_in
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.goal import WORK
from raresim_cli.estimators.quadrature.integrand import inverse_root, ridges_of
from raresim_cli.estimators.quadrature.tensor_rule import Nodes, ball_rule
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.families.gaussian import Gaussian
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.newton import Minimum, minimise_plainly, solved
from raresim_cli.model.problems import SetProblem, TailProblem
from raresim_cli.model.processes.process import Distribution
from raresim_cli.model.sets.events import Polyhedron

_MOST_TERMS = 64
"""Tuning: with more, the sum outweighs the set-up, and the general path is as quick."""
_MOST_WORK = WORK / 8
"""Tuning: a corner that takes more is left to the general path, which then starts again."""
_EXACT_GAIN = 1e-14
"""Margin: a Newton step that would gain no more leaves the twist within 1e-7 / sd, and c_n as near."""
_NEAR_SADDLE = 0.01
"""Tuning: twice what the log of the peak may stay over its minimum. Every contour gives the same integral."""
_BINDS = 0.01
"""Margin: in 1 / sd, so far over that error that c_n keeps five digits. A face with a smaller twist may not bind."""
_LEAST_CORRELATION = 1e-9
"""Margin: over rounding. A face that is correlated with no other may be a factor of its own."""
_STANDARD = Normal(0.0, 1.0)


class Corner(NamedTuple):
    probability: Enclosure
    log_asymptotic: float


class _Terms(NamedTuple):
    """The sum over j of directions[j] times a draw from entry j of the family, whose parameters are columns."""

    family: Family
    directions: Array
    sizes: Array
    """The directions, were nothing in them to cancel."""


@quiet
def corner_of(problem: SetProblem, tolerance: float | None) -> Corner | None:
    """None unless the problem is such a corner, and its bound meets the tolerance."""
    if not (type(problem) is TailProblem and problem.dim > 1 and isinstance(problem.event, Polyhedron)):
        return None
    normals, levels = problem.event.half_spaces()
    if not 1 < len(levels) <= min(MOST_DIMENSIONS, problem.dim) or not (law := _terms(problem.distribution, normals)):
        return None
    total = _Sum(law[0], float(problem.n), levels * problem.scale - problem.n * (normals @ law[1]))
    size = np.abs(levels) * problem.scale + problem.n * (np.abs(normals) @ np.abs(law[1]))
    try:
        likeliest = minimise_plainly(total.log_chernoff, total.derivatives, np.zeros(len(levels)), _EXACT_GAIN)
        if not (likeliest.converged and _all_bind_together(likeliest)):
            return None
        goal = tolerance_in(len(levels), tolerance)
        peak = _Peak(total, likeliest, size)
        found = ball_rule(peak, goal, _MOST_WORK)
        found *= Enclosure(1.0, problem.n * _covariance_error(problem.distribution, peak.typical @ normals))
        if not (found.value > 0 and found.relative_error <= goal):
            return None
    except (NumericalFailure, np.linalg.LinAlgError):
        return None
    # Dey, Juneja and Agarwal, equation (24).
    log_volume = -0.5 * solved(2 * math.pi * likeliest.hessian, levels)[1]
    return Corner(found, likeliest.value + log_volume - math.fsum(map(math.log, likeliest.point)))


def _parts(law: Distribution) -> tuple[Sequence[tuple[Distribution, Array]], Array]:
    return (law.parts, law.shift) if isinstance(law, Linear) else ([(law, np.eye(law.dim))], np.zeros(law.dim))


def _covariance_error(law: Distribution, z: Array) -> float:
    """What the rounding in normal parts does to one step's cgf. Their terms are standard, and do not show it."""
    return sum(part.cgf_error(z @ matrix) for part, matrix in _parts(law)[0] if isinstance(part, Gaussian))


def _all_bind_together(found: Minimum) -> bool:
    sd = np.sqrt(found.hessian.diagonal())
    links = np.count_nonzero(np.abs(found.hessian) > _LEAST_CORRELATION * sd * sd[:, None])
    is_connected = links >= 3 * len(sd) - 2  # the diagonal and a tree, which for up to three faces is any two pairs
    return bool(is_connected and (found.point * sd).min() > _BINDS)


def _terms(law: Distribution, normals: Array) -> tuple[list[_Terms], Array] | None:
    """Those of normals @ X for one step X, by family, and X's shift."""
    parts, shift = _parts(law)
    by_family: dict[type, list[tuple[Family, Array]]] = {}
    for part, matrix in parts:
        if isinstance(part, Gaussian):
            shift = shift + matrix @ part.centre
            by_family.setdefault(Normal, []).extend((_STANDARD, column) for column in (matrix @ part.root).T)
        elif isinstance(part, Family) and part.location() is not None:
            by_family.setdefault(type(part), []).append((part, matrix[:, 0]))
        else:
            return None
    if not 0 < sum(map(len, by_family.values())) <= _MOST_TERMS:
        return None
    terms = []
    for families, columns in (zip(*entries, strict=True) for entries in by_family.values()):
        names, matrix = families[0].parameters, np.array(columns)
        family = families[0].replaced(**{key: np.array([[each.parameters[key]] for each in families]) for key in names})
        terms.append(_Terms(family, matrix @ normals.T, np.abs(matrix) @ np.abs(normals.T)))
    return terms, shift


class _Sum(NamedTuple):
    """Of n steps, less the levels of the faces."""

    terms: Sequence[_Terms]
    n: float
    levels: Array

    def log_chernoff(self, theta: Array) -> float:
        """NaN or inf outside the domain."""
        cgf = 0.0
        for family, directions, _ in self.terms:
            cgf += sum(family.cgf_at(directions @ theta[:, None]).ravel().tolist())
        return self.n * cgf - float(theta @ self.levels)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        gradient, hessian = -self.levels, 0.0
        for family, directions, _ in self.terms:
            at, across = directions @ theta[:, None], self.n * directions.T
            gradient = gradient + across @ family.mean_at(at)[:, 0]
            hessian = hessian + across @ (family.variance_at(at) * directions)
        return gradient, np.asarray(hessian)


class _Peak:
    """exp(K(z) - z.levels) / (z_1 z_2 ...) at z = theta + i axes @ v, over its value at theta, its saddle."""

    is_steady = True

    def __init__(self, total: _Sum, likeliest: Minimum, level_sizes: Array) -> None:
        def log_height(theta: Array) -> float:
            return total.log_chernoff(theta) - float(np.log(theta).sum())

        def derivatives(theta: Array) -> tuple[Array, Array]:
            gradient, hessian = total.derivatives(theta)
            return gradient - 1 / theta, hessian + np.diag(theta**-2)

        # Were the law normal: the saddle of each face alone, which is clear of its pole, and then a Newton step.
        near, covariance = likeliest.point, likeliest.hessian
        start = near / 2 + np.sqrt(near**2 / 4 + 1 / (len(near) * covariance.diagonal()))
        start += solved(covariance + np.diag(start**-2), 1 / start - covariance @ (start - near))[0]
        found = minimise_plainly(log_height, derivatives, start, _NEAR_SADDLE)
        if not found.converged:  # as from a start outside the domain
            found = minimise_plainly(log_height, derivatives, near, _NEAR_SADDLE)
        theta, log_peak, hessian, _ = found
        self.dim, self.cost = len(theta), sum(len(each.directions) * each.family.cost for each in total.terms)
        self._axes, self._n = inverse_root(hessian), total.n
        self.ridges = ridges_of(self._axes, hessian, hessian - np.diag(theta**-2))
        self._log_unit = log_peak - solved(hessian, theta)[1] / 2 - self.dim * math.log(2 * math.pi)
        self._poles, self._turns = self._axes / theta[:, None], total.levels @ self._axes
        self.typical = theta + 2j * np.abs(self._axes).sum(axis=1)
        """A point two widths from the saddle."""
        self._twisted, errors, drifts = [], 0.0, level_sizes
        for family, directions, sizes in total.terms:
            at = directions @ theta[:, None]
            self._twisted.append((family.twisted_at(at), directions @ self._axes))
            errors += total.n * float(family.cgf_error_at(at).sum())
            drifts = drifts + total.n * (np.abs(family.mean_at(at)) + abs(cast(Array, family.location())))[:, 0] @ sizes
        # Margin: over the few roundings of each product in an exponent: at the saddle, and for each width from it.
        self._noise = 2 * errors + 8 * EPS * (4 + float(theta @ drifts) + abs(log_peak))
        self._noise_by_width = 8 * EPS * float((drifts @ np.abs(self._axes)).sum())

    def log_bound(self, v: Array) -> Array:
        log_modulus = sum(family.log_modulus_at(frequencies @ v).sum(axis=0) for family, frequencies in self._twisted)
        return self._n * log_modulus - 0.5 * np.log((1 + (self._poles @ v) ** 2).prod(axis=0))

    def summed(self, nodes: Nodes) -> tuple[float, float]:
        log_modulus, phase = 0.0, -(self._turns @ nodes.v)
        for family, frequencies in self._twisted:
            t, copies = frequencies @ nodes.v, np.full(len(frequencies), self._n)
            log_modulus, phase = log_modulus + copies @ family.log_modulus_at(t), phase + copies @ family.phase_at(t)
        real, (imaginary, *slopes) = 1.0, self._poles @ nodes.v  # of the product of z_j / theta_j
        for slope in slopes:
            real, imaginary = real - imaginary * slope, imaginary + real * slope
        squares = np.square(real) + np.square(imaginary)
        sizes = np.exp(log_modulus) * nodes.weights / squares
        total = sizes @ (real * np.cos(phase) + imaginary * np.sin(phase))
        sizes *= np.sqrt(squares)
        return float(total), self._noise * float(sizes.sum()) + self._noise_by_width * float(sizes @ nodes.lengths)

    def enclose(self, total: float, error: float, evaluations: int) -> Enclosure:
        return Enclosure(total, error if math.isfinite(total + error) else math.inf, self._log_unit, evaluations)

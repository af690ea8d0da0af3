"""The decay rate of a moment of the estimator whose steps come from any proposal law."""

import math

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine, combine
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import Cgf, TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.graphs import reachable
from raresim_cli.model.processes.markov import PerronRoot
from raresim_cli.model.sets.events import Event, Polyhedron
from raresim_cli.theory.saddle import DominatingPoint
from raresim_cli.theory.sets.landscape import landscape
from raresim_cli.theory.sets.minima import Minima, layout, minima
from raresim_cli.theory.sets.moment_measure import ChainMeasure, MomentMeasure, moment_measure
from raresim_cli.theory.sets.structure import is_normal

_MOST_REFINED = 4
"""Tuning: the quadrature is refined for so many of the likeliest points. Only two, one on each side, can be lowest."""


def variance_rate_function(law: TransformLaw, proposal: TransformLaw, points: Array, nu: float = 2) -> Array:
    """I_q(t) of Sadowsky and Bucklew at each point, for scalar laws; -inf where the moment is infinite.

    It is at most nu I(t), and the proposal is efficient just where the two meet at the most likely point.
    """
    low, high = law.support
    # Tuning: nodes gather at three of the points, which is enough for those between.
    measure = moment_measure(law, proposal, nu, np.quantile(np.clip(points, low, high), [0.1, 0.5, 0.9]))
    return np.array([measure.conjugate(t)[1] if low <= t <= high else np.inf for t in points])


def mean_log_ratio(law: Cgf, proposal: Cgf, theta: Array) -> float:
    """The mean of log(dQ / dP) for one step of the law twisted by theta, in the long run."""
    if isinstance(law, PerronRoot) and isinstance(proposal, PerronRoot):
        flows = np.exp(law.twisted(theta).process.log_stationary_moves)
        ratios = {pair: mean_log_ratio(*pair, theta) for pair in set(_moves(law, proposal).values())}
        own, other = law.process.log_transition, proposal.process.log_transition
        moves = _moves(law, proposal).items()
        return sum(flows.flat[move] * (other.flat[move] - own.flat[move] + ratios[pair]) for move, pair in moves)
    assert isinstance(law, TransformLaw) and isinstance(proposal, TransformLaw)
    mean = law.gradient(theta)
    if law.dim == 1:
        measure = moment_measure(law, proposal, 1.0, mean)
        shares = measure.shares(float(theta[0]))[0]
        return -float(shares[shares > 0] @ log_ratio(law, proposal, measure.points[shares > 0, None]))
    if is_normal(law) and is_normal(proposal):  # these points integrate a quadratic exactly
        steps = math.sqrt(law.dim) * np.linalg.cholesky(law.hessian(theta)).T
        return -float(log_ratio(law, proposal, mean + np.concatenate([steps, -steps])).mean())
    return sum(mean_log_ratio(own, other, theta[[j]]) for j, (own, other) in enumerate(_coordinates(law, proposal)))


def log_ratio(law: Law, source: Law, x: Array) -> Array:
    """log d law / d source at samples of `source`: a ratio of masses on atoms, and of densities elsewhere."""
    with np.errstate(invalid="ignore"):
        ratio = law.log_density(x) - source.log_density(x)
        if source.atoms() is None:
            return ratio
        mass = source.log_mass(x)
        return np.where(mass > -np.inf, law.log_mass(x) - mass, ratio)


def _moves(law: PerronRoot, proposal: PerronRoot) -> dict[int, tuple[TransformLaw, TransformLaw]]:
    """The two increments of each possible move, by its index in the flattened matrix."""
    own, other = law.process.which.ravel(), proposal.process.which.ravel()
    possible = np.flatnonzero(law.process.log_transition > -np.inf).tolist()
    return {move: (law.laws[own[move]], proposal.laws[other[move]]) for move in possible}


def _coordinates(law: TransformLaw, proposal: TransformLaw) -> list[tuple[TransformLaw, TransformLaw]]:
    if not all(factor.dim == 1 for each in (law, proposal) for _, factor in each.factors()):
        raise NumericalFailure("for vector steps, both laws must be normal or have independent coordinates")
    return [(affine(law, axis[None, :]), affine(proposal, axis[None, :])) for axis in np.eye(law.dim)]


def _chain_measure(law: PerronRoot, proposal: PerronRoot, nu: float, twists: Array) -> ChainMeasure:
    """The kernel P^nu Q^(1 - nu), times each move's own measure."""
    own, other = law.process.log_transition, proposal.process.log_transition
    if law.dim > 1 or not reachable(own > -np.inf).all():
        raise NumericalFailure("a chain must be irreducible, with scalar increments")
    moves = _moves(law, proposal)
    measures = {pair: moment_measure(*pair, nu, pair[0].gradient(twists)[:, 0]) for pair in set(moves.values())}
    with np.errstate(invalid="ignore"):
        return ChainMeasure.of({move: measures[pair] for move, pair in moves.items()}, nu * own - (nu - 1) * other)


def proposal_minima(law: Cgf, proposal: Cgf, event: Event, nu: float) -> Minima:
    """The lowest points on the set of the rate function of the nu-th moment."""
    likely = [point for point in landscape(law, event).minima.points[:_MOST_REFINED] if np.isfinite(point.point[0])]
    if isinstance(law, PerronRoot) and isinstance(proposal, PerronRoot):
        return _on_line(law, event, _chain_measure(law, proposal, nu, np.array([point.twist for point in likely])))
    assert isinstance(law, TransformLaw) and isinstance(proposal, TransformLaw)
    if not (law.has_density and proposal.has_density):
        raise NumericalFailure("the likelihood ratio needs both laws' densities")
    if law.dim == 1:
        return _on_line(law, event, moment_measure(law, proposal, nu, np.array([point.point[0] for point in likely])))
    if is_normal(law) and is_normal(proposal):
        return _of_normals(law, proposal, event, nu)
    return _of_factors(law, proposal, event, nu)


def _infinite(dim: int) -> Minima:
    return Minima([DominatingPoint(np.zeros(dim), np.full(dim, np.nan), -math.inf)], -math.inf)


def _on_line(law: Cgf, event: Event, measure: MomentMeasure) -> Minima:
    """The rate function is convex, so only the points nearest to its minimum, one on either side, can be lowest."""
    pieces = layout(law, event)
    centre = float(measure.shares(0.0)[0] @ measure.points)

    def nearest(intervals: list) -> list[DominatingPoint]:
        ends = np.array(
            [np.clip(centre, part.low[0], part.high[0]) for part in intervals if isinstance(part, Polyhedron)]
        )
        sides = [pick(side) for pick, side in ((max, ends[ends <= centre]), (min, ends[ends > centre])) if len(side)]
        found = [DominatingPoint(np.zeros(1), np.array([x]), measure.conjugate(x)[1]) for x in sides]
        return sorted(found, key=lambda point: point.rate)

    points = nearest(pieces.convex)
    return Minima(points, min((point.rate for point in points + nearest(pieces.unresolved)), default=math.inf))


def _of_normals(law: TransformLaw, proposal: TransformLaw, event: Event, nu: float) -> Minima:
    """p^nu q^(1 - nu) is a multiple of a normal density, if it has an integral at all."""
    own, other = (np.linalg.inv(each.hessian(np.zeros(law.dim))) for each in (law, proposal))
    precision = nu * own - (nu - 1) * other
    try:
        log_root = float(np.log(np.diag(np.linalg.cholesky(precision))).sum())
    except np.linalg.LinAlgError:
        return _infinite(law.dim)
    covariance = np.linalg.inv(precision)
    mean = law.mean + (nu - 1) * covariance @ other @ (law.mean - proposal.mean)
    log_peak = float(nu * law.log_density(mean) - (nu - 1) * proposal.log_density(mean))
    log_mass = log_peak - log_root + law.dim / 2 * math.log(2 * math.pi)
    return minima(multivariate_normal(mean, (covariance + covariance.T) / 2), event).lowered(log_mass)


def _of_factors(law: TransformLaw, proposal: TransformLaw, event: Event, nu: float) -> Minima:
    """Each coordinate's measure is first twisted to the most likely point, where it is sure to have a finite mass."""
    best = landscape(law, event).points[0].point
    pairs = _coordinates(law, proposal)
    measures = [moment_measure(own, other, nu, np.array([x])) for (own, other), x in zip(pairs, best, strict=True)]
    penalty, rates = np.transpose([measure.conjugate(x) for measure, x in zip(measures, best, strict=True)])
    if np.isneginf(rates).any():
        return _infinite(law.dim)
    laws: list[TransformLaw] = []
    for measure, twist in zip(measures, penalty, strict=True):
        shares = measure.shares(twist)[0]
        laws.append(Discrete(measure.points, shares / shares.sum()))
    found = minima(combine(laws, np.split(np.eye(len(laws)), len(laws), axis=1)), event, penalty).lowered(
        float(penalty @ best - rates.sum())
    )
    if found.points and any(map(lambda m, twist: m.diverges(twist), measures, found.points[0].twist + penalty)):
        return _infinite(law.dim)
    return found

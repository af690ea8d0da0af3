"""The decay rate of a moment of the estimator whose steps come from any proposal law."""

import math

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine, combine
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.sets.events import Event, Polyhedron
from raresim_cli.theory.saddle import DominatingPoint
from raresim_cli.theory.sets.landscape import landscape
from raresim_cli.theory.sets.minima import Minima, layout, minima
from raresim_cli.theory.sets.moment_measure import moment_measure
from raresim_cli.theory.sets.structure import is_normal


def variance_rate_function(law: TransformLaw, proposal: TransformLaw, points: Array, nu: float = 2) -> Array:
    """I_q(t) of Sadowsky and Bucklew at each point, for scalar laws; -inf where the moment is infinite.

    It is at most nu I(t), and the proposal is efficient just where the two meet at the most likely point.
    """
    low, high = law.support
    measure = moment_measure(law, proposal, nu, np.quantile(np.clip(points, low, high), [0.1, 0.5, 0.9]))
    return np.array([measure.conjugate(t)[1] if low <= t <= high else np.inf for t in points])


def proposal_minima(law: TransformLaw, proposal: TransformLaw, event: Event, nu: float) -> Minima:
    """The lowest points on the set of the rate function of the nu-th moment."""
    if not (law.has_density and proposal.has_density):
        raise NumericalFailure("the likelihood ratio needs independent steps and both laws' densities")
    if law.dim == 1:
        return _on_line(law, proposal, event, nu)
    if is_normal(law) and is_normal(proposal):
        return _of_normals(law, proposal, event, nu)
    if all(factor.dim == 1 for each in (law, proposal) for _, factor in each.factors()):
        return _of_factors(law, proposal, event, nu)
    raise NumericalFailure("for vector steps, both laws must be normal or have independent coordinates")


def _infinite(dim: int) -> Minima:
    return Minima([DominatingPoint(np.zeros(dim), np.full(dim, np.nan), -math.inf)], -math.inf)


def _on_line(law: TransformLaw, proposal: TransformLaw, event: Event, nu: float) -> Minima:
    """The rate function is convex, so only the points nearest to its minimum, one on either side, can be lowest."""
    pieces = layout(law, event)
    likely = [point.point[0] for point in landscape(law, event).minima.points[:4] if np.isfinite(point.point[0])]
    measure = moment_measure(law, proposal, nu, np.array(likely))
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
    pairs = ([affine(each, axis[None, :]) for each in (law, proposal)] for axis in np.eye(law.dim))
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

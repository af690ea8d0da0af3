"""Twists whose half-spaces cover a set (Sadowsky and Bucklew), and the verdict on methods built from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.model.arrays import Array
from raresim_cli.model.distributions.base import Distribution
from raresim_cli.model.events import Event, Region
from raresim_cli.theory.saddle import DominatingPoint, dominating_point
from raresim_cli.theory.sets import wording
from raresim_cli.theory.sets.landscape import Landscape, landscape, listed
from raresim_cli.theory.sets.minima import curved_minima, layout, untied
from raresim_cli.theory.sets.search import entry_twists, twisted_means, whitening
from raresim_cli.theory.sets.verdicts import blank_verdict
from raresim_cli.theory.verdict import TOLERANCE, Verdict

_MOST_TWISTS = 128
"""For one curved piece."""
_SLACK = 0.5
"""A point counts as covered when some twist's log likelihood ratio there is within this of the piece's rate."""


@dataclass(frozen=True)
class Cover:
    """For a law with a convex rate."""

    sites: list[DominatingPoint]
    probes: list[DominatingPoint]
    """Points of the set at which to test a sampler: the sites, and many on the edge of each curved piece."""
    curved_rate: float
    """The least rate found on a curved piece."""
    doubt: float
    """The least rate that a part which the search missed could have; inf if it can have missed none."""


def cover(total: Distribution, target: Event) -> Cover:
    """For the law of the sum and a set in its units. One twist covers a convex piece; a curved one may need many."""
    pieces = layout(total, target)
    convex = (untied(total, piece) for piece in (*pieces.convex, *pieces.unresolved))
    found = (dominating_point(total, piece) for piece in convex if piece is not None)
    sites = [site for site in found if site.rate < math.inf]
    probes, curved_rate, doubt = list(sites), math.inf, math.inf
    for region in pieces.curved:
        lowest = curved_minima(total, region, (0.0,) * total.dim)
        candidates = sorted([*lowest.points, *_edge(total, region)], key=lambda point: point.rate)
        sites += _covering_sites(total, candidates)
        probes += candidates
        curved_rate = min(curved_rate, lowest.value)
        doubt = min(doubt, lowest.floor if lowest.floor < lowest.value else math.inf)
    return Cover(sites, probes, curved_rate, doubt)


def _edge(law: Distribution, region: Region) -> list[DominatingPoint]:
    twists = entry_twists(law, region)
    points, rates = twisted_means(law, twists)
    return [
        DominatingPoint(twist, point, float(rate)) for twist, point, rate in zip(twists, points, rates, strict=True)
    ]


def _covering_sites(law: Distribution, candidates: list[DominatingPoint]) -> list[DominatingPoint]:
    """Adds the most likely point that is not yet covered, until none is left."""
    points = np.array([candidate.point for candidate in candidates])
    sites, bare = [], np.ones(len(candidates), bool)
    while bare.any() and len(sites) < _MOST_TWISTS:
        first = int(np.argmax(bare))
        sites.append(site := candidates[first])
        bare &= points @ site.twist - law.cgf(site.twist) < candidates[0].rate - _SLACK
        bare[first] = False
    return sites


def independent_axes(law: Distribution) -> Array | None:
    """Rows b for which the b.X are independent, if there is such a basis.

    It makes the covariance diagonal under every twist, so two twists fix it, and the cgf at others confirms it.
    """
    if all(factor.dim == 1 for _, factor in law.factors()):
        return np.eye(law.dim)
    basis = whitening(law)
    if len(basis) < law.dim:
        return None
    trials = np.random.Generator(np.random.SFC64(0)).standard_normal((4, law.dim))
    for size in 0.25 ** np.arange(-2, 6):
        if np.isfinite(law.cgf(2 * size * trials @ basis)).all():
            axes = np.linalg.eigh(basis @ law.hessian(size * trials[0] @ basis) @ basis.T)[1].T @ basis
            parts = size * trials[:, :, None] * axes
            together, apart = law.cgf(parts.sum(axis=1)), law.cgf(parts)
            error = np.abs(together - apart.sum(axis=1))
            if np.isfinite(error).all():
                return axes if (error <= 1e-9 * (size**2 + np.abs(apart).sum(axis=1))).all() else None
    return None


def judge_cover(law: Distribution, event: Event, orders: Sequence[float], tempered: bool) -> list[Verdict]:
    """The covering condition. `tempered` says that the method also spreads twists over every direction if it can."""
    found = landscape(law, event)
    verdicts = []
    for nu in orders:
        blank = blank_verdict(found, nu)
        if found.points:
            holds, reason = _covering_condition(found, nu, tempered)
            twists = [listed(point.twist) for point in found.minima.points[:16]]
            blank = replace(blank, reason=reason, twist=twists, recommendation=None if tempered else "mixture")
            if holds:
                blank = replace(blank, verdict="efficient", moment_rate=nu * found.rate, recommendation=None)
        verdicts.append(blank)
    return verdicts


def _covering_condition(found: Landscape, nu: float, tempered: bool) -> tuple[bool, str]:
    """The condition is I(x) + (nu - 1) max over the twists of [twist.x - cgf(twist)] >= nu I(A) all over the set."""
    if not found.conclusive:
        return False, f"Every point that was found has a twist of its own, {wording.UNSURE}"
    how = "the covering condition of Sadowsky and Bucklew (every piece of the set has its own twist)"
    for _, branch in found.law.branches() if found.rate > 0 else ():
        for region in layout(branch, found.event).curved:
            if _finitely_covered(branch, region, nu, found.rate):
                continue
            if branch.dim > 2 and not (tempered and independent_axes(branch) is not None):
                return False, (
                    "The twists of the set's locally most likely points do not cover its curved edge, and in "
                    f"{branch.dim} dimensions the further twists that are added as n grows may not suffice."
                )
            how = "the covering condition of Sadowsky and Bucklew (twists are spread along the set's curved edge)"
    return True, wording.efficient(how, nu, found.rate)


def _finitely_covered(law: Distribution, region: Region, nu: float, rate: float) -> bool:
    twists = np.array([point.twist for point in curved_minima(law, region, (0.0,) * law.dim).points])
    points, rates = twisted_means(law, entry_twists(law, region))
    if not len(points):
        return True
    log_ratios = (points @ twists.T - law.cgf(twists)).max(axis=1)
    return bool((rates + (nu - 1) * log_ratios >= nu * rate * (1 - TOLERANCE)).all())

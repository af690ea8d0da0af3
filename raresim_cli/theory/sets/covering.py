"""Twists whose half-spaces cover a set (Sadowsky and Bucklew), and the verdict on methods built from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.sets.events import Event, Region
from raresim_cli.theory.saddle import DominatingPoint, dominating_point
from raresim_cli.theory.sets import wording
from raresim_cli.theory.sets.landscape import Landscape, landscape, listed
from raresim_cli.theory.sets.minima import curved_minima, layout, untied
from raresim_cli.theory.sets.rays import entry_twists, twisted_means
from raresim_cli.theory.sets.sadowsky import with_theorem_2
from raresim_cli.theory.sets.structure import independent_axes
from raresim_cli.theory.sets.verdicts import blank_verdict
from raresim_cli.theory.verdict import TOLERANCE, Verdict

_MOST_TWISTS = 192
"""Tuning: for one curved piece. Every sample is weighted against each twist, so its cost grows with their number."""
_SLACK = 0.5
"""Tuning: a point is covered when some twist's log likelihood ratio there is within this of the piece's rate."""
_MOST_LISTED = 16
"""Tuning: the twists shown in a verdict."""


@dataclass(frozen=True)
class Cover:
    """For a law with a convex rate."""

    sites: list[DominatingPoint]
    probes: list[DominatingPoint]
    """Points of the set at which to test a sampler: the sites, and many on the edge of each curved piece."""
    curved_rate: float
    """The least rate found on a curved piece."""
    missed_rate: float
    """The least rate that a part which the search missed could have; inf if it can have missed none."""


def cover(total: Cgf, target: Event) -> Cover:
    """For the law of the sum and a set in its units. One twist covers a convex piece; a curved one may need many."""
    pieces = layout(total, target)
    convex = (untied(total, piece) for piece in (*pieces.convex, *pieces.unresolved))
    sites = []
    for piece in filter(None, convex):
        checkpoint()
        if (site := dominating_point(total, piece)).rate < math.inf:
            sites.append(site)
    probes, curved_rate, missed_rate = list(sites), math.inf, math.inf
    for region in pieces.curved:
        checkpoint()
        lowest = curved_minima(total, region, (0.0,) * total.dim)
        edge = _edge(total, region)
        # Where rays are sparse, some are held back: if the sites do not cover those, others were missed altogether.
        held = len(edge) // 4 if total.dim > 2 and len(edge) > _MOST_TWISTS else 0
        sites += _covering_sites(total, lowest.points, edge[: len(edge) - held])
        probes += lowest.points + edge
        curved_rate = min(curved_rate, lowest.value)
        missed_rate = min(missed_rate, lowest.floor if lowest.floor < lowest.value else math.inf)
    return Cover(sites, probes, curved_rate, missed_rate)


def _edge(law: Cgf, region: Region) -> list[DominatingPoint]:
    twists = entry_twists(law, region)
    points, rates = twisted_means(law, twists)
    return [
        DominatingPoint(twist, point, float(rate)) for twist, point, rate in zip(twists, points, rates, strict=True)
    ]


def _covering_sites(law: Cgf, lowest: list[DominatingPoint], edge: list[DominatingPoint]) -> list[DominatingPoint]:
    """From the likeliest point on, adds the one that would add most to the variance, until all are covered.

    The local minima go first: a point beside one would cover it too, but with heavier weights.
    """
    candidates = [*lowest, *edge]
    points, rates = np.array([c.point for c in candidates]), np.array([c.rate for c in candidates])
    sites, log_ratios = candidates[:1], np.full(len(candidates), -np.inf)
    while 0 < len(sites) < _MOST_TWISTS:
        log_ratios = np.maximum(log_ratios, points @ sites[-1].twist - law.cgf(sites[-1].twist))
        if not (bare := log_ratios < rates.min() - _SLACK).any():
            break
        if bare[: len(lowest)].any():
            bare[len(lowest) :] = False
        sites.append(candidates[np.argmin(np.where(bare, rates + log_ratios, np.inf))])
    return sites


def judge_cover(law: Cgf, event: Event, orders: Sequence[float], all_round: bool) -> list[Verdict]:
    """The covering condition. `all_round` says that the method also spreads twists over every direction if it can."""
    found = landscape(law, event)
    verdicts = []
    for nu in orders:
        blank = blank_verdict(found, nu)
        if found.points:
            holds, reason = _covering_condition(found, nu, all_round)
            twists = [listed(point.twist) for point in found.minima.points[:_MOST_LISTED]]
            blank = replace(blank, reason=reason, twist=twists, recommendation=None if all_round else "mixture")
            if holds:
                blank = replace(blank, verdict="efficient", moment_rate=nu * found.rate, recommendation=None)
        verdicts.append(blank)
    return with_theorem_2(found, verdicts, lambda point: point.rate)  # every most likely point has its own twist


def _covering_condition(found: Landscape, nu: float, all_round: bool) -> tuple[bool, str]:
    """The condition is I(x) + (nu - 1) max over the twists of [twist.x - cgf(twist)] >= nu I(A) all over the set."""
    if not found.conclusive:
        return False, f"Every point that was found has a twist of its own, {wording.UNSURE}"
    how = "the covering condition of Sadowsky and Bucklew (every piece of the set has its own twist)"
    for _, branch in found.law.branches() if found.rate > 0 else ():
        for region in layout(branch, found.event).curved:
            if _finitely_covered(branch, region, nu, found.rate):
                continue
            if branch.dim > 2 and not (all_round and independent_axes(branch) is not None):
                return False, (
                    "The twists of the set's locally most likely points do not cover its curved edge, and in "
                    f"{branch.dim} dimensions the further twists that are added as n grows may not suffice."
                )
            how = "the covering condition of Sadowsky and Bucklew (twists are spread along the set's curved edge)"
    return True, wording.efficient(how, nu, found.rate)


def _finitely_covered(law: Cgf, region: Region, nu: float, rate: float) -> bool:
    twists = np.array([point.twist for point in curved_minima(law, region, (0.0,) * law.dim).points])
    points, rates = twisted_means(law, entry_twists(law, region))
    if not len(points):
        return True
    log_ratios = (points @ twists.T - law.cgf(twists)).max(axis=1)
    return bool((rates + (nu - 1) * log_ratios >= nu * rate * (1 - TOLERANCE)).all())

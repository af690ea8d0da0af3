"""Whether a sampler of a sum is asymptotically efficient for a set, and the guard that follows from it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Literal

import numpy as np

from raresim_cli.model.caveats import Caveat, Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import Cgf, with_transform
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Event, Polyhedron
from raresim_cli.theory.sets import wording
from raresim_cli.theory.sets.landscape import CERTIFIED_SHARE, Landscape, landscape, listed, lowest
from raresim_cli.theory.sets.minima import Minima, minima
from raresim_cli.theory.sets.proposals import mean_log_ratio, proposal_minima
from raresim_cli.theory.sets.reduction import within
from raresim_cli.theory.sets.sadowsky import mixture_log_ratio, theorem_3, with_theorem_2
from raresim_cli.theory.verdict import Verdict, is_efficient

Twists = tuple[tuple[float, ...], ...]
_ROUNDING, _QUADRATURE_ERROR = 1e-14, 1e-10
"""Margin: allowed on top of the relative tolerance, for rates near 0. Rates have no units."""


def blank_verdict(found: Landscape, nu: float) -> Verdict:
    """What is known of the set whatever the method; the reason stands only if the law does not reach the set."""
    if not found.points:
        return Verdict(nu, "undetermined", wording.UNREACHABLE if found.conclusive else wording.NOTHING_FOUND)
    points = [listed(found.tidy(point.point)) for point in found.points]
    dominated = found.has_dominating_point if found.conclusive else None
    return Verdict(nu, "undetermined", "", found.rate, most_likely_points=points, has_dominating_point=dominated)


def judge_twist(law: Cgf, event: Event, twist: tuple[float, ...] | None, orders: Sequence[float]) -> list[Verdict]:
    """Dieker and Mandjes, Corollary 1: I_nu = inf over the set of [I + (nu - 1) twist.x] - (nu - 1) cgf(twist).

    No twist stands for that of the most likely point, and a twist of 0 is plain Monte Carlo.
    """
    found = landscape(law, event)
    if not found.points:
        return [blank_verdict(found, nu) for nu in orders]
    theta = found.points[0].twist if twist is None else np.array(twist, float)
    cgf = float(law.cgf(theta))
    if not math.isfinite(cgf):
        reason = "The moment generating function of the walk is infinite at this twist, so no such sampler exists."
        blanks = (blank_verdict(found, nu) for nu in orders)
        return [replace(v, verdict="inefficient", reason=reason, recommendation="mixture") for v in blanks]
    if twist is None and (lost := _off_the_edge(found)) is not None:
        blanks = (replace(blank_verdict(found, nu), reason=wording.on_edge(lost)) for nu in orders)
        return [replace(v, verdict="inefficient", witness=listed(lost), recommendation="mixture") for v in blanks]

    def moment(nu: float) -> Minima:
        return lowest(law, event, (nu - 1) * theta).lowered((nu - 1) * cgf)

    theorem = wording.VARADHAN if theta.any() else wording.VARIANCE_RATE
    verdicts = _judge(found, moment, theorem, orders, twist is None)
    verdicts = [replace(v, twist=listed(theta), sadowsky=theorem_3(found, theta, v)) for v in verdicts]
    return with_theorem_2(found, verdicts, mixture_log_ratio(found, theta[None, :]))


def judge_twists(law: Cgf, event: Event, twists: Twists, orders: Sequence[float]) -> list[Verdict]:
    """For a mixture with any fixed weights: I_nu = inf of I + (nu - 1) max over the twists of [twist.x - cgf(twist)].

    The set is cut into the cells on which one twist is the likeliest, and on each the condition is Varadhan's.
    """
    found, thetas = landscape(law, event), np.array(twists)
    if not found.points:
        return [blank_verdict(found, nu) for nu in orders]
    cgfs = law.cgf(thetas)
    cells = [
        within(event, Polyhedron.closed(theta - thetas, cgf - cgfs, np.full(len(cgfs), np.inf)), law.dim)
        for theta, cgf in zip(thetas, cgfs, strict=True)
    ]

    def moment(nu: float) -> Minima:
        parts = [
            lowest(law, cell, (nu - 1) * theta).lowered((nu - 1) * cgf)
            for cell, theta, cgf in zip(cells, thetas, cgfs, strict=True)
        ]
        points = sorted((point for part in parts for point in part.points), key=lambda point: point.rate)
        return Minima(points, min(part.floor for part in parts))

    verdicts = _judge(found, moment, wording.VARADHAN, orders, True)
    shown = list(map(listed, thetas))
    verdicts = [replace(v, twist=shown, recommendation=v.recommendation and "auto") for v in verdicts]
    return with_theorem_2(found, verdicts, mixture_log_ratio(found, thetas))


def _off_the_edge(found: Landscape) -> Array | None:
    """A point of the set that an infinite twist toward the most likely one never visits."""
    on_face = found.face
    lost = (found.tidy(point.point) for point in found.minima.points if on_face and not on_face(point.point))
    return next(lost, None)


def judge_proposal(law: Cgf, proposal: Cgf, event: Event, orders: Sequence[float]) -> list[Verdict]:
    """Sadowsky and Bucklew: I_nu is the least value on the set of the moment's own rate function."""
    found = landscape(law, event)
    if not found.points:
        return [blank_verdict(found, nu) for nu in orders]

    def moment(nu: float) -> Minima:
        return proposal_minima(law, proposal, event, nu).lowered(-_QUADRATURE_ERROR)

    verdicts = _judge(found, moment, wording.VARIANCE_RATE, orders, False)
    return with_theorem_2(found, verdicts, lambda point: mean_log_ratio(law, proposal, point.twist))


def _judge(
    found: Landscape, moment: Callable[[float], Minima], theorem: str, orders: Sequence[float], optimal: bool
) -> list[Verdict]:
    @lru_cache
    def at(nu: float) -> Verdict:
        try:
            return _compare(found, moment(nu), theorem, nu)
        except NumericalFailure as failure:
            return replace(blank_verdict(found, nu), reason=f"The moment's rate could not be found: {failure}.")

    verdicts = []
    for nu in orders:
        verdict = at(nu)
        if verdict.verdict == "inefficient" and nu > 2 and at(2).verdict == "efficient":
            verdict = replace(verdict, reason=verdict.reason + wording.unstable(nu))
        if verdict.verdict != "efficient":
            verdict = replace(verdict, recommendation=_remedy(found, optimal))
        verdicts.append(verdict)
    return verdicts


def _compare(found: Landscape, moment: Minima, theorem: str, nu: float) -> Verdict:
    if not moment.points:
        raise NumericalFailure("the search found no point of the set")
    blank, rate, witness = blank_verdict(found, nu), found.rate, found.tidy(moment.points[0].point)
    if not is_efficient(nu, rate, moment.value + _ROUNDING):
        # A missed point could only lower either rate, so this much stands even after an unsure search.
        sure = found.conclusive or not is_efficient(nu, max(found.minima.floor, 0.0), moment.value + _ROUNDING)
        reason = wording.inefficient(theorem, nu, rate, moment.value, witness)
        if moment.floor < moment.value - CERTIFIED_SHARE * (nu * rate - moment.value):
            reason += " The search may have missed worse points, so the true growth could be larger."
        return replace(
            blank,
            verdict="inefficient" if sure else "undetermined",
            reason=reason if sure else f"{reason} But the search of the set was not conclusive.",
            moment_rate=moment.value if math.isfinite(moment.value) and sure else None,
            witness=listed(witness) if math.isfinite(moment.value) else None,
        )
    if found.conclusive and moment.floor + _ROUNDING >= (1 - CERTIFIED_SHARE) * nu * rate:
        return replace(blank, verdict="efficient", reason=wording.efficient(theorem, nu, rate), moment_rate=nu * rate)
    return replace(blank, reason=f"At every point that was found, {theorem} holds, {wording.UNSURE}")


def _remedy(found: Landscape, optimal: bool) -> str:
    return "oet" if found.has_dominating_point and found.conclusive and not optimal else "mixture"


def second_moment_verdicts(
    found: Landscape, orders: Sequence[float], reason: str, relative_error: Literal["vanishing", "bounded"] | None
) -> list[Verdict]:
    """For a theorem on the relative error, which says more than efficiency does, but of the second moment alone."""
    verdicts = []
    for nu in orders:
        verdict = blank_verdict(found, nu)
        if found.points and relative_error and nu <= 2:
            verdict = replace(verdict, verdict="efficient", reason=reason, moment_rate=nu * found.rate)
        elif found.points:
            higher = " That covers the second moment only." if relative_error else ""
            verdict = replace(verdict, reason=reason + higher)
        verdicts.append(replace(verdict, details={"relative_error_limit": relative_error}))
    return verdicts


def guard(verdict: Verdict) -> list[Caveat]:
    """The warning that a row earns from its method's verdict at nu = 2, if any."""
    if verdict.verdict == "efficient" or verdict.reason == wording.UNREACHABLE:
        return []
    if verdict.verdict == "undetermined":
        finding = "could not be shown to be efficient for this set"
    elif verdict.witness is None:
        finding = "has an infinite variance on this set"
    else:
        near, growth = wording.point_text(np.atleast_1d(verdict.witness)), verdict.sample_growth
        cost = "" if growth is None else f", and needs about exp({growth:.3g} n) samples"
        finding = f"is not efficient for this set (it seldom visits S_n / n near {near}{cost})"
    return [wording.doubtful_sampler(f"it {finding}", Use(verdict.recommendation or "mixture"))]


def _guarded(judge: Callable[[], list[Verdict]]) -> tuple[Caveat, ...]:
    try:
        return tuple(guard(judge()[0]))
    except NumericalFailure as failure:
        return tuple(guard(Verdict(2, "undetermined", str(failure))))


@lru_cache(maxsize=32)
def _twist_warnings(law: Cgf, event: Event, twist: tuple[float, ...] | None) -> tuple[Caveat, ...]:
    return _guarded(lambda: judge_twist(law, event, twist, [2]))


@lru_cache(maxsize=32)
def _proposal_warnings(law: Cgf, proposal: Cgf, event: Event) -> tuple[Caveat, ...]:
    return _guarded(lambda: judge_proposal(law, proposal, event, [2]))


def guard_twist(law: Cgf, event: Event, twist: Sequence[float] | None) -> list[Caveat]:
    return list(_twist_warnings(law, event, None if twist is None else tuple(twist)))


@lru_cache(maxsize=32)
def guard_twists(law: Cgf, event: Event, twists: Twists) -> tuple[Caveat, ...]:
    return _guarded(lambda: judge_twists(law, event, twists, [2]))


def guard_short_run(problem: SetProblem) -> list[Caveat]:
    """A chain's first and last steps can reach parts of a set that the long run cannot, and no verdict sees those."""
    if all(branch.independent for _, branch in problem.process.branches()):
        return []
    totals = (with_transform(branch.sum_of(problem.n)) for _, branch in problem.process.branches())
    reached = sum(len(minima(total, problem.target).points) for total in totals)
    if reached <= len(landscape(problem.limit, problem.mean_event).minima.points):
        return []
    finding = "the chain reaches a part of the set at this n but not in the long run"
    return [wording.doubtful_sampler(finding, Use("mixture"))]


def guard_proposal(law: Cgf, proposal: Cgf, event: Event) -> list[Caveat]:
    return list(_proposal_warnings(law, proposal, event))

"""Verdicts on the samplers of a walk that has one branch and can be twisted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import Any, Literal

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.paths.costs import drift, straight_cost
from raresim_cli.theory.paths.likely import profile_columns
from raresim_cli.theory.paths.moment_rates import (
    Counts,
    Moment,
    has_dominating_point,
    path_twist_moment,
    saddle_shortfall,
    step_twist_moment,
    stopped_moment,
)
from raresim_cli.theory.paths.profile import Profile
from raresim_cli.theory.paths.ruin import Ruin
from raresim_cli.theory.verdict import TOLERANCE, Verdict

Twisting = Literal["path-twist", "step-twist"]
_AT_ONCE = 1e-8
"""Margin: over the earliest time that a profile holds, 1e-9."""
_CONDITIONS = {"path-twist": "condition (11)", "step-twist": "conditions (14) and (15)"}


def on_profile(profile: Profile, nu: float, verdict: Any, reason: str, moment_rate: float | None = None) -> Verdict:
    columns = profile_columns(profile) if profile.most_likely else {}
    return Verdict(nu, verdict, reason, moment_rate=moment_rate, **columns)


def not_rare(profile: Profile, nu: float) -> Verdict | None:
    if profile.rate > 0:
        return None
    reason = "The walk's mean path crosses the boundary, so crossing is not rare and no twist is needed."
    return on_profile(profile, nu, "efficient", reason, 0.0)


def failed_assumption(profile: Profile) -> str | None:
    """Why no twist makes the most likely path typical, if none does."""
    if not profile.most_likely:
        return "The boundary is out of the walk's reach as n grows, so there is no rate to compare with."
    for crossing, twist in zip(profile.most_likely, profile.twists, strict=True):
        if math.isinf(twist):
            return "The most likely path takes the largest step every time, which no finite twist makes typical."
        slope, reached = crossing.value / crossing.time, float(drift(profile.law, twist))
        # Margin: over the error of a solved twist. One that stopped at the end of its domain misses by far more.
        if twist and not abs(reached - slope) <= 1e-3 * abs(slope - profile.law.mean[0]):
            return (
                "No twist with a finite moment generating function makes the walk steep enough to reach the boundary, "
                "so a few large steps are the likely cause, and the theorems do not cover that."
            )
    return None


def judge_naive(profile: Profile, nu: float) -> Verdict:
    reason = (
        "Every moment of a hit-or-miss sample equals the probability, so the samples needed grow like "
        f"exp({profile.rate:.4g} n), the inverse of the probability."
    )
    if not profile.most_likely:
        return Verdict(nu, "undetermined", failed_assumption(profile) or "")
    verdict = replace(on_profile(profile, nu, "inefficient", reason, profile.rate), twist=0.0, recommendation="mixture")
    return not_rare(profile, nu) or verdict


def outside_theorems(profile: Profile) -> str | None:
    """Why the theorems on one twist do not apply, if they do not."""
    if reason := failed_assumption(profile):
        return reason
    if profile.starts_at_zero:
        return (
            "The boundary touches 0 at t = 0, and the theorems need it to stay clear of 0: "
            "crossings in the first few steps, which one twist misses, may count as much as later ones."
        )
    if profile.steps is None and profile.aim[0].time < _AT_ONCE:
        return (
            "The most likely crossing comes at once, by a few very large steps, and the theorems do not cover that: "
            "a twist that makes such steps typical misses the later crossings."
        )
    return None


def judge_twist(profile: Profile, method: Twisting, nu: float, twist: float | None = None) -> Verdict:
    """For the twist of the most likely crossing, or for the user's own (Sadowsky's Proposition 1)."""
    if verdict := not_rare(profile, nu):
        reason = "Crossing is not rare, so any twist only adds variance."
        return (
            replace(verdict, verdict="undetermined", reason=reason, moment_rate=None, twist=twist) if twist else verdict
        )
    if reason_against := outside_theorems(profile):
        return replace(on_profile(profile, nu, "undetermined", reason_against), recommendation="mixture")
    alpha = profile.aim[1] if twist is None else twist
    moment = _moment(profile, method, nu, alpha)
    if _efficient(profile, method, nu, alpha):
        verdict = on_profile(profile, nu, "efficient", _praise(profile, method, nu), nu * profile.rate)
    else:
        verdict = replace(
            _inefficient(profile, nu, _blame(profile, method, nu, moment, alpha), moment),
            recommendation="step-twist" if _efficient(profile, "step-twist", nu, profile.aim[1]) else "mixture",
        )
    saddle_holds = _within(profile, saddle_shortfall(profile, alpha), 1)
    sadowsky: Any = "not applicable" if method == "path-twist" else "holds" if saddle_holds else "fails"
    return replace(verdict, sadowsky=sadowsky, has_dominating_point=has_dominating_point(profile), twist=alpha)


def _inefficient(profile: Profile, nu: float, reason: str, moment: Moment) -> Verdict:
    verdict = on_profile(profile, nu, "inefficient", reason, moment.rate if moment.rate > -math.inf else None)
    return replace(verdict, witness={"crossing_time": moment.crossing.time, "path": _tidy(moment.path)})


def judge_partition(profile: Profile, ends: Sequence[float], nu: float) -> Verdict:
    """Each side of each interval of time is a piece with its own twist. The slowest piece's moment is the whole's."""
    if verdict := not_rare(profile, nu):
        return verdict
    if reason := failed_assumption(profile):
        return on_profile(profile, nu, "undetermined", reason)
    moments, twists = [], []
    for curve, (start, end) in product(profile.curves, pairwise([0.0, *ends, 1.0])):
        counts = partial(_in_piece, curve.sign, start, end)
        if likeliest := profile.minima(partial(_cost_in_piece, profile, counts))[:1]:
            time, height = np.array([likeliest[0].time]), np.array([likeliest[0].height])
            twists.append(float(straight_cost(profile.law, curve.sign, time, height)[0][0]))
            moments += [stopped_moment(profile, nu, twists[-1], counts)] if math.isfinite(twists[-1]) else []
    worst, twists = min(moments, key=lambda moment: moment.rate), list(filter(math.isfinite, twists))
    if _within(profile, nu * profile.rate - worst.rate, nu):
        reason = f"In none of its {len(twists)} pieces does a crossing weigh more than the most likely one."
        return replace(on_profile(profile, nu, "efficient", reason, nu * profile.rate), twist=twists)
    reason = (
        f"The twist of its piece draws crossings at t = {worst.crossing.time:.4g} too seldom, and they dominate the "
        f"moment of order {nu:g}. Cut the boundary near that time."
    )
    return replace(_inefficient(profile, nu, reason, worst), twist=twists, recommendation="mixture")


def _in_piece(own_sign: int, start: float, end: float, sign: int, time: Array) -> Array:
    return (time > start) & (time <= end) & (sign == own_sign)


def _cost_in_piece(profile: Profile, counts: Counts, sign: int, time: Array, height: Array) -> Array:
    return np.where(counts(sign, time), straight_cost(profile.law, sign, time, height)[1], np.inf)


def _tidy(path: list[list[float]]) -> list[list[float]]:
    """A corner whose height is 0 but for the search's error is at 0."""
    size = max(abs(value) for _, value in path)
    # Margin: over the error of the search
    return [[time, value if abs(value) > 1e-6 * size else 0.0] for time, value in path]


def _moment(profile: Profile, method: Twisting, nu: float, alpha: float) -> Moment:
    return (path_twist_moment if method == "path-twist" else step_twist_moment)(profile, nu, alpha)


def _within(profile: Profile, shortfall: float, nu: float) -> bool:
    """A list of n looks has no limit, so there a moment may exceed its ideal by a factor e^(nu - 1), or e."""
    return shortfall <= TOLERANCE * nu * profile.rate + (max(nu - 1, 1) / profile.steps if profile.steps else 0.0)


def _efficient(profile: Profile, method: Twisting, nu: float, alpha: float) -> bool:
    return _within(profile, nu * profile.rate - _moment(profile, method, nu, alpha).rate, nu)


def _praise(profile: Profile, method: Twisting, nu: float) -> str:
    tolerance = f"a relative {TOLERANCE:g}" if profile.steps is None else f"a factor {math.exp(nu - 1):.2g} at this n"
    return (
        f"The twist aims at the most likely crossing, at t = {profile.aim[0].time:.4g}, and no other crossing weighs "
        f"more in the moment of order {nu:g} (Dieker and Mandjes, {_CONDITIONS[method]}, met within {tolerance})."
    )


def _blame(profile: Profile, method: Twisting, nu: float, moment: Moment, alpha: float) -> str:
    if moment.rate == -math.inf:
        return (
            f"The moment of order {nu:g} is infinite: a path can cross and yet take one step so far against the twist "
            "that its weight has no bound, since the moment generating function is infinite there."
        )
    target, place = (
        f"the {'upper' if crossing.sign > 0 else 'lower'} boundary at t = {crossing.time:.4g}"
        for crossing in (profile.aim[0], moment.crossing)
    )
    reason = (
        f"The twist aims at {target}, so paths that cross {place} are drawn too seldom and weigh too much: "
        f"they dominate the moment of order {nu:g} (Dieker and Mandjes, {_CONDITIONS[method]})."
    )
    if abs(alpha - profile.aim[1]) > TOLERANCE * abs(alpha):
        return (
            f"Only the twist {profile.aim[1]:.6g} makes the most likely crossing, of {target}, typical (Sadowsky, "
            f"Proposition 1). Under {alpha:g}, paths that cross {place} dominate the moment of order {nu:g}."
        )
    if len(profile.most_likely) > 1:
        return f"The most likely crossing is not unique, and one twist can aim at only one. {reason}"
    if nu > 2 and _efficient(profile, method, 2, alpha):
        return f"{reason} The variance is under control, but the error bars are unstable."
    return reason


def judge_cover(profile: Profile, twists: list[float], slack: float, nu: float) -> Verdict:
    """The covering condition: with a bounded likelihood ratio at every look, every moment decays as fast as it can."""
    if verdict := not_rare(profile, nu):
        return verdict
    if reason := failed_assumption(profile):
        return on_profile(profile, nu, "undetermined", reason)
    # Derived: the slack is capped at 700 below, since exp overflows at 709.8.
    subject = f"Its {len(twists)} twists cover" if len(twists) > 1 else "One twist covers"
    reason = (
        f"{subject} every crossing time that matters, within a factor {math.exp(min(slack, 700)):.2g}, so no path "
        "weighs much more than the probability itself (the covering condition of Sadowsky and Bucklew)."
    )
    return replace(on_profile(profile, nu, "efficient", reason, nu * profile.rate), twist=twists)


def judge_siegmund(ruins: tuple[Ruin, ...], nu: float, every_side: bool) -> Verdict:
    """Without end there is no n to grow, so the boundary is moved away instead, and rates are those of the whole."""
    first, rate = ruins[0], max(ruins[0].rate, 0.0)
    reason = (
        "Siegmund's twist makes ruin certain and no path weighs more than Lundberg's bound, so the relative error "
        "stays bounded however far away the boundary is."
    )
    verdict = Verdict(nu, "efficient", reason, rate, nu * rate, first.twist, [first.time], False, "holds")
    if every_side or len(ruins) == 1:
        return verdict
    reason = (
        f"Siegmund's twist aims at the {first.side.name} boundary, and a path that meets the {ruins[1].side.name} "
        "one instead has no bound on its weight."
    )
    return replace(
        verdict, verdict="undetermined", reason=reason, moment_rate=None, sadowsky="fails", recommendation="mixture"
    )

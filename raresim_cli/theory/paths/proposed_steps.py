"""Verdicts on a walk that is drawn, until it crosses, from steps of the user's own.

The moment of order nu is the mass of the crossing paths under the step measure (dP/dQ)^(nu - 1) dP. With L its log
transform, a crossing at the height h and the time t has the rate max over theta of theta h - t L(theta).
"""

import math
from dataclasses import replace

import numpy as np

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import with_transform
from raresim_cli.model.numerics.arrays import Array, in_chunks, quiet
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.numerics.perron import log_perron
from raresim_cli.model.processes.markov import MarkovAdditive, is_reducible
from raresim_cli.model.processes.process import Process
from raresim_cli.theory.paths.certainty import line_of
from raresim_cli.theory.paths.costs import cgf, drift
from raresim_cli.theory.paths.profile import Profile, limit_profile
from raresim_cli.theory.paths.ruin import Ruin, ruins
from raresim_cli.theory.paths.verdicts import judge_siegmund, not_rare, on_profile, outside_theorems
from raresim_cli.theory.sets.moment_measure import moment_measure
from raresim_cli.theory.verdict import Verdict

_TOLERANCE = 1e-4
"""Margin: over the error of a rate from the table, whose twists are 1% apart near the ideal one."""
_DIVERGENT_SHARE = 1e-3
"""Margin: the outermost nodes of a convergent integral hold far less of it than this."""
_MULTIPLES = np.exp(np.concatenate([np.arange(-120, -20) / 20, np.arange(-100, 100) / 100, np.arange(20, 121) / 20]))
"""Tuning: of nu times the ideal twist, at which an ideal proposal's L gives the rate exactly."""


def _log_transform(true: Law, proposal: Law, nu: float, twists: Array, twist: float) -> Array:
    law = with_transform(true)
    slope = float(drift(law, twist))
    measure = moment_measure(law, with_transform(proposal), nu, np.array([slope] if math.isfinite(slope) else []))

    def logs(rows: Array) -> Array:
        terms = measure.log_weights + rows * measure.points
        total = log_sum_exp(terms)
        on_fringe = np.exp(terms[:, measure.fringe] - total[:, None]).sum(axis=1)
        return np.where(on_fringe > _DIVERGENT_SHARE, np.inf, total)

    return in_chunks(logs, twists[:, None], len(measure.points))


@quiet
def _table(true: Process, proposal: Process, nu: float, twist: float) -> tuple[Array, Array]:
    """Twists of both signs, and L at each. For a chain it is the log of a Perron-Frobenius root."""
    twists = nu * abs(twist) * np.concatenate([-_MULTIPLES[::-1], [0.0], _MULTIPLES])
    if not (isinstance(true, MarkovAdditive) and isinstance(proposal, MarkovAdditive)):
        return twists, _log_transform(true.step, proposal.step, nu, twists, twist)
    if is_reducible(true):
        raise NumericalFailure("the theorems need an irreducible chain")
    kernels, by_pair = np.full((len(twists), *true.which.shape), -np.inf), {}
    for i, j in np.argwhere(true.log_transition > -np.inf):
        pair = true.laws[true.which[i, j]], proposal.laws[proposal.which[i, j]]
        if pair not in by_pair:
            by_pair[pair] = _log_transform(*pair, nu, twists, twist)
        kernels[:, i, j] = nu * true.log_transition[i, j] - (nu - 1) * proposal.log_transition[i, j] + by_pair[pair]
    finite = (kernels < np.inf).all(axis=(1, 2))
    logs = np.full(len(twists), np.inf)
    logs[finite] = log_perron(kernels[finite])[0]
    return twists, logs


def judge_proposal(problem: BoundaryProblem, proposal: Process, nu: float) -> Verdict:
    if problem.endless:
        ruin, ideal = ruins(problem)[0], judge_siegmund(ruins(problem), nu, every_side=False)
        return _judge_endless(ideal, ruin, *_table(problem.process, proposal, nu, ruin.twist))
    profile = limit_profile(problem)
    if not_rare(profile, nu):
        return on_profile(profile, nu, "undetermined", "Crossing is not rare, so there is no rate to compare with.")
    if reason := outside_theorems(profile):
        return replace(on_profile(profile, nu, "undetermined", reason), recommendation="mixture")
    return _judge_finite(profile, nu, *_table(problem.process, proposal, nu, profile.aim[1]))


def _judge_finite(profile: Profile, nu: float, twists: Array, logs: Array) -> Verdict:
    @quiet
    def cost(sign: int, time: Array, height: Array) -> Array:
        sizes, own = sign * twists[sign * twists >= 0], logs[sign * twists >= 0]
        pairs = np.column_stack([time, height])
        return in_chunks(lambda rows: (rows[:, 1:] * sizes - rows[:, :1] * own).max(axis=1), pairs, len(sizes))

    worst = profile.minima(cost)[0]
    allowed = _TOLERANCE * nu * profile.rate + (max(nu - 1, 1) / profile.steps if profile.steps else 0.0)
    if nu * profile.rate - worst.cost <= allowed:
        reason = (
            f"Its steps are those of the ideal twist, and no crossing weighs more in the moment of order {nu:g} than "
            f"the most likely one (Dieker and Mandjes, Lemma 1, met within a relative {_TOLERANCE:g})."
        )
        return on_profile(profile, nu, "efficient", reason, nu * profile.rate)
    reason = f"The moment of order {nu:g} is infinite: the proposal's tail is too light beside the steps'."
    if worst.cost > -math.inf:
        reason = (
            f"Paths that cross the {'upper' if worst.sign > 0 else 'lower'} boundary at t = {worst.time:.4g} are drawn "
            f"too seldom and weigh too much: they dominate the moment of order {nu:g} (Dieker and Mandjes, Lemma 1)."
        )
    verdict = on_profile(profile, nu, "inefficient", reason, worst.cost if worst.cost > -math.inf else None)
    witness = {"crossing_time": worst.time, "path": [[0.0, 0.0], [worst.time, worst.value]]}
    return replace(verdict, witness=witness, recommendation="mixture")


@quiet
def judge_endless_twist(ideal: Verdict, ruin: Ruin, twist: float) -> Verdict:
    """For the twist alpha, L(theta) = cgf(theta - (nu - 1) alpha) + (nu - 1) cgf(alpha)."""
    law, twists = ruin.side.limit, ideal.nu * ruin.twist * _MULTIPLES
    logs = cgf(law, twists - (ideal.nu - 1) * twist) + (ideal.nu - 1) * float(cgf(law, twist))
    return replace(_judge_endless(ideal, ruin, twists, logs), twist=twist)


@quiet
def _judge_endless(ideal: Verdict, ruin: Ruin, twists: Array, logs: Array) -> Verdict:
    """The moment decays by the largest s with L(sign s) <= s slope, which is nu gamma for Siegmund's twist alone."""
    (intercept, slope), best = line_of(ruin.side), ideal.nu * abs(ruin.twist)
    order = np.argsort(ruin.side.sign * twists)
    sizes = (ruin.side.sign * twists)[order]
    excess = logs[order] - sizes * slope
    inside = np.flatnonzero((sizes > 0) & (excess <= 0))
    verdict = replace(ideal, verdict="inefficient", moment_rate=None, sadowsky="fails", recommendation="mixture")
    if not len(inside):
        reason = f"The moment of order {ideal.nu:g} is infinite: the weights of long paths outgrow their rarity."
        return replace(verdict, reason=reason)
    around = slice(inside[-1], inside[-1] + 2)
    root = float(np.interp(0.0, np.nan_to_num(excess[around]), sizes[around]))
    if root >= best * (1 - _TOLERANCE):
        return ideal
    reason = (
        f"Only Siegmund's twist, {ruin.twist:.6g}, keeps the relative error bounded as the boundary moves away. Here "
        f"the moment of order {ideal.nu:g} decays by {root:.4g} a unit of capital, where it could by {best:.4g}."
    )
    return replace(verdict, reason=reason, moment_rate=root * intercept)

"""The sentences in which a verdict explains itself."""

import math

import numpy as np

from raresim_cli.model.caveats import Caveat, Kind, Use
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.verdict import TOLERANCE

VARADHAN = "the Varadhan condition of Dieker and Mandjes"
VARIANCE_RATE = "the variance rate function of Sadowsky and Bucklew"
UNREACHABLE = "S_n / n cannot reach the set as n grows: its probability is 0, and there is nothing to sample."
NOTHING_FOUND = "The search found no point of the set that the law can reach, and could not prove that there is none."
CONSEQUENCE = "so the estimate may be too low and its interval too narrow"
UNSURE = "but the search of the set could not rule out a point that it missed, so efficiency is not established."


def doubtful_sampler(finding: str, remedy: Use) -> Caveat:
    return Caveat(f"{finding}, {CONSEQUENCE}", remedy, kind=Kind.DOUBTFUL_SAMPLER)


def point_text(x: Array) -> str:
    # Tuning: an entry under 1e-6 of the largest is taken for the solver's error, and shown as 0.
    entries = ", ".join(f"{entry:.4g}" for entry in np.where(np.abs(x) < 1e-6 * np.abs(x).max(), 0.0, x))
    return entries if len(x) == 1 else f"({entries})"


def moment_name(nu: float) -> str:
    return "second moment" if nu == 2 else f"moment of order {nu:g}"


def efficient(theorem: str, nu: float, rate: float) -> str:
    if rate == 0:
        return "The set holds the mean, so it is not rare, and the samples needed do not grow with n."
    return (
        f"By {theorem}, the {moment_name(nu)} decays at {nu:g} times the probability's rate of {rate:.6g} (to a "
        f"relative tolerance of {TOLERANCE:g}), the fastest possible, so the samples needed do not grow exponentially."
    )


def inefficient(theorem: str, nu: float, rate: float, moment_rate: float, witness: Array) -> str:
    if moment_rate == -math.inf:
        return (
            f"By {theorem}, the {moment_name(nu)} is infinite: the set holds outcomes that are sampled far too "
            "seldom, and their weights have no bound."
        )
    growth = (nu * rate - moment_rate) / (nu - 1)
    return (
        f"By {theorem}, the {moment_name(nu)} decays at rate {moment_rate:.6g}, short of the {nu * rate:.6g} that "
        f"efficiency needs (relative tolerance {TOLERANCE:g}). Outcomes with S_n / n near {point_text(witness)} are "
        f"sampled too seldom, so the samples needed grow like exp({growth:.4g} n)."
    )


def on_edge(lost: Array) -> str:
    return (
        "The most likely point lies on the very edge of the law's support, so the twist toward it is infinite. "
        f"Outcomes with S_n / n near {point_text(lost)} are then never sampled, however many samples are drawn."
    )


def unstable(nu: float) -> str:
    return (
        f" The method is 2-efficient but not {nu:g}-efficient: its estimate converges quickly, but its error bars "
        "are unstable."
    )

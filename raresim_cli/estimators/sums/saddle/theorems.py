"""What Theorems 1 and 2 of Dey, Juneja and Agarwal say of `sp-is`."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from raresim_cli.estimators.inversion.representation import integrands, paper_line
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Paraboloid
from raresim_cli.theory.sets.landscape import landscape
from raresim_cli.theory.sets.verdicts import second_moment_verdicts
from raresim_cli.theory.verdict import Verdict

_THEOREM = "Theorem 2 of Dey, Juneja and Agarwal"


def judge_sp_is(problem: SetProblem, orders: Sequence[float], scheduled: bool, law_core: bool) -> list[Verdict]:
    """`scheduled` says that a and p grow with n, and `law_core` that the normal core leaves the kernel out."""
    found = landscape(problem.limit, problem.mean_event)
    columns = integrands(problem) if found.points and found.rate > 0 else []
    line = paper_line(columns[0]) if columns else None
    if not problem.process.independent or problem.process.step.atoms() is not None:
        reason = f"{_THEOREM} needs independent steps with a density (its Assumption 1)."
        return second_moment_verdicts(found, orders, reason, None)
    if line is None:
        reason = f"{_THEOREM} needs a rare set whose corner dominates it, with every face binding (its Assumption 2)."
        return second_moment_verdicts(found, orders, reason, None)
    if not scheduled:
        reason = (
            f"The assumptions of {_THEOREM} on the law and on the dominating point hold, but a or p is fixed. The "
            "weights then converge, so the relative error stays bounded; it vanishes only if both are left to grow."
        )
        return second_moment_verdicts(found, orders, reason, "bounded")
    if not isinstance(problem.target, Paraboloid):
        reason = f"The assumptions of {_THEOREM} hold, so the relative error of one sample vanishes as n grows."
        return second_moment_verdicts(found, orders, reason, "vanishing")
    if not law_core:
        reason = (
            f"On a paraboloid the kernel tends to a normal curve, not to 1, so Assumption 3 of {_THEOREM} fails. "
            "This sampler takes that curve into its core, and the rest of the kernel does tend to 1, so the relative "
            "error vanishes all the same. For the paper's own sampler, set core: law."
        )
        return second_moment_verdicts(found, orders, reason, "vanishing")
    cov = _limiting_cov(line)
    reason = (
        f"On a paraboloid Assumption 3 of {_THEOREM} fails. As in its Example 6, the relative error is bounded but "
        f"does not vanish: the CoV tends to {cov:.3g}."
    )
    verdicts = second_moment_verdicts(found, orders, reason, "bounded")
    return [replace(verdict, details=verdict.details | {"limiting_cov": cov}) for verdict in verdicts]


def _limiting_cov(line: Line) -> float:
    """Of exp(-t.K t / 2) for normal t with precision H: its squared CoV is |H + K| / sqrt(|H| |H + 2 K|) - 1."""
    own, kernel = line.law.hessian(line.theta), line.kernel.leading_hessian(line.theta)
    logs = [np.linalg.slogdet(own + k * kernel)[1] for k in range(3)]
    return math.sqrt(max(math.expm1(logs[1] - (logs[0] + logs[2]) / 2), 0.0))

"""The `payoff` of an expectation."""

from typing import Any

from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.problems import Statistic
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.arithmetic import literal
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.events import build_event, in_statistic
from raresim_cli.spec.fields import Scope


def expectation_problem(
    law: Distribution, n: int, statistic: Statistic, payoff: Any, event: Any, scope: Scope
) -> ExpectationProblem:
    from raresim_cli.estimators.expectations.payoff_parts import undefined_place

    with Under("event"):
        region = None if event is None else build_event(event, law.dim, statistic, scope)
    with Under("payoff"):
        if isinstance(payoff, bool) or not isinstance(payoff, str | int | float):
            raise Fault(f"Expected a formula, but found {shown(payoff)}. Write one such as max(x - 10, 0).")
        is_text = isinstance(payoff, str)
        formula = in_statistic(payoff, law.dim, statistic, scope) if is_text else literal(scope.scalar(payoff))
        problem = ExpectationProblem(law, n, statistic, formula, region)
        if place := undefined_place(problem):
            raise Fault(
                f"The payoff gives NaN or no finite value {place}, which has positive probability. Change it, or add "
                "an event that leaves those values out."
            )
    return problem

"""The `payoff` of an expectation."""

from typing import Any

from raresim_cli.estimators.expectations.payoff_parts import undefined_place
from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.formulas.algebra import variable
from raresim_cli.model.problems import Statistic
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.events import build_event
from raresim_cli.spec.fields import Scope
from raresim_cli.spec.formula import substitute
from raresim_cli.spec.laws.derived import read_formula


def expectation_problem(
    law: Distribution, n: int, statistic: Statistic, payoff: Any, event: Any, scope: Scope
) -> ExpectationProblem:
    with Under("event"):
        region = None if event is None else build_event(event, law.dim, statistic, scope)
    with Under("payoff"):
        names = ["x", "x1"] if law.dim == 1 else [f"x{j + 1}" for j in range(law.dim)]
        formula = substitute(read_formula(payoff, names, scope), {"x": variable("x1")})
        problem = ExpectationProblem(law, n, statistic, formula, region)
        if place := undefined_place(problem):
            raise Fault(
                f"The payoff gives NaN or no finite value {place}, which has positive probability. Change it, or add "
                "an event that leaves those values out."
            )
    return problem

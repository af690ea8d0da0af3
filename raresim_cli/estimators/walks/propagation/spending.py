"""Boundaries from spending functions."""

from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import ModelError
from raresim_cli.model.expression import Expression


def with_spending(problem: BoundaryProblem, functions: dict[int, Expression]) -> BoundaryProblem:
    raise ModelError("give the levels themselves", "upper")

"""The closed-form approximation c_n: Dey, Juneja and Agarwal, equations (1) and (24)."""

import math
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.inversion.representation import integrands, paper_line, windows
from raresim_cli.estimators.inversion.window import Side
from raresim_cli.estimators.payoff import log_units, quantities
from raresim_cli.estimators.quadrature.integrand import Integrand
from raresim_cli.model.problems import SetProblem, TailProblem
from raresim_cli.model.sets.events import Polyhedron

_BINDS = 1e-6
"""Margin: in standard deviations, over the error of the most likely point, within which an end binds."""


def _binding(problem: TailProblem) -> list[Integrand]:
    """Without the coordinates that do not bind at the most likely point, since their share tends to 1."""
    window = windows(problem)[0]
    if window.law.dim > 1:
        found = window.likeliest
        sd = np.sqrt(np.diag(window.law.hessian(found.twist)))
        for j, side in enumerate(window.sides):
            if min(found.point[j] - side.low, side.high - found.point[j]) > _BINDS * sd[j]:
                window = window.with_side(j, Side(-math.inf))
    bounded = window.bounded()
    return [bounded.integrand()] if bounded else []


@lru_cache(maxsize=8)
def log_asymptotics(problem: SetProblem) -> dict[str, float]:
    """By quantity; empty where there is no dominating point with a positive twist."""
    boxed = isinstance(problem, TailProblem) and isinstance(problem.target, Polyhedron)
    columns = _binding(problem) if isinstance(problem, TailProblem) and boxed else integrands(problem)
    line = paper_line(columns[0]) if columns else None
    if line is None or len(problem.process.branches()) > 1:
        return {}
    kernels = np.array([float(column.kernel.log(line.theta)) for column in columns])
    logs = [float(value) for value in line.log_laplace - line.log_kernel + kernels + log_units(problem)][:2]
    return dict(zip(quantities(problem), logs + [value - logs[0] for value in logs[1:]], strict=False))

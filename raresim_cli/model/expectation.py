"""The expectation of a formula in the statistic, over a set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.log_values import log_value
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import snap, tie_widths
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem
from raresim_cli.model.sets.events import Event, Polyhedron


@dataclass(frozen=True, eq=False)
class ExpectationProblem(SetProblem):
    """E[payoff(T); T in event], for a payoff in x1, x2, ... With no event, the set is the whole space."""

    command = "expectation"
    payoff: Expression
    event: Event | None = None

    @property
    def quantities(self) -> tuple[str, ...]:
        return ("expectation",)

    @cached_property
    def stated_event(self) -> Event:
        everywhere = np.full(self.dim, np.inf)
        return self.event or Polyhedron.closed(np.eye(self.dim), -everywhere, everywhere)

    def log_payoffs(self, sums: Array) -> tuple[Array, Array]:
        """At values of S_n, shape (size, dim): the payoff's sign, 0 outside the set, and the log of its size."""
        columns = sums.T.copy()
        slacks = np.zeros(columns.shape)
        for j, marginal in self._with_atoms:
            if marginal.lattice is not None:
                columns[j] = snap(marginal.lattice, columns[j])
            else:
                slacks[j] = tie_widths(marginal, columns[j], np.ones(()))
        names = [f"x{j + 1}" for j in range(self.dim)]
        variables = dict(zip(names, columns / self.scale, strict=True))
        found = log_value(self.payoff, variables)
        sign, log = found.sign, found.log
        if self._with_atoms:  # rounding must not decide a tie inside the payoff, nor leave 1e-17 for a 0
            tied = self.payoff.evaluate_with_ties(variables, dict(zip(names, slacks / self.scale, strict=True)))[0]
            is_plain = np.isfinite(tied) & found.is_plain & ((tied != 0) | (found.value != 0) | (sign == 0))
            with np.errstate(all="ignore"):
                sign, log = np.where(is_plain, np.sign(tied), sign), np.where(is_plain, np.log(np.abs(tied)), log)
        inside = self.hits(sums)
        return np.where(inside, sign, 0.0), np.where(inside, log, -np.inf)

    @cached_property
    def _with_atoms(self) -> list[tuple[int, Law]]:
        marginals = (affine(self.total, row[None, :]) for row in np.eye(self.dim))
        return [(j, marginal) for j, marginal in enumerate(marginals) if marginal.atoms()]

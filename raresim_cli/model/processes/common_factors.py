"""Steps whose parameters are random: drawn afresh for every step, or once for the whole path."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.families.law_rows import Rows
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import Cgf
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.conditional.conditioning import Conditioning, Cover
from raresim_cli.model.processes.conditional.factor_parts import atoms_of
from raresim_cli.model.processes.conditional.sampled_conditional import SampledConditional
from raresim_cli.model.processes.joint import Joint
from raresim_cli.model.processes.per_path import PathMixture
from raresim_cli.model.processes.process import Process, as_process

_MOST_COMPONENTS = 64
"""Tuning: factors with so few values make a plain mixture, on which every method works, and which each is a loop."""


class CommonFactors(Process):
    """Given the factors, the steps are those of the conditioning's law."""

    def __init__(self, conditioning: Conditioning) -> None:
        self.conditioning, self.dim = conditioning, conditioning.dim

    def sum_of(self, n: int) -> Law:
        return self.step if n == 1 else SampledConditional(self.conditioning, n)

    @property
    def limit(self) -> Cgf:
        raise NumericalFailure("with common factors the mean of the steps tends to no constant, so there is no rate")

    @cached_property
    def step(self) -> SampledConditional:
        return SampledConditional(self.conditioning)

    def mapped(self, matrix: Array, terms: Sequence[tuple[Law, Array]], shift: Array) -> Process:
        return Joint([(self, matrix), *((as_process(law), each) for law, each in terms)], shift)


class FactorBranch:
    """A process with one branch, as a sum of terms of which some have common factors. A point lists all of those."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self._terms = [term for term, _ in process.parts] if isinstance(process, Joint) else [process]
        self.with_factors = [term for term in self._terms if isinstance(term, CommonFactors)]
        self.conditionings = [term.conditioning for term in self.with_factors]
        self.laws = [law for given in self.conditionings for law in given.factors.laws]
        is_alone = len(self._terms) == len(self.conditionings) == process.dim == 1
        self.terms = self.conditionings[0].terms if is_alone else 0
        """If a step is `shift` plus a sum of terms from one closed-form family, their number; and otherwise 0."""
        self.shift = float(process.shift[0]) if isinstance(process, Joint) else 0.0

    @property
    def continuous(self) -> int:
        return sum(not law.is_discrete for law in self.laws)

    def covers(self, depth: float) -> list[Cover]:
        return [cover for given in self.conditionings for cover in given.covers(depth)]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.hstack([law.sample(rng, size) for law in self.laws])

    def given(self, point: Array) -> Process:
        ends = np.cumsum([given.factors.width for given in self.conditionings], dtype=int)
        points = iter(np.split(point, ends[:-1]))
        terms = [
            as_process(term.conditioning.law(next(points))) if isinstance(term, CommonFactors) else term
            for term in self._terms
        ]
        return self.process.with_parts(terms) if isinstance(self.process, Joint) else terms[0]

    def rows(self, points: Array, n: int) -> Rows:
        """The sums of n steps without their shifts, for a branch with `terms`."""
        rows = self.conditionings[0].rows(points).merged().summed(n)
        return rows.scaled(float(self.process.matrices[0][0, 0])) if isinstance(self.process, Joint) else rows


def factor_branches(process: Process) -> list[tuple[float, FactorBranch]]:
    return [(log_weight, FactorBranch(branch)) for log_weight, branch in process.branches()]


def has_factors(process: Process) -> bool:
    return not process.independent and any(branch.with_factors for _, branch in factor_branches(process))


def is_independent_given_factors(process: Process) -> bool:
    """For one branch. It is False where there are no factors."""
    branch = FactorBranch(process)
    if not branch.with_factors:
        return False
    return branch.given(np.concatenate([given.factors.typical for given in branch.conditionings])).independent


def per_path(conditioning: Conditioning) -> Process:
    if (listed := _few_points(conditioning)) is not None:
        return PathMixture([as_process(conditioning.law(point)) for point in listed[0]], listed[1])
    _ = conditioning.probes  # it raises where a parameter is invalid
    return CommonFactors(conditioning)


def per_step(conditioning: Conditioning) -> Law:
    """A mixture, a numerical law with its own twists and bounds, or else a law that can only be sampled."""
    if not isinstance(conditioning.template.example, Law):
        raise ModelError("a law that describes a whole path cannot be drawn afresh at each step: use per: path", "per")
    if (listed := _few_points(conditioning)) is not None:
        return mixture([as_process(conditioning.law(point)).step for point in listed[0]], listed[1])
    from raresim_cli.model.laws.tabulated.pieces import normalised_law
    from raresim_cli.model.processes.conditional.marginal import listed_marginal, marginal_source

    _ = conditioning.probes
    sampled = SampledConditional(conditioning)
    with contextlib.suppress(NumericalFailure):
        return normalised_law(marginal_source(sampled)) if conditioning.terms == 1 else listed_marginal(sampled)
    return sampled


def _few_points(conditioning: Conditioning) -> tuple[list[Array], Array] | None:
    """Every point that the factors can take, and the log masses, if they are few and exact."""
    laws = conditioning.factors.laws
    if not math.prod(map(_value_count, laws)) <= _MOST_COMPONENTS:
        return None
    tables = [atoms_of(law, math.inf) for law in laws]
    points = [np.hstack(values) for values in itertools.product(*(table.values for table in tables))]
    return points, np.array([sum(logs) for logs in itertools.product(*(table.masses.log_scale for table in tables))])


def _value_count(law: Law) -> float:
    if isinstance(law, Discrete):
        return len(law.values) if law.errors is None else math.inf
    lattice = law.lattice if law.dim == 1 and law.has_density else None
    return math.inf if lattice is None else float(np.ptp(law.support)) / (lattice.span or 1.0) + 1

"""What every method for boundaries does around its own estimator."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate, Method, Need, Sampler
from raresim_cli.estimators.refusals import unmet_need
from raresim_cli.estimators.walks.branches import added, branching, joint_verdict
from raresim_cli.estimators.walks.sampling.marginals import bounds_on_rows, crossing_bounds
from raresim_cli.estimators.walks.sampling.routes import MOST_COLUMNS, RowSampler
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.boundaries.quantities import DEFAULT_QUANTITIES
from raresim_cli.model.caveats import Caveat
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.processes.markov import is_reducible
from raresim_cli.theory.paths.certainty import certainty, trivial_values
from raresim_cli.theory.paths.likely import heavy_side, likely_columns
from raresim_cli.theory.paths.looks import looks_of
from raresim_cli.theory.paths.ruin import ruins
from raresim_cli.theory.verdict import Verdict

_ROUGH_LAW = 3e-3
"""Margin: a third of the default precision. A law that errs by more over a whole path would bias a sampled row."""


class WalkMethod(Method[BoundaryProblem, BoundaryProblem]):
    """Gives what is certain, takes a per-path mixture branch by branch, and holds a sampler to the looks' tails."""

    commands = ("boundary",)
    only_samples: ClassVar[bool] = True

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        """The method's own reason to refuse."""
        return None

    @abstractmethod
    def build(self, branch: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        """The method's own set-up, for one branch with a row that is not trivial. It gives every row."""

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        """The method's own verdict on the chance of crossing, for such a branch with a light tail and no floor."""
        return super().judge(branch, [nu])[0]

    def log_guess(self, branch: BoundaryProblem) -> float:
        """Roughly the log of a branch's probability, which sets its share of the paths."""
        if not branch.is_plain or not branch.process.has_transform or heavy_side(branch):
            return 0.0
        if (known := certainty(branch)) is not None:
            return 0.0 if known.crosses else -np.inf
        return -looks_of(branch).least_rate

    def refusal(self, problem: BoundaryProblem) -> str | None:
        if reason := unmet_need(self.needs, problem.process):
            return reason
        for branch in _open_branches(problem):
            if Need.TWIST in self.needs and (side := heavy_side(branch)):
                return no_twist(side)
            if self.only_samples and (reason := sampling_refusal(branch)):
                return reason
            if reason := self.own_refusal(branch):
                return reason
            if Need.TWIST in self.needs and (reason := endless_refusal(branch, self.only_samples)):
                return reason
        return None

    def prepare(self, problem: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        parts = [self._prepared(branch, budget) for _, branch in problem.branches]
        prepared = parts[0] if len(parts) == 1 else self._joined(problem, parts)
        prepared.details = likely_columns(problem) | prepared.details
        twists = np.ravel(prepared.details.get("twist", []))[-1:]
        if self.name != "naive" and twists.size and twists[0] is not None:
            prepared.notes += problem.process.cautions(twists)
            if isinstance(prepared, Sampler):
                prepared.warnings += _rough_law(problem, float(twists[0]))
        if isinstance(prepared, Sampler):
            prepared.bounds = bounds_on_rows(problem, [_bounds(branch) for _, branch in problem.branches])
        return prepared

    def _prepared(self, branch: BoundaryProblem, budget: Budget) -> Answer | Sampler:
        rows, known = branch.rows, certainty(branch)
        exact = {
            index: replace(Estimate.plain(rows[index].quantity, value, 0.0, "exact"), columns=rows[index].columns)
            for index, value in trivial_values(branch).items()
        }
        notes = [known.reason] if known and any("_by_look" not in row.quantity for row in exact.values()) else []
        if any(estimate.log_value == math.inf for estimate in exact.values()):
            notes.append("The mean stopping time is infinite: the walk may never cross, or has no drift to a side.")
        if len(exact) == len(rows):
            return Answer(algorithm="exact", estimates=list(exact.values()), notes=notes)
        prepared = self.build(branch, budget)
        if isinstance(prepared, Answer):
            prepared.estimates = [exact.get(index, own) for index, own in enumerate(prepared.estimates)]
        elif isinstance(prepared, RowSampler):
            prepared.exact = exact
        prepared.notes += notes
        return prepared

    def _joined(self, problem: BoundaryProblem, parts: list[Answer | Sampler]) -> Answer | Sampler:
        answers = [part for part in parts if isinstance(part, Answer)]
        joined: Answer | Sampler
        if len(answers) == len(parts):
            joined = added(self.name, answers, np.array([weight for weight, _ in problem.branches]))
        else:
            guesses = np.array([self.log_guess(branch) for _, branch in problem.branches])
            joined = branching(self.name, problem, parts, guesses)
        for number, part in enumerate(parts, 1):
            joined.warnings += [each.about(f"Component {number} of the mixture") for each in part.warnings]
            joined.notes += [f"Component {number} of the mixture: {text}" for text in part.notes]
        return joined

    def judge(self, problem: BoundaryProblem, orders: Sequence[float]) -> list[Verdict]:
        problem = problem if problem.is_plain else replace(problem, quantities=DEFAULT_QUANTITIES)
        branches, better = _open_branches(problem), None
        if not branches:
            reason = " ".join(["No sampling is needed.", *self.prepare(problem, Budget()).notes])
        elif not problem.process.has_transform:
            reason, better = "The law can only be sampled, so no twist exists and no rate is known. Use naive.", "naive"
        elif any(map(heavy_side, branches)):
            better = "convolution" if problem.endless else "auto"
            reason = (
                "The steps have a heavy tail toward the boundary, so no exponential twist exists, and the "
                f"probability has no exponential rate. Use {better}, which does not need one."
            )
        elif any(is_reducible(branch.process) for branch in branches):
            reason, better = "The theorems need an irreducible chain, and this one can be absorbed.", "auto"
        elif problem.floor is not None:
            reason, better = "The theorems are about a free walk, and do not cover one with a floor.", "auto"
        else:
            return [joint_verdict([self.verdict(branch, nu) for branch in branches]) for nu in orders]
        return [Verdict(nu, "undetermined", reason, recommendation=better) for nu in orders]


def no_twist(side: str) -> str:
    limit = "high" if side == "upper" else "low"
    return (
        f"the steps have a heavy tail toward the {side} boundary: their moment generating function is infinite "
        f"there, so no exponential twist exists. A limit would give one, as in {{type: clipped, {limit}: LIMIT, "
        "of: {...}}"
    )


def sampling_refusal(branch: BoundaryProblem) -> str | None:
    if len(branch.rows) > MOST_COLUMNS:
        return f"a sampler gives at most {MOST_COLUMNS} rows, and these quantities have {len(branch.rows):,}"
    return None


def endless_refusal(branch: BoundaryProblem, needs_ruins: bool) -> str | None:
    """Without Lundberg's exponent there is no twist under which a path ends."""
    if not branch.endless:
        return None
    if branch.floor is not None:
        may_go_on = needs_ruins and not branch.process.independent and certainty(branch) is None
        return "with n: inf a path of this chain might never end: give a finite n" if may_go_on else None
    if is_reducible(branch.process):
        return "with n: inf a chain that can be absorbed has no one twist: give a finite n" if needs_ruins else None
    if certainty(branch) is not None and not needs_ruins:
        return None
    try:
        if not ruins(branch) and certainty(branch) is None:
            return "the walk can gain only so much on the boundary, or its drift is lost in rounding: give a finite n"
    except NumericalFailure as failure:
        return str(failure)
    return None


def _open_branches(problem: BoundaryProblem) -> list[BoundaryProblem]:
    return [branch for _, branch in problem.branches if len(trivial_values(branch)) < len(branch.rows)]


def _bounds(branch: BoundaryProblem) -> tuple[float, float]:
    known = certainty(branch)
    if known is None:
        return (-math.inf, 0.0) if branch.endless and is_reducible(branch.process) else crossing_bounds(branch)
    return (0.0, 0.0) if known.crosses else (-math.inf, -math.inf)


def _rough_law(problem: BoundaryProblem, twist: float) -> list[Caveat]:
    """A law that was limited numerically can be known only roughly in places, which no sample can show."""
    step = problem.process.step
    if not isinstance(step, TransformLaw) or problem.endless or not step.domain[0] < twist < step.domain[1]:
        return []
    error = problem.n * step.cgf_error(np.array([twist + 0j]))
    cause = f"the law itself is known only to within {min(error, 1):.0%} where this answer lies"
    return [Caveat(cause, "limit its terms or its severity instead")] if error > _ROUGH_LAW else []

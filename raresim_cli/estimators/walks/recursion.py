"""The crossing probability by numerical recursion in twisted measures, with a bound from refinement."""

import math
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.estimators.walks.propagation.exact_masses import chain_crossing, chain_refusal
from raresim_cli.estimators.walks.propagation.survivors import STEP_WORK, Survivors
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.theory.paths.looks import LONGEST_HORIZON, cover, horizon, log_left_out, looks_of, steps_of
from raresim_cli.theory.verdict import Verdict

# Work is counted in rough nanoseconds from sizes alone, so that the answer does not depend on the machine's load.
_CHEAP_WORK, _MOST_WORK = 3e8, 2e10
_FINE, _GOOD, _USELESS = 1e-9, 1e-4, 0.01
_SLACK, _MOST_TWISTS = 4.0, 512
_TOO_LONG = "a grid fine enough for these steps, carried over so many looks, would take too long"


@dataclass(frozen=True)
class Recursion(WalkMethod):
    """Armitage, McPherson and Rowe's recursion for repeated significance tests, run once for each covering twist."""

    name = "recursion"

    def own_refusal(self, branch: BoundaryProblem) -> str | None:
        law = branch.process.step
        if not branch.process.independent and (reason := chain_refusal(branch)):
            return reason
        if law.lattice is None and law.atoms() is not None:
            return "it needs steps that have a density or lie on a lattice, and these have atoms off any lattice"
        if any(side.dips is not None for side in branch.sides):
            return "it looks only at the steps, and with polygonal monitoring this boundary can be crossed between them"
        return None

    def most_work(self, branch: BoundaryProblem, budget: Budget) -> float:
        return _MOST_WORK

    def build(self, branch: BoundaryProblem, budget: Budget) -> Answer:
        if not branch.process.independent:
            estimate, evaluations = chain_crossing(branch)
            return Answer(algorithm=self.name, estimates=[estimate], evaluations=evaluations)
        if branch.endless and horizon(branch) > LONGEST_HORIZON:
            raise NumericalFailure(f"ruin can take {horizon(branch):.1e} steps, too many to follow on a grid")
        looks = looks_of(branch)
        groups = cover(branch.limit, looks, _SLACK, _MOST_TWISTS, by_own_rate=False)
        if groups is None:
            raise NumericalFailure(f"the boundary needs more than {_MOST_TWISTS} twists, each with its own grid")
        steps, most_work = steps_of(groups), self.most_work(branch, budget)
        ends = np.searchsorted(steps, [group.looks.step.max() for group in groups], "right")
        if ends.sum() * STEP_WORK > most_work / 2:
            raise NumericalFailure(_TOO_LONG)
        runs = [
            Survivors(branch, group, looks.least_rate, steps[:end]) for group, end in zip(groups, ends, strict=True)
        ]
        refinement = _Refinement(runs, most_work)
        value, error = refinement.run(budget.precision)
        error += math.exp(log_left_out(looks) + looks.least_rate)
        if not error < _USELESS * value:
            raise NumericalFailure("the grid did not converge within the work allowed")
        log_value, log_error = (math.log(x) - looks.least_rate for x in (value, error))
        estimate = Estimate("probability", min(log_value, 0.0), log_error, "numerical")
        answer = Answer(algorithm=self.name, estimates=[estimate], evaluations=refinement.evaluations)
        if budget.precision is not None and error > budget.precision * value:
            answer.warnings.append(f"The error bound is {error / value:.1e}, short of the precision asked for.")
        return answer

    def verdict(self, branch: BoundaryProblem, nu: float) -> Verdict:
        reason = "The recursion is deterministic and draws no samples, so efficiency does not apply to it."
        return Verdict(nu, "undetermined", reason)


class _Refinement:
    """Repeats the count on finer grids until the changes bound its error."""

    def __init__(self, runs: list[Survivors], most_work: float) -> None:
        self.runs, self.most_work, self.evaluations, self.spent = runs, most_work, 0, 0.0

    def run(self, precision: float | None) -> tuple[float, float]:
        lattice = self.runs[0].problem.limit.lattice
        if lattice is not None:
            spacings = np.full(len(self.runs), lattice.span)
            self._afford([spacings])
            return self._count(spacings)
        starts, smooth = zip(*map(_first_spacing, self.runs), strict=True)
        spacings, ratio, least_levels = np.array(starts), (1.25 if all(smooth) else 2.0), (2 if all(smooth) else 3)
        self._afford([spacings / ratio**level for level in range(least_levels)])
        slowest = min(map(_slowest_shrinking, self.runs, spacings.tolist()))
        values: list[float] = []
        while True:
            value, unseen = self._count(spacings)
            values.append(value)
            spacings = spacings / ratio
            if len(values) < least_levels:
                continue
            seen = 4 * abs(values[-1] - values[-2]) if all(smooth) else _remainder(values, unseen, slowest)
            error, ahead = seen + unseen, self.spent + self._work(spacings)
            enough = (precision or (_FINE if ahead < _CHEAP_WORK else _GOOD)) * value
            if error <= enough or seen <= 4 * unseen or ahead > self.most_work:
                return value, error

    def _work(self, spacings: Array) -> float:
        return sum(run.work(spacing) for run, spacing in zip(self.runs, spacings, strict=True))

    def _afford(self, levels: list[Array]) -> None:
        if not all(np.all(spacings > 0) for spacings in levels) or sum(map(self._work, levels)) > self.most_work:
            raise NumericalFailure(_TOO_LONG)

    def _count(self, spacings: Array) -> tuple[float, float]:
        pairs = list(zip(self.runs, spacings.tolist(), strict=True))
        self.spent += self._work(spacings)
        self.evaluations += sum(int(run.nodes(spacing).sum()) for run, spacing in pairs)
        values, errors = zip(*(run.count(spacing) for run, spacing in pairs), strict=True)
        return sum(values), sum(errors)


def _first_spacing(run: Survivors) -> tuple[float, bool]:
    """A spacing that resolves the twisted step, and whether its transform has died away by that grid's frequencies."""
    law, theta = run.law, run.group.twist
    spacing = min(run.spread, law.resolution(np.array([theta]))) / 4
    if not spacing > 0:
        return 0.0, False
    spacings = spacing / 1.25 ** np.arange(7)
    # The filter starts to act at 1.4 / spacing, and has done its work by twice that.
    z = theta + 1j * np.outer([1.4, 2.8], 1 / spacings)
    with np.errstate(all="ignore"):
        left = law.envelope(z[..., None]) - float(law.cgf(np.array([theta])))
    quiet = (left[0] < -15) & (left[1] < -28)
    return (float(spacings[np.argmax(quiet)]), True) if quiet.any() else (spacing, False)


def _slowest_shrinking(run: Survivors, spacing: float) -> float:
    """The factor by which the transform falls when the frequency doubles: near 1 for a density with a sharp pole."""
    with np.errstate(all="ignore"):
        levels = run.law.envelope(run.group.twist + 1j * np.array([[4.0], [8.0]]) / spacing)
        return float(np.clip(np.nan_to_num(np.exp(levels[0] - levels[1]), nan=2.0), 1.01, 2.0))


def _remainder(values: list[float], noise: float, slowest: float) -> float:
    """What is left after the last value, if the changes shrink no faster than they have, or than they may."""
    before, last = np.abs(np.diff(values[-3:])).tolist()
    if max(last, before) <= noise:
        return 2 * noise
    if before <= 1.2 * last:
        return math.inf
    return 3 * max(last, before / 4) * max(1 / (slowest - 1), last / (before - last))

"""What every method for sums does around its own estimator."""

import contextlib
from abc import abstractmethod
from collections.abc import Sequence

from raresim_cli.estimators.contract import Answer, Budget, Method, Need, Sampler
from raresim_cli.estimators.inversion.asymptotic import log_asymptotics
from raresim_cli.estimators.inversion.variances import log_naive_variances
from raresim_cli.estimators.refusals import has_twist, heavy_tail, no_twist, unmet_need
from raresim_cli.estimators.sums.cheap_bounds import supply_checks
from raresim_cli.estimators.sums.trivial import likeliest, trivial_answer
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.problems import OvershootProblem, QuantileProblem, SetProblem
from raresim_cli.model.processes.markov import is_reducible
from raresim_cli.theory.verdict import Verdict


class SumMethod(Method[SetProblem | QuantileProblem, SetProblem]):
    """Answers trivial sets, turns quantiles into overshoots, and adds the checks, c_n and the law's own cautions."""

    def own_refusal(self, problem: SetProblem) -> str | None:
        """The method's own reason to refuse."""
        return None

    def at_once(self, problem: SetProblem, budget: Budget) -> Answer | None:
        """A whole answer, c_n included, to a problem so plain that it needs none of the analysis."""
        return None

    @abstractmethod
    def build(self, problem: SetProblem, budget: Budget) -> Answer | Sampler:
        """The method's own set-up."""

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer | Sampler:
        from raresim_cli.estimators.quantiles.sampled import sampled_quantile

        return sampled_quantile(problem, budget, self.build, check=supply_checks)

    def refusal(self, problem: SetProblem | QuantileProblem) -> str | None:
        if reason := unmet_need(self.needs, problem.process):
            return reason
        if Need.TWIST in self.needs and (reason := heavy_tail(problem)):
            return reason
        return self.own_refusal(problem.typical_overshoot() if isinstance(problem, QuantileProblem) else problem)

    def prepare(self, problem: SetProblem | QuantileProblem, budget: Budget) -> Answer | Sampler:
        if isinstance(problem, QuantileProblem):
            prepared = self.quantile(problem, budget)
        elif (answer := self.at_once(problem, budget) or trivial_answer(problem)) is not None:
            return answer
        else:
            prepared = self.build(problem, budget)
            supply_checks(prepared)
            _describe(problem, prepared)
        if isinstance(prepared, Sampler) and not has_twist(problem):
            from raresim_cli.estimators.sums.cheap_heavy_bounds import supply_missing_moments

            supply_missing_moments(problem, prepared)
        return prepared

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        """The method's own verdicts, for a set toward which a twist exists."""
        return super().judge(problem, orders)

    def judge(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        if not has_twist(problem):
            reason = f"No exponential twist exists, so there is no rate for the theorems to judge: {no_twist(problem)}."
        elif any(is_reducible(branch) for _, branch in problem.process.branches()):
            reason = "The theorems need an irreducible chain, and this one can be absorbed."
        else:
            return self.verdicts(problem, orders)
        return [Verdict(nu, "undetermined", reason, recommendation="auto") for nu in orders]


def _describe(problem: SetProblem, prepared: Answer | Sampler) -> None:
    """Adds the law's cautions, and the columns that only describe: those are left empty where they would take long."""
    if prepared.algorithm == "convolution" or not (problem.target.convex and has_twist(problem)):
        return
    with contextlib.suppress(NumericalFailure):
        theta = likeliest(problem).twist
        prepared.notes += problem.process.cautions(theta)
        prepared.log_asymptotic = log_asymptotics(problem)
        if isinstance(prepared, Sampler) and isinstance(problem, OvershootProblem) and problem.dim == 1:
            prepared.log_naive_variance = log_naive_variances(problem)

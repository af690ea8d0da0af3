"""What every method for sums does around its own estimator."""

import contextlib
from abc import abstractmethod
from typing import ClassVar

from raresim_cli.estimators.contract import Answer, Budget, Method, Sampler
from raresim_cli.estimators.inversion.asymptotic import log_asymptotics
from raresim_cli.estimators.inversion.variances import log_naive_variances
from raresim_cli.estimators.refusals import heavy_tail
from raresim_cli.estimators.sums.trivial import likeliest, settled
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.problems import OvershootProblem, QuantileProblem, SetProblem


class SumMethod(Method):
    """Settles trivial sets, turns quantiles into overshoots, and adds c_n and the law's own cautions."""

    needs_light_tail: ClassVar[bool] = True

    def objection(self, problem: SetProblem) -> str | None:
        """The method's own reason to refuse."""
        return None

    @abstractmethod
    def build(self, problem: SetProblem, budget: Budget) -> Answer | Sampler:
        """The method's own set-up."""

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer | Sampler:
        from raresim_cli.estimators.quantiles.sampled import sampled_quantile

        return sampled_quantile(problem, budget, self.build)

    def refusal(self, problem: SetProblem | QuantileProblem) -> str | None:
        if self.needs_light_tail and (reason := heavy_tail(problem)):
            return reason
        return self.objection(problem.typical_overshoot() if isinstance(problem, QuantileProblem) else problem)

    def prepare(self, problem: SetProblem | QuantileProblem, budget: Budget) -> Answer | Sampler:
        if isinstance(problem, QuantileProblem):
            return self.quantile(problem, budget)
        if (answer := settled(problem)) is not None:
            return answer
        prepared = self.build(problem, budget)
        if problem.target.convex and not heavy_tail(problem):
            with contextlib.suppress(NumericalFailure):
                prepared.notes += problem.law.cautions(likeliest(problem).twist)
                prepared.log_asymptotic = log_asymptotics(problem)
                if isinstance(prepared, Sampler) and isinstance(problem, OvershootProblem) and problem.law.dim == 1:
                    prepared.log_naive_variance = log_naive_variances(problem)
        return prepared

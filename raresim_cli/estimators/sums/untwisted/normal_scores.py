"""Importance sampling of the inputs' normal scores."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Need, Sampler
from raresim_cli.estimators.payoff import WeightedSampler, block_size_for
from raresim_cli.estimators.quantiles.sampled import sampled_quantile
from raresim_cli.estimators.refusals import has_twist
from raresim_cli.estimators.sums.cheap_bounds import supply_checks
from raresim_cli.estimators.sums.cheap_heavy_bounds import convolved_quantiles
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.untwisted.cross_entropy import Fitter
from raresim_cli.estimators.sums.untwisted.histograms import Products
from raresim_cli.estimators.sums.untwisted.inputs import Input, Recipe, recipe_of
from raresim_cli.model.caveats import Caveat, Kind
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import QuantileProblem, SetProblem
from raresim_cli.theory.sets.wording import CONSEQUENCE
from raresim_cli.theory.verdict import Verdict

_MOST_COST = 2e4
"""Tuning: in normal draws a sample. Beyond it a fit of ten stages would pass its limit on work."""
_DRAW_COST = 8
"""Tuning: in normal draws, the work of one score; each product adds half of one."""
_LEAST_EFFECTIVE_HITS = 20
"""Tuning: with fewer in a last pilot, the fit has not found the law of the hits."""
_LOG_CLEAR = 12.0
"""Margin: the mass beyond the tables must be this far under the probability, in logarithms: a share of 6e-6."""


@dataclass(frozen=True)
class NormalScores(SumMethod):
    """Each independent input is a function of a standard normal score, and the scores' law is fitted to the set.

    It needs no moment generating function, so heavy tails, atoms and any formula are alike to it.
    """

    name = "normal-scores"
    commands = ("tail", "overshoot", "quantile")
    needs = (Need.INDEPENDENCE,)
    slow_imports = ("scipy.interpolate",)

    def own_refusal(self, problem: SetProblem) -> str | None:
        if problem.total.draw_cost > _MOST_COST:
            return "a sample has too many inputs for their laws to be fitted"
        try:
            recipe_of(problem.total, [])
        except NumericalFailure as failure:
            return str(failure)
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Sampler:
        inputs: list[Input] = []
        recipe = recipe_of(problem.total, inputs)
        fitter = Fitter(problem, recipe, len(inputs))
        fit = fitter.fit()
        log_lost = max(each.scores.log_lost for each in inputs) + math.log(fitter.draws)
        if fit.log_probability < log_lost + _LOG_CLEAR:
            raise NumericalFailure("the set lies beyond the depth to which the inputs' densities can be evaluated")
        cost = fitter.draws * (_DRAW_COST + len(fit.products.shares) / 2)
        sampler = _Sampler(
            algorithm=self.name, problem=problem, recipe=recipe, products=fit.products, fitted=True,
            takes_every_way=True, cost=cost, block_size=block_size_for(cost),
        )  # fmt: skip
        if fit.effective < _LEAST_EFFECTIVE_HITS:
            finding = "the fitted law seldom hits the set, or hits it with very uneven weights"
            sampler.warnings.append(Caveat(f"{finding}, {CONSEQUENCE}", kind=Kind.NOT_COVERED))
        return sampler

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer | Sampler:
        """On a heavy side it samples deeper than a plain pilot can look, so convolution places the thresholds."""
        if not has_twist(problem):
            with contextlib.suppress(NumericalFailure):
                return sampled_quantile(problem, budget, self.build, convolved_quantiles, supply_checks)
        return super().quantile(problem, budget)

    def verdicts(self, problem: SetProblem, orders: Sequence[float]) -> list[Verdict]:
        reason = "normal-scores fits its law to the set at each n, and the efficiency theorems cover fixed twists only."
        return [Verdict(nu, "undetermined", reason) for nu in orders]


@dataclass(kw_only=True, eq=False)
class _Sampler(WeightedSampler):
    recipe: Recipe
    products: Products

    def weighted(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        drawn = self.products.draw(self.recipe, rng, size)
        return drawn.sums, drawn.log_weights

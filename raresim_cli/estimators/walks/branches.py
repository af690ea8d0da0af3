"""One answer from the branches of a mixture that is drawn once a path."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Block, Estimate, Sampler
from raresim_cli.estimators.walks.sampling.routes import RowSampler
from raresim_cli.model.boundaries.crossing import BoundaryProblem
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.theory.verdict import Verdict, is_efficient

_SPARE_SHARE = 0.1
"""Tuning: the paths shared evenly among the branches, in case a guess is far too low."""


def _weighted_sum(parts: list[Estimate], log_weights: Array) -> Estimate:
    """Equal values are their own mean, whatever the rounding in the weights."""
    if any(part.log_value == math.inf for part in parts):
        return max(parts, key=lambda part: part.log_value)
    is_common = len({part.log_value for part in parts}) == 1
    log_value = parts[0].log_value if is_common else float(log_sum_exp(log_weights + [p.log_value for p in parts]))
    return replace(
        parts[0],
        log_value=log_value,
        log_error=float(log_sum_exp(log_weights + [part.log_error for part in parts])),
        interval="exact" if all(part.interval == "exact" for part in parts) else "numerical",
        value=parts[0].value if is_common else None,
    )


def added(algorithm: str, answers: list[Answer], log_weights: Array) -> Answer:
    by_row = zip(*(answer.estimates for answer in answers), strict=True)
    estimates = [_weighted_sum(list(parts), log_weights) for parts in by_row]
    return Answer(
        algorithm="exact" if all(estimate.interval == "exact" for estimate in estimates) else algorithm,
        estimates=estimates,
        evaluations=sum(answer.evaluations for answer in answers),
    )


@dataclass(kw_only=True, eq=False)
class Branching(RowSampler):
    """Draws a branch by its share, then a path from that branch's own sampler, or takes its exact answer."""

    parts: list[Answer | Sampler]
    log_weights: Array
    shares: Array

    def draw(self, rng: np.random.Generator, size: int) -> Block:
        logs = []
        for part, count, log_weight, share in zip(
            self.parts, rng.multinomial(size, self.shares), self.log_weights, self.shares, strict=True
        ):
            if count:
                logs.append(_log_values(part, rng, count) + log_weight - math.log(share))
        log_values = np.concatenate(logs)
        log_values[:, list(self.exact)] = -np.inf
        if self.binomial:
            return Block((log_values > -np.inf).astype(float), np.zeros(1))
        return Block.from_logs(log_values)


def _known_rows(part: Answer | Sampler) -> dict[int, Estimate]:
    if isinstance(part, Answer):
        return dict(enumerate(part.estimates))
    return part.exact if isinstance(part, RowSampler) else {}


@quiet
def _log_values(part: Answer | Sampler, rng: np.random.Generator, count: int) -> Array:
    if isinstance(part, Answer):
        return np.tile([estimate.log_value for estimate in part.estimates], (count, 1))
    block = part.draw(rng, count)
    logs = np.log(block.values) + block.log_scale
    for index, estimate in _known_rows(part).items():
        logs[:, index] = estimate.log_value
    return logs


def branching(algorithm: str, problem: BoundaryProblem, parts: list[Answer | Sampler], log_guesses: Array) -> Branching:
    """Shares follow each branch's guessed part of the answer. With no guess below 1, this is plain Monte Carlo."""
    if problem.endless and (problem.floor is not None or "survival" in problem.quantities):
        cause = "with n: inf, a mixture that is drawn once a path cannot be sampled with a floor, or for survival"
        raise NumericalFailure(cause, "run each component on its own", "give a finite n")
    samplers, known = [part for part in parts if isinstance(part, Sampler)], list(map(_known_rows, parts))
    log_weights = np.array([weight for weight, _ in problem.branches])
    plain = problem.is_plain and not log_guesses.any() and all(sampler.binomial for sampler in samplers)
    shares = np.exp(log_weights + log_guesses - log_sum_exp(log_weights + log_guesses))
    if not plain:
        shares += _SPARE_SHARE / len(parts)
    exact = {}
    for index in range(len(problem.rows)):
        found = [own[index] for own in known if index in own]
        if len(found) == len(parts) or any(estimate.log_value == math.inf for estimate in found):
            exact[index] = _weighted_sum(found, log_weights)
    return Branching(
        algorithm=algorithm,
        rows=problem.rows,
        exact=exact,
        parts=parts,
        log_weights=log_weights,
        shares=shares / shares.sum(),
        binomial=plain,
        cost=max(sampler.cost for sampler in samplers),
        block_size=min(sampler.block_size for sampler in samplers),
    )


def joint_verdict(verdicts: list[Verdict]) -> Verdict:
    """Every branch keeps a fixed share of the paths, so the slowest decay among them is the whole's."""
    rated = [verdict for verdict in verdicts if verdict.rate is not None]
    if len(verdicts) == 1 or not rated:
        return verdicts[0]
    leading = min(rated, key=lambda verdict: verdict.rate or 0.0)
    rate = leading.rate or 0.0
    for verdict in sorted(rated, key=lambda verdict: verdict.moment_rate or -math.inf):
        harmless = verdict.moment_rate is not None and is_efficient(verdict.nu, rate, verdict.moment_rate)
        if verdict.verdict != "efficient" and not harmless:
            return replace(verdict, rate=rate)
    return leading

"""One answer from the branches of a mixture that is drawn once a path."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raresim_cli.estimators.contract import Answer, Block, Estimate, Sampler
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.theory.verdict import Verdict, is_efficient


def added(algorithm: str, answers: list[Answer], log_weights: Array) -> Answer:
    parts = [answer.estimates[0] for answer in answers]
    log_value = float(log_sum_exp(log_weights + [part.log_value for part in parts]))
    if all(part.log_value == 0 for part in parts):
        log_value = 0.0
    log_error = float(log_sum_exp(log_weights + [part.log_error for part in parts]))
    exact = all(part.interval == "exact" for part in parts)
    return Answer(
        algorithm="exact" if exact else algorithm,
        estimates=[Estimate("probability", log_value, log_error, "exact" if exact else "numerical")],
        evaluations=sum(answer.evaluations for answer in answers),
    )


@dataclass(kw_only=True, eq=False)
class Branching(Sampler):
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
        if self.binomial:
            return Block((log_values > -np.inf)[:, None].astype(float), np.zeros(1))
        return Block.from_logs(log_values)


def _log_values(part: Answer | Sampler, rng: np.random.Generator, count: int) -> Array:
    if isinstance(part, Answer):
        return np.full(count, part.estimates[0].log_value)
    block = part.draw(rng, count)
    with np.errstate(divide="ignore"):
        return np.log(block.values[:, 0]) + block.log_scale[0]


def branching(algorithm: str, parts: list[Answer | Sampler], log_weights: Array, log_guesses: Array) -> Branching:
    """Shares follow each branch's guessed part of the answer. With no guess below 1, this is plain Monte Carlo."""
    samplers = [part for part in parts if isinstance(part, Sampler)]
    plain = not log_guesses.any() and all(sampler.binomial for sampler in samplers)
    shares = np.exp(log_weights + log_guesses - log_sum_exp(log_weights + log_guesses))
    if not plain:
        shares += 0.1 / len(parts)
    return Branching(
        algorithm=algorithm,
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

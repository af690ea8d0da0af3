"""The one rule by which `auto` accepts a bound or moves on, for sums, unions, quantiles and walks alike."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from raresim_cli.estimators.contract import DEFAULT_PRECISION, SIGNED, Answer, Budget, Sampler
from raresim_cli.model.caveats import Caveat
from raresim_cli.model.errors import NumericalFailure

_BEYOND_SAMPLING = 1e-4
"""Derived: an error this small takes 1e8 samples at a CoV of 1, which is the default cap on samples."""
_RATIOS = ("conditional_overshoot", "tail_mean")
"""Their errors follow from those of the other rows."""


@dataclass(frozen=True)
class Attempt:
    """One way to an answer. `run` raises NumericalFailure to step aside, and its cause goes into a note."""

    name: str
    run: Callable[[], Answer | Sampler]


def accepted_error(budget: Budget) -> float:
    """A bound is kept if it is no wider than the standard error at which sampling would stop."""
    return max(budget.precision or DEFAULT_PRECISION, _BEYOND_SAMPLING)


def loosest_error(answer: Answer) -> float:
    """The largest relative error. A quantile may be near 0, so it is measured against its tail mean too."""
    finite = [estimate for estimate in answer.estimates if estimate.log_value < math.inf]
    log_size = max((estimate.log_value for estimate in finite if estimate.quantity in SIGNED), default=-math.inf)
    errors = [
        math.exp(min(estimate.log_error - log_size, 0.0))
        if estimate.quantity in SIGNED and estimate.log_error > -math.inf
        else estimate.relative_error
        for estimate in finite
        if estimate.quantity not in _RATIOS
    ]
    return max(errors, default=0.0)


def first_accepted(
    attempts: Iterable[Attempt], budget: Budget, error_of: Callable[[Answer], float] = loosest_error
) -> Answer | Sampler:
    """The first answer whose bound is tight enough, or the first sampler, with a note on each attempt that was left.

    Where neither comes, it is the tightest of the loose answers. Where every attempt fails, so does this.
    """
    left: dict[str, str] = {}
    loose: dict[str, Answer] = {}
    remedies: tuple = ()
    for attempt in attempts:
        try:
            prepared = attempt.run()
        except NumericalFailure as failure:
            caveat = Caveat(*failure.args)
            left[attempt.name], remedies = caveat.cause.rstrip("."), caveat.remedies or remedies
            continue
        if isinstance(prepared, Sampler) or error_of(prepared) <= accepted_error(budget):
            return _explained(prepared, left)
        left[attempt.name], loose[attempt.name] = f"its error bound stayed at {error_of(prepared):.1g}", prepared
    if loose:
        best = min(loose, key=lambda name: error_of(loose[name]))
        return _explained(loose[best], {name: cause for name, cause in left.items() if name != best})
    causes = [f"{cause} ({name})" for name, cause in left.items()] if len(left) > 1 else list(left.values())
    raise NumericalFailure(", and ".join(causes), *remedies)


def _explained(prepared: Answer | Sampler, left: dict[str, str]) -> Answer | Sampler:
    prepared.notes += [f"auto does not use {name}: {cause}." for name, cause in left.items()]
    return prepared

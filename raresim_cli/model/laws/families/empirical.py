"""The law of one row drawn from a table of observations."""

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.parameters import checked
from raresim_cli.model.numerics.arrays import Array

_FEW = 5
"""Tuning: an answer that rests on no more observations than this gets a caution."""


class Empirical(Discrete):
    """Whole-number `weights` count the observations in each row. With any others, a row is one observation."""

    def __init__(self, values: Array, weights: Array | None = None) -> None:
        super().__init__(values, None if weights is None else scaled_weights(weights))
        self.observations = len(values)
        self._unweighted: Discrete | None = None
        """Each value's share of the observations, where that is not its probability."""
        if weights is not None and (weights == np.floor(weights)).all():
            self.observations = int(min(weights.sum(dtype=np.longdouble), np.finfo(float).max))
        elif weights is not None:
            counted = scaled_weights(weights) > 0
            self.observations, self._unweighted = int(counted.sum()), Discrete(values[counted])

    def absorb(self, matrix: Array, shift: Array) -> "Empirical":
        mapped = super().absorb(matrix, shift)
        law = object.__new__(Empirical)
        law._fill(mapped.values, mapped.log_probabilities)
        law.observations = self.observations
        law._unweighted = self._unweighted and self._unweighted.absorb(matrix, shift)
        return law

    def cautions(self, theta: Array) -> list[str]:
        """When a few observations hold half of the twisted variance along theta, or half of the twisted mass."""
        scores = self.values @ theta
        if not np.ptp(scores) > 0:
            return []
        log_shares = (self._unweighted or self).log_probabilities
        counts = np.rint(np.exp(log_shares) * float(self.observations))
        mass = self._weights(theta)
        variance = mass * (scores - mass @ scores) ** 2
        rankings = {"extreme": scores}
        if self._unweighted:  # a heavy weight can do what an extreme value does
            rankings["influential"] = scores + self.log_probabilities - log_shares
        for adjective, ranking in rankings.items():
            order = np.argsort(-ranking)
            rows = np.cumsum(counts[order])
            for name, shares in (("probability", mass), ("variance", variance / (variance.sum() or 1.0))):
                held = np.cumsum(shares[order])
                last = int(np.argmax(held >= 0.5))
                if held[last] >= 0.5 and rows[last] <= _FEW:
                    subject = f"the most {adjective}" if rows[last] == 1 else f"the {rows[last]:.0f} most {adjective}"
                    return [
                        f"the answer rests on {subject} of the {self.observations:,} observations, with "
                        f"{held[last]:.0%} of the twisted {name}; another sample could give a very different figure"
                    ]
        return []


def scaled_weights(weights: Array) -> Array:
    """Probabilities in proportion to the weights."""
    weights = checked(weights, "weights", "0 or more")
    if not weights.any():
        raise ModelError("the weights are all 0; give at least one a positive value", "weights")
    weights = weights / weights.max()  # so that the sum cannot overflow
    return weights / weights.sum()

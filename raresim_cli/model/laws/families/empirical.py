"""The law of one row drawn from a table of observations."""

import numpy as np

from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.numerics.arrays import Array

_FEW = 5


class Empirical(Discrete):
    def __init__(self, values: Array) -> None:
        super().__init__(values)
        self.observations = len(values)

    def absorb(self, matrix: Array, shift: Array) -> "Empirical":
        mapped = super().absorb(matrix, shift)
        law = object.__new__(Empirical)
        law._fill(mapped.values, mapped.log_probabilities)
        law.observations = self.observations
        return law

    def cautions(self, theta: Array) -> list[str]:
        """When a few rows hold half of the twisted variance along theta, or half of the twisted mass."""
        scores = self.values @ theta
        if not np.ptp(scores) > 0:
            return []
        order = np.argsort(-scores)
        rows = np.cumsum(np.rint(np.exp(self.log_probabilities[order]) * self.observations))
        mass = self._weights(theta)[order]
        variance = mass * (scores[order] - mass @ scores[order]) ** 2
        for name, shares in (("probability", mass), ("variance", variance / (variance.sum() or 1.0))):
            held = np.cumsum(shares)
            last = int(np.argmax(held >= 0.5))
            if held[last] >= 0.5 and rows[last] <= _FEW:
                subject = "the most extreme" if rows[last] == 1 else f"the {rows[last]:.0f} most extreme"
                return [
                    f"the answer rests on {subject} of the {self.observations:,} observations, with {held[last]:.0%} "
                    f"of the twisted {name}; another sample could give a very different figure"
                ]
        return []

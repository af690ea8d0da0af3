"""What the theory says of one method on one problem."""

from dataclasses import dataclass, field
from typing import Any, Literal

TOLERANCE = 1e-6
"""Margin: over the error of two searches. Efficiency, nu I = I_nu, is taken to hold within this share of nu I."""


@dataclass(frozen=True)
class Verdict:
    """The fields are result columns, and hold only what JSON can: numbers, text, lists and None."""

    nu: float
    verdict: Literal["efficient", "inefficient", "undetermined"]
    reason: str
    """The theorem applied and what it found, in words that need no reading of the papers."""
    rate: float | None = None
    moment_rate: float | None = None
    """I_nu; None where the moment is infinite or unknown."""
    twist: Any = None
    most_likely_points: list[Any] | None = None
    has_dominating_point: bool | None = None
    sadowsky: Literal["holds", "fails", "not applicable"] = "not applicable"
    witness: Any = None
    recommendation: str | None = None
    details: dict[str, Any] = field(default_factory=dict)
    """Further columns."""

    @property
    def sample_growth(self) -> float | None:
        """Sadowsky (1996), Lemma 1: the samples needed grow like exp(n times this)."""
        if self.rate is None or self.moment_rate is None:
            return None
        if self.verdict == "efficient":
            return 0.0
        return max(0.0, (self.nu * self.rate - self.moment_rate) / (self.nu - 1))


def is_efficient(nu: float, rate: float, moment_rate: float) -> bool:
    return nu * rate - moment_rate <= TOLERANCE * nu * rate

"""What can be asked about the time T of a walk's first crossing, and the side on which it crosses."""

from dataclasses import dataclass, field
from typing import Any

QUANTITIES = ("probability", "survival", "upper", "lower", "upper_by_look", "lower_by_look", "stopping_time")
DEFAULT_QUANTITIES = ("probability",)
BY_LOOK = {"upper_by_look": 1, "lower_by_look": -1}
"""The quantities with a row for each look, and the sign of their side."""
SIGNS = {"probability": (1, -1), "upper": (1,), "lower": (-1,)}
"""The quantities that add up the first crossings at all looks, and the signs of the sides that count."""


@dataclass(frozen=True)
class Asked:
    """One row of the answer."""

    quantity: str
    index: int | None = None
    """The place of its look in the schedule."""
    columns: dict[str, Any] = field(default_factory=dict)

"""The evenly spaced points on which a law may live."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Lattice:
    """The points offset + k span, k an integer. A constant has span 0."""

    offset: float
    span: float

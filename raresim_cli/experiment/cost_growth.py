"""How fast a sampler's cost grows with n, as measured."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

_MISFIT = 0.05
"""Margin: over how far a log moment ratio lies from the fitted form at finite n."""
_PREFACTOR_POWER = 0.5
"""Derived: p and E Z^nu each have a factor n^(-1/2), so log(E Z^nu / p^nu) / (nu - 1) has a term log(n) / 2."""


def fit_growth(
    points: Sequence[tuple[float, float, float]], dim: int, confidence: float
) -> tuple[float, float, float] | None:
    """The slope g of y = a + g n + b log n, and its interval, from points (n, y, standard error of y).

    The polynomial prefactor's power b is about 1/2 for each constrained coordinate. That enters as one more, vague
    observation, which decides b where there are only two n and gives way where there are many.
    """
    if len({n for n, _, _ in points}) < 2:
        return None
    n, y, errors = np.array(points, float).T
    unit = n.max()
    design = np.vstack([np.column_stack([np.ones(len(n)), n / unit, np.log(n / unit)]), [0, 0, 1]])
    weights = 1 / np.append(np.hypot(errors, _MISFIT), _PREFACTOR_POWER * dim)
    design, observed = design * weights[:, None], np.append(y, _PREFACTOR_POWER) * weights
    inverse = np.linalg.pinv(design)
    fitted = inverse @ observed
    scatter = np.sum((design @ fitted - observed) ** 2) / max(1, len(observed) - 3)
    half_width = ndtri((1 + confidence) / 2) * np.linalg.norm(inverse[1]) * np.sqrt(max(1.0, scatter))
    return float(fitted[1] / unit), float((fitted[1] - half_width) / unit), float((fitted[1] + half_width) / unit)

"""The cumulants of formulas in one input under many twists at once, as the search of a curved set asks for them.

The rule is that of `mesh_of_inputs`, but each twist has panels of its own in one list, and all are refined together.
"""

from typing import NamedTuple

import numpy as np

from raresim_cli.model.laws.functions.mesh_of_inputs import (
    ALL_LOST,
    DECAY,
    HIDDEN,
    HUGE,
    MOST_ROUNDS,
    NEGLIGIBLE,
    TOLERANCE,
    Mesh,
    Panels,
)
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.lobatto import ORDER, WEIGHTS

MOST_ERROR = 1e-9
"""Tuning: a twist whose transform is known less well counts as outside the domain. Samplers take the cgf as exact."""
_MOST_ROUNDING = 1e-7
"""Tuning: so does one whose exponents are so large that rounding moves the weights by this much."""
_MOST_PANELS = 128
"""Tuning: for one twist. It bounds the memory."""


class _List(NamedTuple):
    """For each panel: the row of its twist, its place, the exponents at its nodes, and the formulas' values there."""

    rows: Array
    starts: Array
    widths: Array
    exponents: Array
    values: Array

    def chosen(self, which: Array) -> "_List":
        return _List(*(column[which] for column in self))


def _listed(mesh: Mesh, panels: Array, rows: Array, thetas: Array) -> _List:
    values = mesh.values.reshape(-1, ORDER, thetas.shape[1])[panels]
    exponents = mesh.logs.reshape(-1, ORDER)[panels] + (values @ thetas[rows, :, None])[..., 0]
    return _List(
        rows, mesh.panels[0].starts[panels], mesh.panels[0].widths[panels], np.maximum(exponents, -HUGE), values
    )


@quiet
def cumulants_under(mesh: Mesh, thetas: Array) -> Array:
    """A row for each twist: the log mass, the mean and the covariance; inf outside the domain."""
    count, first = len(thetas), len(mesh.panels[0].starts)
    found = _listed(mesh, np.tile(np.arange(first), count), np.repeat(np.arange(count), first), thetas)
    rims = np.maximum(found.exponents[::first, 0], found.exponents[first - 1 :: first, -1])
    for turn in range(MOST_ROUNDS):
        peaks, tops = found.exponents.max(axis=1), np.full(count, -HUGE)
        np.fmax.at(tops, found.rows, peaks)
        steps = np.diff(found.exponents)
        is_monotone = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
        hidden = HIDDEN * np.minimum(peaks - found.exponents.min(axis=1), HUGE) * ~is_monotone
        kept = ~(peaks + hidden <= tops[found.rows] - NEGLIGIBLE)
        found, hidden = found.chosen(kept), hidden[kept]
        # Margin: over the subnormal numbers, which are slow.
        densities = np.exp(np.maximum(found.exponents - tops[found.rows, None], -700.0)) * found.widths[:, None]
        totals = np.bincount(found.rows, densities @ WEIGHTS, count)
        densities /= totals[found.rows, None]
        middle, before, last, final = np.abs(densities @ DECAY).T
        errors, masses = (last + final) * np.fmin((last + final) / (middle + before), 1.0), densities @ WEIGHTS
        sizes = (np.abs(found.values[:, ORDER // 2]) * np.abs(thetas[found.rows])).sum(axis=1)
        rounding, lost = (
            # Margin: a few roundings of the exponents, as in `Weighted.rounding`.
            EPS * (8 + 2 * np.abs(tops) + 4 * np.bincount(found.rows, masses * sizes, count)),
            np.exp(rims - tops) / totals,
        )
        is_open = (
            (lost <= ALL_LOST) & (rounding <= _MOST_ROUNDING) & (np.bincount(found.rows, None, count) < _MOST_PANELS)
        )
        rough = is_open[found.rows] & (
            (errors > TOLERANCE + 2 * rounding[found.rows] * masses) | (hidden > NEGLIGIBLE / 4)
        )
        if not rough.any() or turn == MOST_ROUNDS - 1:
            break
        # Tuning: the further a panel is from resolved, the more parts, which saves rounds.
        parts = np.where(hidden > 1, 8, np.where(errors > 1e-6 * masses, 4, 2))[rough]
        finer = Mesh(mesh.formulas, mesh.axes, [Panels(found.starts[rough], found.widths[rough]).divided(parts)])
        fresh = _listed(finer, np.arange(parts.sum()), np.repeat(found.rows[rough], parts), thetas)
        found = _List(*map(np.concatenate, zip(found.chosen(~rough), fresh, strict=True)))
    cumulants = np.column_stack([tops + np.log(totals), *_moments(found, densities * WEIGHTS, count)])
    is_known = (np.bincount(found.rows, errors, count) + lost <= MOST_ERROR + 2 * rounding) & (
        rounding <= _MOST_ROUNDING
    )
    return np.where(is_known[:, None], cumulants, np.inf)


def _moments(found: _List, weights: Array, count: int) -> tuple[Array, Array]:
    def by_row(terms: Array) -> Array:
        return np.column_stack([np.bincount(found.rows, column, count) for column in terms.reshape(len(terms), -1).T])

    means = by_row(weights[:, None] @ found.values)
    deviations = found.values - means[found.rows, None]
    return means, by_row((deviations * weights[..., None]).swapaxes(1, 2) @ deviations)

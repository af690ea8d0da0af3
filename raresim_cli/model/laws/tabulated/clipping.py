"""Clipping and truncating any scalar law."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.laws.composites.linear import TransformLinear, affine
from raresim_cli.model.laws.composites.mixture import TransformMixture
from raresim_cli.model.laws.composites.sampled_limits import SampledClipped, SampledTruncated
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.pieces import Piece, Source, missing_mass, with_error
from raresim_cli.model.laws.tabulated.recovery import recovered_source
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.laws.ties import cut
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.convolution import merged
from raresim_cli.model.numerics.logs import log_sum_exp, shares


class _Split(NamedTuple):
    below: list[Piece]
    inside: list[Piece]
    above: list[Piece]


class _InexactMixture(TransformMixture):
    """A mixture whose weights come from quadrature, with relative error `error`."""

    error = 0.0

    def cgf_error(self, z: Array) -> float:
        return super().cgf_error(z) + self.error

    def _mapped(self, change: Callable[[Law], Law]) -> Self:
        mapped = super()._mapped(change)
        mapped.error = self.error
        return mapped


def clipped(law: Law, low: float, high: float) -> Law:
    """The law of min(max(X, low), high)."""
    _check(law, low, high)
    least, greatest = law.support
    if low <= least and greatest <= high:
        return law
    if low == high or greatest <= low or high <= least:
        return constant(np.array([low if greatest <= low else high]))
    if not isinstance(law, TransformLaw):
        return SampledClipped(law, low, high)
    below, inside, above = _checked_split(law, low, high, closed=False)
    pieces = list(inside)
    for outside, limit in ((below, low), (above, high)):
        pieces += [replace(piece, law=constant(np.array([limit]))) for piece in outside]
    return _joined(pieces)


def truncated(law: Law, low: float, high: float) -> Law:
    """The law of X given low <= X <= high."""
    _check(law, low, high)
    least, greatest = law.support
    if low <= least and greatest <= high:
        return law
    if not isinstance(law, TransformLaw):
        return SampledTruncated(law, low, high)
    if not (inside := _checked_split(law, low, high, closed=True).inside):
        raise ModelError(
            f"the law has no probability from {low:g} to {high:g}, or too little for its formula to give;"
            f" it lives on {least:g} to {greatest:g}, so move low or high toward its bulk",
            "low" if low > law.mean[0] else "high",
        )
    return _joined(inside)


def split_at(law: TransformLaw, level: float) -> tuple[Piece | None, Piece | None]:
    """The scalar law given X <= level and given X > level; None for a side with no mass. May raise NumericalFailure."""
    _, inside, above = _split(law, -math.inf, level, closed=True)
    return _merged(inside), _merged(above)


def _merged(pieces: list[Piece]) -> Piece | None:
    if not pieces:
        return None
    logs = np.array([piece.log_mass for piece in pieces])
    return Piece(float(log_sum_exp(logs)), _joined(pieces), float(shares(logs) @ [piece.error for piece in pieces]))


def _check(law: Law, low: float, high: float) -> None:
    if law.dim != 1:
        raise ModelError("only a scalar law can be clipped or truncated; limit each component instead", "of")
    if not low < math.inf:
        raise ModelError("low must be a finite number; leave it out for no lower limit", "low")
    if not high > -math.inf:
        raise ModelError("high must be a finite number; leave it out for no upper limit", "high")
    if low > high:
        raise ModelError(f"low ({low:g}) is above high ({high:g}); swap them", "low")


def _joined(pieces: list[Piece]) -> TransformLaw:
    """One law from its pieces, with all the listed values in one table."""
    parts = [(piece.log_mass, piece.law) for piece in pieces if not isinstance(piece.law, Discrete)]
    if tables := [(piece.log_mass, piece.law) for piece in pieces if isinstance(piece.law, Discrete)]:
        logs = np.concatenate([log_mass + table.log_probabilities for log_mass, table in tables])
        values = np.concatenate([table.values for _, table in tables])
        parts.append((float(log_sum_exp(logs)), Discrete.from_logs(*merged(values, logs))))
    if len(parts) == 1:
        return parts[0][1]
    joined = _InexactMixture([law for _, law in parts], np.array([log_mass for log_mass, _ in parts]))
    joined.error = max(piece.error for piece in pieces)
    return joined


def _checked_split(law: TransformLaw, low: float, high: float, closed: bool) -> _Split:
    try:
        return _split(law, low, high, closed)
    except NumericalFailure as failure:
        verb = "truncated" if closed else "clipped"
        raise ModelError(
            f"this law cannot be {verb}: {failure}; limit its terms or its severity instead", "of"
        ) from None


def _split(law: TransformLaw, low: float, high: float, closed: bool) -> _Split:
    """The law's pieces on either side of the limits and between them. If `closed`, atoms on a limit are inside."""
    atoms, (least, greatest) = law.atoms(), law.support
    discrete = law.is_discrete
    if discrete:
        low, high = cut(law, low, closed), cut(law, high, not closed)
        high = max(low, high)
    if atoms is None or discrete:
        for place, holds in enumerate((greatest <= low, low <= least and greatest <= high, high <= least)):
            if holds:
                return _Split(*([Piece(0.0, law)] if index == place else [] for index in range(3)))
    if isinstance(law, Discrete):
        values = law.values[:, 0]
        return _Split(
            *(_listed(law, part) for part in (values < low, (values >= low) & (values <= high), values > high))
        )
    if len(components := law.components()) > 1:
        return _weighted([(log_weight, _split(part, low, high, closed)) for log_weight, part in components])
    if isinstance(law, TransformLinear) and len(law.parts) == 1 and law.parts[0][0].dim == 1:
        return _split_affine(law, low, high, closed)
    if discrete and law.lattice is None:
        raise NumericalFailure("its values are too many to list and lie on no lattice")
    source = _source(law)
    pieces = [source.piece(*interval) for interval in ((-math.inf, low), (low, high), (high, math.inf))]
    mixed = atoms if not discrete else None
    error = missing_mass(pieces, math.log(-math.expm1(mixed[0])) if mixed else 0.0)
    error += law.error if isinstance(law, NumericalLaw) else 0.0
    split = _Split(*([Piece(p.log_mass, with_error(p.law, error), p.error + error)] if p else [] for p in pieces))
    return _weighted([(0.0, split), (mixed[0], _split(mixed[1], low, high, closed))]) if mixed else split


def _listed(law: Discrete, chosen: Array) -> list[Piece]:
    logs = law.log_probabilities[chosen]
    return [Piece(float(log_sum_exp(logs)), Discrete.from_logs(law.values[chosen], logs))] if len(logs) else []


def _weighted(splits: list[tuple[float, _Split]]) -> _Split:
    total = _Split([], [], [])
    for log_weight, split in splits:
        for gathered, pieces in zip(total, split, strict=True):
            gathered += [replace(piece, log_mass=piece.log_mass + log_weight) for piece in pieces]
    return total


def _split_affine(law: TransformLinear, low: float, high: float, closed: bool) -> _Split:
    """In the inner law's own coordinate, which keeps its digits. Rounding never takes a piece past a limit."""
    (inner, matrix), shift = law.parts[0], float(law.shift[0])
    scale, limits = float(matrix[0, 0]), []
    for limit, inward in ((low, 1.0), (high, -1.0)):
        mapped = (limit - shift) / scale
        while math.isfinite(mapped) and inward * (shift + scale * mapped - limit) < 0:
            mapped += math.copysign(max(math.ulp(mapped), math.ulp(limit) / abs(scale) / 4), inward * scale)
        limits.append(mapped)
    split = _split(inner, min(limits), max(limits), closed)
    sides = [[replace(piece, law=affine(piece.law, matrix, law.shift)) for piece in side] for side in split]
    return _Split(*(sides if scale > 0 else sides[::-1]))


@dataclass(frozen=True)
class _LogFormula:
    law: TransformLaw

    def __call__(self, x: Array) -> Array:
        return (self.law.log_mass if self.law.lattice else self.law.log_density)(x[..., None])


def _source(law: TransformLaw) -> Source:
    if not law.has_density:
        return recovered_source(law)
    doubt = law.measure.doubt if isinstance(law, NumericalLaw) else None
    if isinstance(law, NumericalLaw) and law.tilt == 0:
        centre, scale = law.measure.centre, law.measure.scale
    else:
        centre, scale = float(law.mean[0]), math.sqrt(law.hessian(np.zeros(1))[0, 0])
    return Source(_LogFormula(law), *law.support, centre, scale, law.lattice, law.domain, doubt)

"""Clipping and truncating any scalar law."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.laws.composites.compound import TransformCompound
from raresim_cli.model.laws.composites.linear import TransformLinear, affine
from raresim_cli.model.laws.composites.mixture import TransformMixture
from raresim_cli.model.laws.composites.sampled_limits import SampledClipped, SampledTruncated
from raresim_cli.model.laws.families.discrete import Discrete, constant, pooled_tables
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.capped_compound import MOST_CLAIMS, capped_compound
from raresim_cli.model.laws.tabulated.pieces import Piece, Source, missing_mass, with_error
from raresim_cli.model.laws.tabulated.recovered_masses import recovered_masses
from raresim_cli.model.laws.tabulated.recovery import recovered_density
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.laws.tabulated.twist_ladder import TwistLadder
from raresim_cli.model.laws.ties import cut
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.decimals import times, total
from raresim_cli.model.numerics.logs import log_sum_exp, shares

_QUICK_LATTICE, _LARGEST_LATTICE = 2**18, 2**22
"""Tuning: the points in a transform of masses. Above the first a smoothed law is tried first, as it is far quicker."""
_LOG_UNKNOWN = -1e12
"""Margin: stands for a mass too small to compute, and is outweighed under any twist that can be tabulated."""
_BLURRED = 1e-8
"""Tuning: with a larger error, a recovered law points to the law that it clips, whose own tails are more accurate."""
_MOST_SHARED_ERROR = 1e-2
"""Tuning: a piece known no better than this carries its error alone, so that it spoils only answers that rest on it."""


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
    if (split := _split_if_possible(law, low, high, closed=False)) is None:
        return SampledClipped(law, low, high)
    pieces = list(split.inside)
    for limit, beyond, is_passed in ((low, split.below, least < low), (high, split.above, high < greatest)):
        pieces += [_moved(piece, limit) for piece in beyond]
        if is_passed and not beyond:  # the formula underflows there, and yet the limit must not be impossible
            pieces.append(Piece(_LOG_UNKNOWN, with_error(constant(np.array([limit])), 1.0)))
    limited = joined(pieces)
    if isinstance(limited, _InexactMixture) and not law.has_density and limited.error > _BLURRED:
        limited.before_limits = law, low, high
    return limited


def truncated(law: Law, low: float, high: float) -> Law:
    """The law of X given low <= X <= high."""
    _check(law, low, high)
    least, greatest = law.support
    if low <= least and greatest <= high:
        return law
    if (split := _split_if_possible(law, low, high, closed=True)) is None:
        return SampledTruncated(law, low, high)
    if all(_is_only_a_bound(piece) for piece in split.inside):
        raise ModelError(
            f"the law has no probability from {low:g} to {high:g}, or too little for its formula to give;"
            f" it lives on {least:g} to {greatest:g}, so move low or high toward its bulk",
            "low" if low > with_transform(law).mean[0] else "high",
        )
    return joined(split.inside)


def _error_of(piece: Piece) -> float:
    """That of its log mass."""
    law = piece.law
    return piece.error + (law.error_of(np.arange(len(law.values))) if isinstance(law, Discrete) else 0.0)


def _is_only_a_bound(piece: Piece) -> bool:
    return _error_of(piece) > 0.5


def _moved(piece: Piece, limit: float) -> Piece:
    """As an atom on the limit."""
    return replace(piece, law=with_error(constant(np.array([limit])), _error_of(piece)))


def split_at(law: TransformLaw, level: float) -> tuple[Piece | None, Piece | None]:
    """The scalar law given X <= level and given X > level; None for a side with no mass. May raise NumericalFailure."""
    _, inside, above = _split(law, -math.inf, level, closed=True)
    return _merged(inside), _merged(above)


def _merged(pieces: list[Piece]) -> Piece | None:
    if not pieces:
        return None
    logs = np.array([piece.log_mass for piece in pieces])
    return Piece(float(log_sum_exp(logs)), joined(pieces), float(shares(logs) @ [_error_of(piece) for piece in pieces]))


def _check(law: Law, low: float, high: float) -> None:
    if law.dim != 1:
        raise ModelError("only a scalar law can be clipped or truncated; limit each component instead", "of")
    if not low < math.inf:
        raise ModelError("low must be a finite number; leave it out for no lower limit", "low")
    if not high > -math.inf:
        raise ModelError("high must be a finite number; leave it out for no upper limit", "high")
    if low > high:
        raise ModelError(f"low ({low:g}) is above high ({high:g}); swap them", "low")


def joined(pieces: list[Piece]) -> TransformLaw:
    """One law from its pieces, with all the listed values in one table."""
    components = [(piece.log_mass, piece.law) for piece in pieces if not isinstance(piece.law, Discrete)]
    if tables := [(piece.log_mass, piece.law) for piece in pieces if isinstance(piece.law, Discrete)]:
        components.append((float(log_sum_exp(np.array([log_mass for log_mass, _ in tables]))), pooled_tables(tables)))
    if len(components) == 1:
        return components[0][1]
    whole = _InexactMixture([law for _, law in components], np.array([log_mass for log_mass, _ in components]))
    whole.error = max((piece.error for piece in pieces if piece.error < _MOST_SHARED_ERROR), default=0.0)
    return whole


def _split_if_possible(law: Law, low: float, high: float, closed: bool) -> _Split | None:
    try:
        return _split(_listed_up_to(law, high) or with_transform(law), low, high, closed)
    except NumericalFailure:
        return None


def _listed_up_to(law: Law, high: float) -> Discrete | None:
    """A table that agrees with a compound law of positive claims up to the limit, if one is cheap."""
    if not (isinstance(law, TransformCompound) and law.count.has_density and law.support[0] <= high):
        return None
    severity = law.severity.table() if isinstance(law.severity, TransformMixture) else law.severity
    if not (isinstance(severity, Discrete) and high < MOST_CLAIMS * severity.support[0]):
        return None
    limit = cut(law, high, tie_is_above=False)
    most = math.floor(limit / severity.support[0]) + 1
    _, beyond = split_at(law.count, most)
    log_counts = law.count.log_mass(np.arange(most + 1.0)[:, None])
    table = capped_compound(severity, limit, np.append(log_counts, beyond.log_mass if beyond else -math.inf))
    error = law.count.cgf_error(np.zeros(1, complex)) + (beyond.error if beyond else 0.0)
    return table and cast(Discrete, with_error(table, error))


def _split(law: TransformLaw, low: float, high: float, closed: bool) -> _Split:
    """The law's pieces on either side of the limits and between them. If `closed`, atoms on a limit are inside."""
    checkpoint()
    least, greatest = law.support
    if law.is_discrete:
        low, high = cut(law, low, closed), cut(law, high, not closed)
        high = max(low, high)
    if law.is_discrete or law.atoms() is None:
        for place, holds in enumerate((greatest <= low, low <= least and greatest <= high, high <= least)):
            if holds:
                return _Split(*([Piece(0.0, law)] if index == place else [] for index in range(3)))
    if isinstance(law, Discrete):
        return _split_table(law, low, high)
    if len(components := law.components()) > 1:
        split = _weighted([(log_weight, _split(each, low, high, closed)) for log_weight, each in components])
        return _with_error(split, law.error) if isinstance(law, _InexactMixture) else split
    if isinstance(law, TransformLinear) and len(law.parts) == 1 and law.parts[0][0].dim == 1:
        return _split_affine(law, low, high, closed)
    if law.has_density:
        return _split_source(law, _formula_source(law), low, high, closed)
    return _split_recovered(law, low, high, closed)


def _split_source(law: TransformLaw, source: Source, low: float, high: float, closed: bool) -> _Split:
    """From the masses of a discrete law, or from the density of the continuous part of another."""
    split = _cut_up(source, low, high)
    atoms = None if law.is_discrete else law.atoms()
    missing = missing_mass(
        [piece for side in split for piece in side], math.log(-math.expm1(atoms[0])) if atoms else 0.0
    )
    split = _with_error(split, missing + (law.error if isinstance(law, NumericalLaw) else 0.0))
    return _weighted([(0.0, split), (atoms[0], _split(atoms[1], low, high, closed))]) if atoms else split


@quiet
def _split_recovered(law: TransformLaw, low: float, high: float, closed: bool) -> _Split:
    """For a law that has only a transform."""
    ladder, lattice = TwistLadder(law, low, high), law.lattice
    if lattice is None or ladder.period(ladder.middle) > _QUICK_LATTICE * lattice.span:
        try:
            return _split_source(law, recovered_density(ladder), low, high, closed)
        except NumericalFailure:
            if lattice is None:
                raise
    log_mass, table, envelopes = recovered_masses(ladder, lattice, _LARGEST_LATTICE)
    splits = [(log_mass, _split_table(table, low, high))]
    splits += [(0.0, _with_error(_cut_up(envelope, low, high), 1.0)) for envelope in envelopes]
    split = _weighted(splits)
    return _with_error(split, missing_mass([piece for side in split for piece in side]))


def _cut_up(source: Source, low: float, high: float) -> _Split:
    pieces = (source.piece(*interval) for interval in ((-math.inf, low), (low, high), (high, math.inf)))
    return _Split(*([piece] if piece else [] for piece in pieces))


def _with_error(split: _Split, error: float) -> _Split:
    return _Split(*([piece.with_error(error) for piece in side] for side in split))


def _split_table(law: Discrete, low: float, high: float) -> _Split:
    def listed(chosen: Array) -> list[Piece]:
        logs, errors = law.log_probabilities[chosen], None if law.errors is None else law.errors[chosen]
        return (
            [Piece(float(log_sum_exp(logs)), Discrete.from_logs(law.values[chosen], logs, errors))] if len(logs) else []
        )

    values = law.values[:, 0]
    return _Split(listed(values < low), listed((values >= low) & (values <= high)), listed(values > high))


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
        mapped = total([limit, -shift]) / scale
        while math.isfinite(mapped) and inward * (total([shift, times(scale, mapped)]) - limit) < 0:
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


@quiet
def source_of(law: TransformLaw) -> Source:
    """The density of a scalar law without atoms, from its formula or its transform. May raise NumericalFailure."""
    return _formula_source(law) if law.has_density else recovered_density(TwistLadder(law, -math.inf, math.inf))


def _formula_source(law: TransformLaw) -> Source:
    formula_error = law.measure.formula_error if isinstance(law, NumericalLaw) else None
    if isinstance(law, NumericalLaw) and law.twist == 0:
        centre, scale = law.measure.centre, law.measure.scale
    else:
        centre, scale = float(law.mean[0]), math.sqrt(law.hessian(np.zeros(1))[0, 0])
    return Source(_LogFormula(law), *law.support, centre, scale, law.lattice, law.domain, formula_error)

"""Formulas in one or two continuous inputs: which rule takes each part of them."""

import contextlib
from collections.abc import Sequence

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import gathered, is_number, substituted
from raresim_cli.model.formulas.segments import Cutter, Segment, X
from raresim_cli.model.laws.composites.linear import combine
from raresim_cli.model.laws.functions.change_of_variable import (
    MOST_ERROR,
    atoms_piece,
    curved_piece,
    log_masses,
    restated,
    rounded_source,
)
from raresim_cli.model.laws.functions.integrated_function import integrated_function
from raresim_cli.model.laws.functions.mesh_of_inputs import Axis
from raresim_cli.model.laws.functions.sampled_function import Formulas, undefined
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.clipping import joined, source_of
from raresim_cli.model.laws.tabulated.pieces import Piece, Source, normalised_law
from raresim_cli.model.laws.tabulated.tabulated_law import NumericalLaw
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.logs import log_sum_exp

_MOST_CURVES = 24
"""Tuning: the segments that are not flat. Each has a table of its own for every twist."""
Interval = tuple[float, float, Formulas]
"""The ends of a part of the input's range, and the formulas there, none of which has a branch."""


def of_one_input(formulas: Formulas, name: str, law: TransformLaw) -> TransformLaw:
    source = source_of(law)
    cutter = Cutter(source.centre, source.scale)
    formulas = tuple(substituted(formula, {name: X}) for formula in formulas)
    segments = _smooth_segments(cutter, formulas, source, name)
    flat = [segment for segment in segments if all(map(is_number, segment[2]))]
    curved = [segment for segment in segments if not all(map(is_number, segment[2]))]
    if len(curved) > _MOST_CURVES:
        raise NumericalFailure("the formula has too many kinks and jumps")
    if len(segments) == 1:
        logs, errors = np.zeros(1), np.zeros(1)
    else:
        logs, errors = log_masses(source, [segment[:2] for segment in flat + curved])
        if source.formula_error is not None:  # taken where each segment has most of its mass
            errors += 2 * source.formula_error(np.array([np.clip(source.centre, *each[:2]) for each in flat + curved]))
    errors += _error_of(law) + abs(float(log_sum_exp(logs)))
    if not errors[logs.argmax()] <= MOST_ERROR:
        raise NumericalFailure("the input's probability could not be shared among the parts of the formula")
    pieces = []
    if flat:
        values = np.array([[formula.value for formula in segment[2]] for segment in flat])
        pieces.append(atoms_piece(values, logs[: len(flat)], errors[: len(flat)]))
    for segment, log_mass, error in zip(curved, logs[len(flat) :].tolist(), errors[len(flat) :].tolist(), strict=True):
        pieces += _curves(cutter, source, segment, log_mass, error)
    return joined(pieces)


def _error_of(law: TransformLaw) -> float:
    return law.error if isinstance(law, NumericalLaw) else 0.0


def _smooth_segments(cutter: Cutter, formulas: Formulas, source: Source, name: str) -> list[Interval]:
    segments: list[Interval] = [(source.low, source.high, ())]
    for formula in formulas:
        parts = [(part, done) for low, high, done in segments for part in cutter.smooth(formula, low, high)]
        for part, _ in parts:
            if part.is_undefined:
                raise undefined(f"for {name} from {part.low:.6g} to {part.high:.6g}")
        segments = [(part.low, part.high, (*done, _cancelled(part.formula))) for part, done in parts]
    return segments


def _cancelled(formula: Expression) -> Expression:
    """A number where the terms cancel, as those of abs(x - 1) - abs(x) do beyond the kinks."""
    return total if is_number(total := gathered(formula)) else formula


def _curves(cutter: Cutter, source: Source, segment: Interval, log_mass: float, error: float) -> list[Piece]:
    """By the density of each monotone part where there is one, and else by nodes of the input."""
    low, high, formulas = segment
    varying = np.array([not is_number(formula) for formula in formulas])
    own = tuple(formula for formula in formulas if not is_number(formula))
    pieces = []
    if len(own) == 1:
        with contextlib.suppress(NumericalFailure):
            pieces = _monotone_pieces(source, cutter.monotone(Segment(low, high, own[0])), log_mass, error)
    if not pieces:
        if source.formula_error is not None:
            raise NumericalFailure("the input's density is not known well enough")
        axis = Axis(X.name, source.log_function, low, high, source.centre, source.scale)
        pieces = [Piece(log_mass, integrated_function(own, [axis], log_mass, error))]
    if varying.all():
        return pieces
    matrix, shift = np.eye(len(formulas))[:, varying], np.array([formula.value for formula in formulas]) * ~varying
    return [Piece(piece.log_mass, combine([piece.law], [matrix], shift), piece.error) for piece in pieces]


def _monotone_pieces(source: Source, parts: list[Segment], log_mass: float, error: float) -> list[Piece]:
    if len(parts) > _MOST_CURVES:
        raise NumericalFailure("the formula turns too often")
    intervals, sources, segments = zip(*(each for part in parts for each in restated(source, part)), strict=True)
    if len(segments) == 1:
        return [curved_piece(source, segments[0], log_mass, error)]
    logs, errors = log_masses(source, list(intervals))
    errors += error + abs(float(log_sum_exp(logs)) - log_mass)
    return [curved_piece(*each) for each in zip(sources, segments, logs.tolist(), errors.tolist(), strict=True)]


def of_two_inputs(formulas: Formulas, inputs: Sequence[tuple[str, TransformLaw]]) -> TransformLaw:
    if not all(law.has_density for _, law in inputs):
        raise NumericalFailure("an input has no density")
    sources = [(name, source_of(law)) for name, law in inputs]
    if any(source.formula_error is not None for _, source in sources):
        raise NumericalFailure("an input's density is not known well enough")
    axes = [Axis(name, s.log_function, s.low, s.high, s.centre, s.scale) for name, s in sources]
    return integrated_function(formulas, axes, 0.0, sum(_error_of(law) for _, law in inputs))


def rounded_law(law: Law, operation: str) -> TransformLaw:
    """floor, ceil or round of a continuous law."""
    if law.atoms() is not None:
        raise NumericalFailure("the law has atoms")
    pieces = [
        Piece(log_weight, normalised_law(rounded_source(source_of(with_transform(part)), operation)))
        for log_weight, part in law.components()
    ]
    return joined(pieces)

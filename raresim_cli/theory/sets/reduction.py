"""Rewriting a formula, exactly, as a union of polyhedra and of curved pieces."""

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from raresim_cli.model.expression import COMPARISONS, Expression, balanced_sum
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.sets.events import AnyOf, Event, Paraboloid, Polyhedron, Region

_OPPOSITE = {">=": "<", ">": "<=", "<=": ">", "<": ">=", "==": "!=", "!=": "=="}
_MOST_TERMS = 128
"""Tuning: the most polyhedra. A formula that needs more is searched as a curved piece."""

Terms = list[list[Any]]
"""An `or` of `and`s, or a maximum of minima."""


class _Irreducible(Exception):
    pass


class _Face(NamedTuple):
    """affine[:-1] . x + affine[-1] >= 0."""

    affine: Array
    strict: bool


@lru_cache(maxsize=64)
def simplify(event: Event, dim: int) -> Event:
    """The same set, with `and`, `or`, `not`, `abs`, `min` and `max` of linear comparisons turned into polyhedra.

    Every other piece that is not convex comes back as a Region whose condition is an `and` of comparisons.
    """
    pieces = [part for piece in event.pieces() for part in _split(piece, dim)]
    if not pieces:
        return Polyhedron.closed(np.eye(1, dim), np.ones(1), -np.ones(1))
    return pieces[0] if len(pieces) == 1 else AnyOf(tuple(pieces))


def intersection(parts: Iterable[Polyhedron], dim: int) -> Polyhedron | None:
    """With parallel faces merged; None where those contradict each other."""
    faces = []
    for part in parts:
        for row, low, high, open_low, open_high in zip(
            part.matrix, part.low, part.high, part.open_low, part.open_high, strict=True
        ):
            faces += [_Face(np.append(row, -low), bool(open_low)), _Face(np.append(-row, high), bool(open_high))]
    return _polyhedron(faces, dim)


def within(event: Event, cell: Polyhedron, dim: int) -> Event:
    """The part of any set that lies in a polyhedron."""
    parts: list[Event] = []
    for piece in simplify(event, dim).pieces():
        if isinstance(piece, Polyhedron):
            parts += filter(None, [intersection([piece, cell], dim)])
            continue
        region = piece if isinstance(piece, Region) else Region(_paraboloid_formula(cast(Paraboloid, piece)))
        normals, levels = cell.scaled(1 / region.unit).half_spaces()
        faces = [_Face(np.append(normal, -level), False) for normal, level in zip(normals, levels, strict=True)]
        parts.append(Region(Expression("and", (region.condition, *map(_face_formula, faces))), region.unit))
    return AnyOf(tuple(parts))


def _split(piece: Event, dim: int) -> list[Event]:
    if isinstance(piece, Paraboloid) and not piece.convex:
        return [Region(Expression("and", (_paraboloid_formula(piece),)))]
    if not isinstance(piece, Region):
        return [piece]
    try:
        terms = _disjunction(piece.condition, True, dim)
    except _Irreducible:
        return [Region(Expression("and", (piece.condition,)), piece.unit)]
    parts: list[Event] = []
    for term in terms:
        flat = _polyhedron([factor for factor in term if isinstance(factor, _Face)], dim)
        if flat is not None and all(isinstance(factor, _Face) for factor in term):
            parts.append(flat.scaled(piece.unit))
        elif flat is not None:
            conditions = (_face_formula(factor) if isinstance(factor, _Face) else factor for factor in term)
            parts.append(Region(Expression("and", tuple(conditions)), piece.unit))
    return parts


def _number(value: float) -> Expression:
    return Expression("number", value=float(value))


def _weighted_sum(start: float, weights: Array, terms: list[Expression]) -> Expression:
    products = [Expression("*", (_number(weight), term)) for weight, term in zip(weights, terms, strict=True) if weight]
    return balanced_sum([_number(start), *products])


def _coordinates(dim: int) -> list[Expression]:
    return [Expression("name", name=f"x{j + 1}") for j in range(dim)]


def _face_formula(face: _Face) -> Expression:
    total = _weighted_sum(0.0, face.affine[:-1], _coordinates(len(face.affine) - 1))
    return Expression(">" if face.strict else ">=", (total, _number(-face.affine[-1])))


def _paraboloid_formula(event: Paraboloid) -> Expression:
    first, *others = _coordinates(len(event.vertex))
    offsets = [Expression("-", (x, _number(centre))) for x, centre in zip(others, event.vertex[1:], strict=True)]
    squares = [Expression("^", (offset, _number(2))) for offset in offsets]
    return Expression(">=", (first, _weighted_sum(event.vertex[0], event.curvature, squares)))


def _any(choices: Iterable[Terms]) -> Terms:
    terms = [term for choice in choices for term in choice]
    if len(terms) > _MOST_TERMS:
        raise _Irreducible
    return terms


def _every(choices: list[Terms]) -> Terms:
    if math.prod(map(len, choices)) > _MOST_TERMS:
        raise _Irreducible
    return [[factor for term in chosen for factor in term] for chosen in itertools.product(*choices)]


def _disjunction(condition: Expression, holds: bool, dim: int) -> Terms:
    operation = condition.operation
    if operation == "not":
        return _disjunction(condition.operands[0], not holds, dim)
    if operation in ("and", "or"):
        parts = [_disjunction(operand, holds, dim) for operand in condition.operands]
        return _every(parts) if (operation == "and") == holds else _any(parts)
    try:
        if operation not in COMPARISONS:
            raise _Irreducible
        return _comparison(Expression("-", condition.operands), operation if holds else _OPPOSITE[operation], dim)
    except _Irreducible:
        if operation == "==" and holds and len(factors := _vanishing(*condition.operands)) > 1:
            return _any(_disjunction(Expression("==", (factor, _number(0))), True, dim) for factor in factors)
        if operation == "==" and holds:
            return [[Expression(side, condition.operands) for side in (">=", "<=")]]
        return [[condition if holds else Expression("not", (condition,))]]


def _vanishing(left: Expression, right: Expression) -> list[Expression]:
    """For `a product == 0`: factors that are defined everywhere, of which one must be 0. Otherwise none."""
    if not right.names and right.evaluate({}) == 0 and _is_polynomial(left):
        pending, factors = [left], []
        while pending:
            factor = pending.pop()
            pending += factor.operands if factor.operation == "*" else ()
            factors += [factor] if factor.operation != "*" else []
        return factors
    return _vanishing(right, left) if right.names and not left.names else []


def _is_polynomial(formula: Expression) -> bool:
    whole = formula.operation in ("+", "-", "*", "negate", "abs", "min", "max", "name", "number")
    return whole and all(map(_is_polynomial, formula.operands))


def _comparison(difference: Expression, operation: str, dim: int) -> Terms:
    if operation == "==":
        return _every([_comparison(difference, side, dim) for side in (">=", "<=")])
    if operation == "!=":
        return _any(_comparison(difference, side, dim) for side in (">", "<"))
    terms = _max_of_minima(difference, 1.0 if ">" in operation else -1.0, dim)
    return [[_Face(affine, "=" not in operation) for affine in term] for term in terms]


def _max_of_minima(formula: Expression, factor: float, dim: int) -> Terms:
    """factor * formula as a maximum of minima of affine functions."""
    operation, operands = formula.operation, formula.operands
    if not formula.names:
        return [[np.append(np.zeros(dim), factor * _constant(formula))]]
    if operation == "name":
        return [[factor * np.eye(dim + 1)[int(formula.name[1:]) - 1]]]
    if operation == "negate":
        return _max_of_minima(operands[0], -factor, dim)
    if operation in ("+", "-"):
        left = _max_of_minima(operands[0], factor, dim)
        right = _max_of_minima(operands[1], factor if operation == "+" else -factor, dim)
        if sum(map(len, left)) * sum(map(len, right)) > _MOST_TERMS:
            raise _Irreducible
        return [[a + b for a in first for b in second] for first in left for second in right]
    if operation == "*":
        scale, rest = operands if operands[1].names else operands[::-1]
        return _max_of_minima(rest, factor * _constant(scale), dim)
    if operation == "/" and _constant(operands[1]):
        return _max_of_minima(operands[0], factor / _constant(operands[1]), dim)
    if operation == "abs":
        parts = [_max_of_minima(operands[0], sign * factor, dim) for sign in (1, -1)]
    elif operation in ("min", "max"):
        parts = [_max_of_minima(operand, factor, dim) for operand in operands]
    else:
        raise _Irreducible
    return _every(parts) if (operation == "min") == (factor > 0) else _any(parts)


def _constant(formula: Expression) -> float:
    if formula.names or not np.isfinite(value := formula.evaluate({})):
        raise _Irreducible
    return float(value)


def _polyhedron(faces: list[_Face], dim: int) -> Polyhedron | None:
    """Each row keeps, for either sign, its greatest (level, strict)."""
    rows: dict[tuple[float, ...], dict[float, tuple[float, bool]]] = {}
    for affine, strict in faces:
        normal, level = affine[:-1], -float(affine[-1])
        if not normal.any():
            if level > 0 or (strict and level == 0):
                return None
            continue
        pivot = float(normal[np.argmax(np.abs(normal))])
        ends = rows.setdefault(tuple(normal / pivot + 0.0), dict.fromkeys((1.0, -1.0), (-math.inf, False)))
        sign = math.copysign(1.0, pivot)
        ends[sign] = max(ends[sign], (level / abs(pivot), strict))
    if not rows:
        return Polyhedron.closed(np.eye(1, dim), np.array([-np.inf]), np.array([np.inf]))
    lower, upper = (np.array([ends[sign] for ends in rows.values()]) for sign in (1.0, -1.0))
    low, high, open_low, open_high = lower[:, 0], 0.0 - upper[:, 0], lower[:, 1] > 0, upper[:, 1] > 0
    if ((low > high) | ((low == high) & (open_low | open_high))).any():
        return None
    return Polyhedron(np.array(list(rows)), low, high, open_low, open_high)

"""A scalar payoff on its set, as smooth formulas on disjoint intervals."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from raresim_cli.estimators.expectations.conditions import condition_of
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import apply, is_number, number, substituted
from raresim_cli.model.formulas.segments import Cutter, Segment, TooManySegments, X
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import cut, lattice_position, possible_atoms
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.decimals import times
from raresim_cli.model.sets.events import Polyhedron

_PILOT_WORK, _PILOT = 1e6, 512
"""Tuning: the work, in normal draws, and the most samples that are spent on looking for NaN before a run."""
_SAME = 64 * EPS
"""Margin: over the rounding by which two formulas for one value differ."""


@dataclass(frozen=True)
class Part:
    """The payoff is this formula in S_n between the ends. It has branches only if they were too many to list."""

    low: float
    high: float
    formula: Expression
    has_low: bool = False
    has_high: bool = False

    @property
    def interval(self) -> Polyhedron:
        low, high, open_low, open_high = np.array([[self.low], [self.high], [not self.has_low], [not self.has_high]])
        return Polyhedron(np.eye(1), low, high, open_low > 0, open_high > 0)

    def mirrored(self) -> "Part":
        formula = substituted(self.formula, {X.name: apply("negate", X)})
        return Part(-self.high, -self.low, formula, self.has_high, self.has_low)

    def ends_clear_of(self, law: Law) -> tuple[float, float]:
        """The ends, each moved off any atom so that the same atoms lie between them."""
        return cut(law, self.low, self.has_low), cut(law, self.high, not self.has_high)


@quiet
def bulk_of(law: Law) -> tuple[float, float]:
    """A centre and a spread, which only say where to look first."""
    if isinstance(law, TransformLaw):
        mean, variance = float(law.mean[0]), float(law.hessian(np.zeros(1))[0, 0])
        if math.isfinite(mean) and 0 < variance < math.inf:
            return mean, math.sqrt(variance)
    count = int(np.clip(_PILOT_WORK / law.draw_cost, 4, _PILOT))
    draws = law.sample(np.random.Generator(np.random.SFC64(0)), count)
    # The quartiles.
    lower, centre, upper = np.quantile(draws, [0.25, 0.5, 0.75]).tolist()
    return centre, (upper - lower) or float(np.ptp(draws)) or 1.0


@lru_cache(maxsize=16)
def parts_of_payoff(problem: ExpectationProblem) -> list[Part]:
    """Those on which it is not 0. Raises NumericalFailure if the set is too many intervals."""
    law, scale = problem.total, problem.scale
    centre, spread = bulk_of(law)
    cutter = Cutter(centre / scale, spread / scale)
    ends = [end / scale for end in law.support]
    segments: list[Segment] = []
    for low, high, holds in cutter.smooth(condition_of(problem.stated_event, 1), *ends) if ends[0] < ends[1] else []:
        segments += [Segment(low, high, number(0))] if is_number(holds, 0) else _cut(cutter, problem.payoff, low, high)
    in_sums = {X.name: apply("/", X, scale)}
    places = dict(zip(ends, law.support, strict=True))
    parts = []
    for low, high, formula in segments:
        joints = sorted(joint for joint in cutter.joints if low < joint < high) if possible_atoms(law) else []
        edges = [places.get(edge, times(edge, scale)) for edge in (low, *joints, high)]
        parts += [Part(a, b, substituted(formula, in_sums)) for a, b in pairwise(edges)]
    if possible_atoms(law):
        parts = _with_ends(problem, parts)
    return [part for part in parts if not is_number(part.formula, 0) and _may_be_reached(law, part)]


def _cut(cutter: Cutter, payoff: Expression, low: float, high: float) -> list[Segment]:
    own = Cutter(cutter.centre, cutter.scale)
    try:
        segments = own.smooth(payoff, low, high)
    except TooManySegments:
        return [Segment(low, high, payoff)]
    cutter.joints |= own.joints
    return segments


def _may_be_reached(law: Law, part: Part) -> bool:
    if not law.is_discrete and part.low < part.high:
        return True
    low, high = part.ends_clear_of(law)
    atoms = possible_atoms(law)
    assert atoms is not None
    if isinstance(atoms, Discrete):
        return bool(((atoms.values > low) & (atoms.values < high)).any())
    if part.low == part.high and atoms.lattice and atoms.lattice.span:
        return lattice_position(atoms.lattice, part.low) % 1 == 0
    return low < high


@quiet
def _with_ends(problem: ExpectationProblem, parts: list[Part]) -> list[Part]:
    """Each end goes to a neighbour whose formula gives the payoff there, or else is a part by itself."""
    edges = np.array([problem.total.support[0], *(part.high for part in parts)])
    finite = np.where(np.isfinite(edges), edges, 0.0)
    signs, logs = problem.log_payoffs(finite[:, None])
    if problem.total.lattice is not None:  # the payoff was taken at the nearest atom
        signs[[lattice_position(problem.total.lattice, x) % 1 != 0 if parts else False for x in finite.tolist()]] = 0
    points = []
    for k, value in enumerate((signs * np.exp(logs)).tolist()):
        if math.isinf(edges[k]):
            continue
        if k < len(parts) and _gives(parts[k].formula, edges[k], value):
            parts[k] = replace(parts[k], has_low=True)
        elif k > 0 and _gives(parts[k - 1].formula, edges[k], value):
            parts[k - 1] = replace(parts[k - 1], has_high=True)
        elif signs[k]:
            is_huge = math.isfinite(logs[k]) and not 0 < abs(value) < math.inf
            formula = Expression("*", (number(signs[k]), Expression("exp", (number(logs[k]),))))
            points.append(Part(float(edges[k]), float(edges[k]), formula if is_huge else number(value), True, True))
    return parts + points


def _gives(formula: Expression, x: Array, value: float) -> bool:
    found, error = formula.evaluate_with_ties({X.name: x}, {X.name: EPS * np.abs(x)})
    return math.isfinite(value) and bool(
        found == value or abs(found - value) <= min(float(error), abs(value)) + _SAME * abs(value)
    )


@quiet
def undefined_place(problem: ExpectationProblem) -> str | None:
    """Where the payoff is NaN or infinite with positive probability, as far as that can be told before a run."""
    law = problem.total
    if problem.dim == 1 and not isinstance(law, Discrete):
        try:
            lost = [part for part in parts_of_payoff(problem) if Segment(0.0, 0.0, part.formula).is_undefined]
        except NumericalFailure:
            lost = []
        for part in lost:
            low, high = part.low / problem.scale, part.high / problem.scale
            if low < high:
                return f"for x from {low:.6g} to {high:.6g}"
            if law.atoms():
                return f"at x = {low:.6g}"
        return None
    count = int(min(_PILOT_WORK / law.draw_cost, _PILOT))
    if not (count or isinstance(law, Discrete)):
        return None
    sums = law.values if isinstance(law, Discrete) else law.sample(np.random.Generator(np.random.SFC64(0)), count)
    is_lost = ~(problem.log_payoffs(sums)[1] < np.inf) & np.isfinite(sums).all(axis=1)
    return place_of(sums[is_lost.argmax()] / problem.scale) if is_lost.any() else None


def place_of(point: Array) -> str:
    return "at " + ", ".join(f"x{j + 1 if len(point) > 1 else ''} = {x:.6g}" for j, x in enumerate(point.tolist()))

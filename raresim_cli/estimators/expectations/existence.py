"""Whether E|payoff|^power is finite: True, False, or None where that cannot be told.

It can fail in two ways: far out, where the payoff outgrows the tail, and at a pole.
"""

import math
from collections.abc import Iterable

import numpy as np

from raresim_cli.estimators.expectations.exponential_polynomials import expanded
from raresim_cli.estimators.expectations.payoff_parts import Part, bulk_of, parts_of_payoff
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expectation import ExpectationProblem
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import is_linear, is_number, parts_of, range_on, replaced, variable
from raresim_cli.model.formulas.log_values import log_value
from raresim_cli.model.formulas.segments import Cutter, Segment, X
from raresim_cli.model.laws.composites.compound import Compound
from raresim_cli.model.laws.composites.linear import Linear, affine
from raresim_cli.model.laws.composites.repeated import Repeated
from raresim_cli.model.laws.functions.sampled_function import SampledFunction
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.sets.events import Polyhedron

Verdict = bool | None
_DISTANCES = 10.0 ** np.arange(1, 140, 0.5)[:, None] * np.array([1.0, 1.1, 1.3])
"""Tuning: in spreads. Each row is a few points close together, so that a wave is not read at its zeros."""
_BORDER = 1e-3
"""Margin: an exponent, or a ratio of rates, this near to the critical one cannot be told from it."""
_LOG_SOUND = 1e11
"""Margin: a log density below minus this has too few digits to be added to another logarithm."""
_UNBOUNDED = ("/", "^", "exp", "expm1", "log", "log1p", "normal_quantile", "t_quantile")


def _all(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    return False if False in found else None if None in found else True


@quiet
def is_finite(problem: ExpectationProblem, power: float = 1.0) -> Verdict:
    law = problem.total
    if law.is_discrete and all(math.isfinite(law.extent(sign * row)) for row in np.eye(law.dim) for sign in (-1, 1)):
        return True
    if problem.dim == 1:
        try:
            return _all(_on_part(law, part, power) for part in parts_of_payoff(problem) if part.formula.names)
        except NumericalFailure:
            pass
    return _in_space(problem, power)


def _log_size(formula: Expression, x: Array, power: float) -> Array:
    return power * np.broadcast_to(log_value(formula, {X.name: x}).log, x.shape)


def _on_part(law: Law, part: Part, power: float) -> Verdict:
    verdicts = [
        _far_out(law, part.formula, sign, power) for sign, end in ((-1, part.low), (1, part.high)) if math.isinf(end)
    ]
    if law.is_discrete or part.low == part.high or _is_tame(part.formula, {X.name: (part.low, part.high)}):
        return _all(verdicts)
    centre, spread = bulk_of(law)
    try:
        segments = Cutter(centre, spread).monotone(Segment(part.low, part.high, part.formula))
    except NumericalFailure:
        segments = [Segment(part.low, part.high, part.formula)]
        has_quotient = any(
            each.operation in ("/", "^") and each.operands[0 if each.operation == "^" else 1].names
            for each in parts_of(part.formula)
        )
        verdicts.append(None if has_quotient else True)
    for low, high, formula in segments:
        width = min(high - low, spread)
        verdicts += [
            _near(law, formula, end, inward * width, power)
            for end, inward in ((low, 1), (high, -1))
            if math.isfinite(end)
        ]
    return _all(verdicts)


def _near(law: Law, formula: Expression, end: float, width: float, power: float) -> Verdict:
    """By the exponent a of distance^a in the integrand, which must be above -1."""
    # Tuning: two distances, near enough to show the power, with nine digits left, and well inside the segment.
    distances = max(abs(end) * 1e-7, abs(width) * 1e-40) * np.array([1.0, 8.0])
    x = end + np.copysign(np.minimum(distances, abs(width) * np.array([1 / 64, 1 / 8])), width)
    sizes, run = _log_size(formula, x, power), math.log((x[1] - end) / (x[0] - end))
    if not sizes[0] > sizes[1] + _BORDER * run:
        return True
    if law.has_density:
        logs = law.log_density(x[:, None])
        if logs[0] == -np.inf:
            return True if sizes[0] < _LOG_SOUND else None
        return bool(np.diff(sizes + logs)[0] / run > _BORDER - 1)
    exponent = float(sizes[1] - sizes[0]) / run
    if law.support[0] < end < law.support[1]:
        return exponent > _BORDER - 1
    # At an end of the support, E[distance^-a] is finite just if the transform falls faster than twist^-a.
    if isinstance(law, TransformLaw) and not law.atoms():
        # Tuning: twists that see only the end of the support, a factor of 10 apart.
        twists = -np.array([1e5, 1e6]) / width
        # The slope between those two.
        order = -float(np.diff(law.cgf(twists[:, None]) - twists * end)[0]) / math.log(10)
        return None if not math.isfinite(order) else order + exponent > _BORDER
    return None


def _far_out(law: Law, formula: Expression, sign: int, power: float) -> Verdict:
    centre, spread = bulk_of(law)
    x = centre + sign * spread * _DISTANCES
    if (lattice := law.lattice) is not None and lattice.span:
        x = lattice.offset + lattice.span * np.rint((x - lattice.offset) / lattice.span)
    if math.isfinite(law.support[sign > 0]):
        return True
    sizes = _log_size(formula, x, power)
    highest = np.fmax.reduce(sizes, axis=1)
    if highest[-1] <= max(highest[len(x) // 2], 0.0) + _BORDER:
        return True
    if law.has_density:
        return _against_density(x, sizes, (law.log_mass if law.is_discrete else law.log_density)(x[..., None]))
    degrees = highest[[len(x) // 2, -1]] / np.log(np.abs(x[[len(x) // 2, -1], 0]))
    if degrees[1] <= 1.1 * degrees[0] + 1:  # no faster than a power
        return _has_moment(law, formula, sign, power)
    if not isinstance(law, TransformLaw):
        return None
    limit, rates = law.twist_limit(np.array([float(sign)])), (sizes / np.abs(x))[[len(x) // 2, -1]].max(axis=1)
    if rates[1] > (1 + _BORDER) * limit:
        return False
    is_exponential = rates[1] <= (1 + _BORDER) * rates[0]
    return True if is_exponential and limit > 0 and rates[1] < (1 - _BORDER**2) * limit else None


def _against_density(x: Array, sizes: Array, logs: Array) -> Verdict:
    """By the exponent of the integrand at the last sound points, or beyond them by which logarithm is the larger."""
    known = np.flatnonzero((np.isfinite(logs) & ~np.isnan(sizes)).all(axis=1))
    if len(known) and logs[known[-1], 0] < -_LOG_SOUND:
        ratio = (sizes / -logs)[known[-1]].max()
        if abs(ratio - 1) > _BORDER**2:
            return bool(ratio < 1)
    known = known[logs[known, 0] > -_LOG_SOUND]
    if len(known) < 2:
        return None
    # Tuning: two decades apart.
    pair = known[[max(len(known) - 5, 0), -1]]
    levels = (sizes + logs)[pair].max(axis=1)
    return bool(levels[1] == -np.inf or np.diff(levels)[0] / np.diff(np.log(np.abs(x[pair, 0])))[0] < -1 - _BORDER)


def _has_moment(law: Law, formula: Expression, sign: int, power: float) -> Verdict:
    """For a payoff that grows like a power: a sum has that moment just if its terms have."""
    if (isinstance(law, TransformLaw) and law.twist_limit(np.array([float(sign)])) > 0) or has_all_moments(law):
        return True
    if isinstance(law, Repeated):
        return _far_out(law.law, formula, sign, power)
    if isinstance(law, Compound) and has_all_moments(law.count):
        return _far_out(law.severity, formula, sign, power)
    if isinstance(law, Linear) and len(law.parts) > 1:
        return _all(_far_out(affine(part, matrix), formula, sign, power) for part, matrix in law.parts)
    components = law.components()
    return _all(_far_out(part, formula, sign, power) for _, part in components) if len(components) > 1 else None


def has_all_moments(law: Law) -> bool:
    """False where that is not known."""
    directions = [sign * row for row in np.eye(law.dim) for sign in (-1.0, 1.0)]
    if isinstance(law, TransformLaw) and all(law.twist_limit(direction) > 0 for direction in directions):
        return True
    if isinstance(law, SampledFunction):
        ends = {
            name: affine(part, row[None, :]).support
            for names, part in law.inputs
            for name, row in zip(names, np.eye(part.dim), strict=True)
        }
        if all(_is_tame(formula, ends) for formula in law.formulas) and all(
            has_all_moments(part) for _, part in law.inputs
        ):
            return True
    if isinstance(law, Repeated):
        return has_all_moments(law.law)
    if isinstance(law, Compound):
        return has_all_moments(law.count) and has_all_moments(law.severity)
    parts = [part for part, _ in law.parts] if isinstance(law, Linear) else [part for _, part in law.components()]
    if law not in parts:
        return all(map(has_all_moments, parts))
    return all(math.isfinite(law.extent(direction)) for direction in directions)


def _is_tame(formula: Expression, ends: dict[str, tuple[float, float]]) -> bool:
    """Whether it has no pole on the box, and grows no faster than a polynomial."""
    if not formula.operands:
        return True
    operation, u, v = formula.operation, formula.operands[0], formula.operands[-1]
    whole = range_on(formula, ends)
    if np.isfinite(whole.low[0]) and np.isfinite(whole.high[0]):
        return True
    if operation in ("log", "log1p") and not np.isfinite(whole.low[0]):
        return False
    if operation == "/":
        below = range_on(v, ends)
        return bool(below.low[0] > 0 or below.high[0] < 0) and _is_tame(u, ends)
    is_power = operation == "^" and is_number(v) and v.value >= 0
    is_slow = operation not in _UNBOUNDED or operation in ("log", "log1p") or is_power
    return is_slow and all(_is_tame(operand, ends) for operand in formula.operands)


def _in_space(problem: ExpectationProblem, power: float) -> Verdict:
    law, event, ends = problem.total, problem.event, {}
    is_box = isinstance(event, Polyhedron) and np.array_equal(event.matrix, np.eye(law.dim))
    for j, row in enumerate(np.eye(law.dim)):
        low, high = -law.extent(-row) / problem.scale, law.extent(row) / problem.scale
        if is_box and isinstance(event, Polyhedron):
            low, high = max(low, float(event.low[j])), min(high, float(event.high[j]))
        ends[f"x{j + 1}"] = low, high
    bounds = range_on(problem.payoff, ends)
    if np.isfinite(bounds.low[0]) and np.isfinite(bounds.high[0]):
        return True
    used = [row for name, row in zip(ends, np.eye(law.dim), strict=True) if name in problem.payoff.names]
    if _is_tame(problem.payoff, ends) and all(has_all_moments(affine(law, row[None, :])) for row in used):
        return True
    # Where every twist exists, so does every moment of an exponential.
    growing = {
        part: variable(str(part))
        for part in parts_of(problem.payoff)
        if part.operation == "exp" and is_linear(part.operands[0])
    }
    has_every_twist = isinstance(law, TransformLaw) and all(
        law.twist_limit(sign * row) == math.inf for row in used for sign in (-1, 1)
    )
    if has_every_twist and _is_tame(
        replaced(problem.payoff, growing), ends | {name.name: (0.0, math.inf) for name in growing.values()}
    ):
        return True
    terms = expanded(problem.payoff, [0.0] * law.dim)
    if terms is None or not isinstance(law, TransformLaw):
        return None
    rates = [power * np.array(rate) / problem.scale for _, rate in terms]
    if any(law.twist_limit(rate) < 1 - _BORDER for rate in rates if rate.any()):
        return False if event is None else None
    is_inside = all(law.twist_limit(rate) > 1 + _BORDER for rate in rates if rate.any())
    if is_inside and has_all_moments(law):
        return True
    degree = power * max((sum(powers) for powers, _ in terms), default=0.0)
    moment = Expression("^", (Expression("abs", (X,)), Expression("number", value=degree)))
    sides = (_far_out(affine(law, row[None, :]), moment, sign, 1.0) for row in used for sign in (-1, 1))
    return True if not any(rate.any() for rate in rates) and _all(sides) else None

"""The method `convolution`, for scalar sums with or without a twist."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from raresim_cli.estimators.contract import Answer, Budget, Estimate
from raresim_cli.estimators.convolution.blueprint import Leaf, leaves
from raresim_cli.estimators.convolution.readings import Reading
from raresim_cli.estimators.convolution.scalar_sum import ScalarSum
from raresim_cli.estimators.convolution.translation import blueprint_of
from raresim_cli.estimators.payoff import tail_mean
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.model.caveats import Caveat
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.ties import cut, lattice_position, possible_atoms, tie_width
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.problems import DensityProblem, OvershootProblem, QuantileProblem, SetProblem, SumProblem
from raresim_cli.model.processes.process import Distribution, as_process
from raresim_cli.model.sets.events import Event, Polyhedron

_WORST_BOUND = 0.05
"""Tuning: a wider bound is no answer. The errors are added to first order only."""
_NO_MEAN = "The upper tail is so heavy that its {} does not exist: it is infinite."


@dataclass(frozen=True)
class Convolution(SumMethod):
    """The law of the sum itself, by doubling tables of log densities, or by transforms split by the largest term."""

    name = "convolution"
    commands = ("density", "tail", "overshoot", "quantile")
    needs = ()

    def own_refusal(self, problem: SetProblem) -> str | None:
        if isinstance(problem, DensityProblem | OvershootProblem) and problem.dim > 1:
            return "it needs a scalar sum"
        if isinstance(problem, OvershootProblem) and not np.isfinite(problem.threshold).all():
            return "it needs a finite threshold"
        try:
            _sum_along(problem, _on_a_line(problem)[0])
        except NumericalFailure as failure:
            return str(failure)
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Answer:
        answer = Answer(algorithm=self.name, estimates=[])
        if isinstance(problem, DensityProblem):
            _add_density(problem, answer)
        elif isinstance(problem, OvershootProblem):
            _add_overshoot(problem, answer)
        else:
            answer.estimates = [_probability(problem)]
        return answer

    def quantile(self, problem: QuantileProblem, budget: Budget) -> Answer:
        sign = 1.0 if problem.side == "upper" else -1.0
        law, total = _sum_along(problem, (sign,))
        growth = 1.0 if total.has_moment(1.0) else 0.0
        if problem.probability <= 0.5 or possible_atoms(law):
            x, error, tail_error = total.quantile(math.log(problem.probability), growth)
        else:  # the other tail is the small one, and keeps its digits
            x, error, tail_error = total.mirrored.quantile(math.log1p(-problem.probability), 0.0)
            x = -x
        answer = Answer(algorithm=self.name, estimates=[])
        unit = sign / problem.scale
        value = float(f"{x * unit:.14g}") if not error else x * unit
        answer.estimates = [
            Estimate.plain("quantile", value + 0.0, error * abs(unit), "numerical" if error else "exact")
        ]
        if (low := cut(law, x, False)) >= law.support[1]:
            answer.notes.append("The quantile is the edge of the support, so the tail mean is that edge too.")
            answer.estimates.append(Estimate.plain("tail_mean", value + 0.0, error * abs(unit), "numerical"))
        elif not growth:
            answer.notes.append(_NO_MEAN.format("mean").replace("upper", problem.side))
            answer.estimates.append(_infinite("tail_mean", sign))
        else:
            excess = _ratio(total.excess(low, 1.0, x, growth), total.probability(low, growth=growth))
            mean = x + math.exp(excess.log_value)
            # Moving the threshold moves the tail mean by the mean excess times the change in log P.
            slack = math.exp(excess.log_value) * (excess.relative_error + 4 * tail_error) + error + 4 * EPS * abs(mean)
            answer.estimates.append(Estimate.plain("tail_mean", mean * unit, slack * abs(unit), "numerical"))
        return answer


def has_remote_end(problem: SumProblem) -> bool:
    """Whether a heavy tail ends at a limit so far out that one contour would need too many nodes. It is quick."""
    if problem.dim > 1:
        return False
    try:
        node = _sum_along(problem, (1.0,))[1].node
    except NumericalFailure:
        return False
    return any(isinstance(leaf, Leaf) and leaf.formula.has_remote_end for leaf in leaves(node))


def _sum_along(problem: SumProblem, direction: tuple[float, ...]) -> tuple[Law, ScalarSum]:
    return _projected(problem.distribution, problem.n, direction)


@lru_cache(maxsize=8)
def _projected(distribution: Distribution, n: int, direction: tuple[float, ...]) -> tuple[Law, ScalarSum]:
    """The rows of a sweep share it, and with it their tables."""
    law = affine(as_process(distribution).sum_of(n), np.array([direction]))
    return law, ScalarSum(
        lambda sign: blueprint_of(law, sign), law.lattice if law.lattice and law.lattice.span else None
    )


def _on_a_line(problem: SetProblem) -> tuple[tuple[float, ...], list[Polyhedron]]:
    """A direction, and the disjoint intervals in which the sum's component along it must lie."""
    event = problem.stated_event.scaled(problem.scale)
    if isinstance(event, Polyhedron) and event.matrix.shape == (1, 1) and event.matrix[0, 0] == 1:
        return (1.0,), [event]
    from raresim_cli.theory.sets.on_the_line import scalar_intervals
    from raresim_cli.theory.sets.reduction import intersection, simplify

    pieces: list[Event] = []
    for piece in simplify(event, problem.dim).pieces():
        tidy = intersection([piece], problem.dim) if isinstance(piece, Polyhedron) else piece
        pieces += [tidy] if tidy is not None else []
    direction, atoms = np.ones(1), problem.total.atoms()
    if problem.dim > 1:
        rows = [piece.matrix[0] for piece in pieces if isinstance(piece, Polyhedron) and len(piece.matrix) == 1]
        if not rows or len(rows) < len(pieces) or (np.array(rows) != rows[0]).any():
            raise NumericalFailure("it needs an event that depends on one linear combination of the coordinates")
        direction = rows[0]
    intervals, unresolved = scalar_intervals(pieces, 0.0, 1.0, atoms[1].lattice if atoms and problem.dim == 1 else None)
    if unresolved:
        raise NumericalFailure("it needs an event that is a few intervals")
    return tuple(direction.tolist()), intervals


def _probability(problem: SetProblem) -> Estimate:
    direction, intervals = _on_a_line(problem)
    law, total = _sum_along(problem, direction)
    readings = []
    for part in intervals:
        low, high = cut(law, part.low[0], not part.open_low[0]), cut(law, part.high[0], bool(part.open_high[0]))
        least, greatest = law.support
        if low < greatest and high > least and low < high:
            low, high = -math.inf if low < least else low, math.inf if high > greatest else high
            readings.append(Reading(0.0, 0.0) if low == -math.inf == -high else total.probability(low, high))
    if not readings:
        return Estimate.plain("probability", 0, 0, "exact")
    logs = np.array([reading.log_value for reading in readings])
    log_value = float(log_sum_exp(logs))
    error = float(np.exp(logs - log_value) @ [reading.relative_error for reading in readings])
    return _estimate("probability", Reading(min(log_value, 0.0), error))


def _add_density(problem: DensityProblem, answer: Answer) -> None:
    law, total = _sum_along(problem, (1.0,))
    x = float(problem.at[0]) * problem.scale
    if problem.discrete:
        if total.lattice and lattice_position(total.lattice, x) % 1:
            answer.estimates = [Estimate.plain("density", 0, 0, "exact")]
        else:
            width = total.lattice.span / 2 if total.lattice else tie_width(law, x)
            answer.estimates = [_estimate("density", total.mass(x, width))]
        return
    answer.estimates = [_estimate("density", total.density(x), math.log(problem.scale))]
    if possible_atoms(law):
        answer.notes.append("The law has atoms as well as a density. This is the density of its continuous part.")
        if total.has_atom(x, tie_width(law, x)):
            cause = "an atom lies at this very point, where the density is not defined"
            answer.warnings.append(Caveat(cause, "for its mass, use tail with at_least and at_most"))


def _add_overshoot(problem: OvershootProblem, answer: Answer) -> None:
    law, total = _sum_along(problem, (1.0,))
    threshold, power = float(problem.threshold[0]), float(problem.power[0])
    origin, log_unit = threshold * problem.scale, -math.log(problem.scale)
    low, growth = cut(law, origin, False), max(p for p in (0.0, 1.0, power) if total.has_moment(p))
    tail = total.probability(low, growth=growth)
    tail = tail._replace(log_value=min(tail.log_value, 0.0))
    moments = {p: total.excess(low, p, origin, growth) if p else tail for p in {power, 1.0} if total.has_moment(p)}
    answer.estimates = [_estimate("probability", tail)]
    if power in moments:
        answer.estimates.append(_estimate("overshoot", moments[power], power * log_unit))
        answer.estimates.append(_estimate("conditional_overshoot", _ratio(moments[power], tail), power * log_unit))
    else:
        answer.estimates += [_infinite("overshoot"), _infinite("conditional_overshoot")]
    if 1.0 in moments:
        answer.estimates.append(tail_mean(threshold, _estimate("tail_mean", _ratio(moments[1.0], tail), log_unit)))
    else:
        answer.estimates.append(_infinite("tail_mean"))
    if len(moments) < len({power, 1.0}):
        answer.notes.append(_NO_MEAN.format("mean" if 1.0 not in moments else f"moment of order {power:g}"))


def _ratio(top: Reading, bottom: Reading) -> Reading:
    error = (top.relative_error + bottom.relative_error) / max(1 - bottom.relative_error, EPS)
    return Reading(top.log_value - bottom.log_value, error)


def _estimate(quantity: str, reading: Reading, log_unit: float = 0.0) -> Estimate:
    if not reading.relative_error <= _WORST_BOUND:
        raise NumericalFailure(f"its error bound stayed at {reading.relative_error:.1g}")
    log_value = reading.log_value + log_unit
    return Estimate(quantity, log_value, log_value + math.log(reading.relative_error + 4 * EPS), "numerical")


def _infinite(quantity: str, sign: float = 1.0) -> Estimate:
    return Estimate(quantity, math.inf, -math.inf, "exact", sign)

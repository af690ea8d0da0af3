"""Bracketing the least x with P(Y > x) <= p, from tail probabilities that come with bounds."""

import contextlib
import math
from dataclasses import dataclass, field

import numpy as np

from raresim_cli.estimators.inversion import scalar
from raresim_cli.estimators.inversion.window import Side
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.ties import cut, snap, tie_tolerance
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS
from raresim_cli.theory.saddle import unit_twist

_TOLERANCE = 1e-11
_ROUGH = 1e-4
_TIE = 1e-11
"""On a lattice, a tail probability that matches p within its bound, if that is this tight, counts as equal to p."""


def top_atom_exceeds(law: TransformLaw, log_p: float) -> bool:
    """Whether the greatest value of the law has a mass clearly above p, which makes it the quantile."""
    greatest = law.support[1]
    if law.atoms() is None or greatest == math.inf:
        return False
    try:
        mass = scalar.expectation(law, Side(cut(law, greatest, True)), _TOLERANCE)
    except NumericalFailure:
        return False
    return mass.log_value - log_p > 2 * mass.relative_error + _TIE


@dataclass
class Search:
    """The quantile lies in [low, high]; every probe that is clear of p narrows that."""

    law: TransformLaw
    log_p: float
    low: float = -math.inf
    high: float = math.inf
    evaluations: int = 0
    at_edge: bool = False
    misses: dict[float, float] = field(default_factory=dict)
    """log P(Y > x) - log p at each probe."""

    def tail(self, x: float, power: float = 0.0, tolerance: float = _TOLERANCE) -> Enclosure:
        found = scalar.expectation(self.law, Side(cut(self.law, x, False), math.inf, power, x), tolerance)
        self.evaluations += found.evaluations
        if not found.relative_error <= 0.05:
            raise NumericalFailure("the quadrature did not converge near the quantile")
        return found

    def probe(self, x: float) -> bool:
        """Whether the tail probability at x is clearly on one side of p."""
        found = self.tail(x, tolerance=_ROUGH)
        if found.relative_error > max(_TOLERANCE, abs(found.log_value - self.log_p) / 30):
            found = self.tail(x)
        miss = self.misses[x] = found.log_value - self.log_p
        doubt = 1.1 * found.relative_error + 4 * EPS * abs(self.log_p)
        if abs(miss) <= doubt and not (doubt < _TIE and self._discrete):
            return False
        if miss > doubt:
            self.low = max(self.low, x)
        else:
            self.high = min(self.high, x)
        return True

    @property
    def _discrete(self) -> bool:
        atoms = self.law.atoms()
        return atoms is not None and atoms[0] == 0

    def run(self) -> tuple[float, float]:
        """The quantile and a bound on its error, which is 0 for a lattice point that is certain."""
        least, greatest = self.law.support
        if least == greatest:
            return least, 0.0
        self._bracket()
        side_run, last = 0, None
        for _ in range(0 if self.at_edge else 300):
            x = self._next(side_run)
            if x is None:
                break
            if not self.probe(x):
                return self._around(x)
            side = self.misses[x] > 0
            side_run, last = (side_run + 1 if side == last else 0), side
        return self._upper_end()

    def _upper_end(self) -> tuple[float, float]:
        """The bracket has closed on a jump of the tail, or on two neighbouring doubles."""
        width, lattice, atoms = self.high - self.low, self.law.lattice, self.law.atoms()
        if width == 0 or (lattice is not None and width < 1.5 * lattice.span):
            return self.high, 0.0
        error = width + 2 * tie_tolerance(self.law, self.high)
        if atoms is not None and atoms[1].lattice is not None:
            atom = float(snap(atoms[1].lattice, np.array(self.high)))
            if abs(atom - self.high) <= error:
                return atom, 2 * error
        return self.high, error

    def _bracket(self) -> None:
        least, greatest = self.law.support
        self.high = greatest
        self.misses[greatest] = -math.inf
        if math.isfinite(least):
            if self.law.atoms() is None:
                self.low, self.misses[least] = least, -self.log_p
            elif self.probe(least) and self.high == least:
                self.low = least
                return
        if self._lies_at_edge():
            return
        x, stride = self.chernoff()
        for _ in range(200):
            x = self._on_lattice(min(max(x, least), greatest))
            if self.low < x < self.high:
                self.probe(x)
            if math.isfinite(self.high - self.low):
                return
            x, stride = x + (stride if self.high == math.inf else -stride), 2 * stride
        raise NumericalFailure("the quantile could not be bracketed")

    def _lies_at_edge(self) -> bool:
        """Whether the quantile is so near the top of the support that rounding hides the tail beyond it."""
        greatest = self.law.support[1]
        if top_atom_exceeds(self.law, self.log_p):
            self.low, self.at_edge = greatest, True
            return True
        if not 0 < abs(greatest) < math.inf or self.law.lattice is not None:
            return False
        for share in (1e-12, 1e-10, 1e-8):
            with contextlib.suppress(NumericalFailure):
                self.probe(x := greatest - share * abs(greatest))
                self.at_edge = self.low == x
                break
        return self.at_edge

    def chernoff(self) -> tuple[float, float]:
        """A first guess, where Chernoff's bound is about p, and a stride over which the tail changes severalfold."""
        reach = self.law.domain[1]
        low, high = 0.0, reach
        theta = unit_twist(self.law, np.ones(1))
        mean, sd = math.nan, math.nan
        for _ in range(60):
            at = np.array([theta])
            with np.errstate(all="ignore"):
                found = float(self.law.gradient(at)[0]), math.sqrt(self.law.hessian(at)[0, 0])
                rate = theta * found[0] - float(self.law.cgf(at))
            if not (found[1] > 0 and math.isfinite(rate)):
                high, rate = theta, math.inf
            else:
                mean, sd = found
                low, high = (theta, high) if rate < -self.log_p else (low, theta)
            if abs(rate + self.log_p) < 0.5:
                break
            theta = (low + high) / 2 if high < math.inf else 4 * theta
        lattice = self.law.lattice
        return mean, max(3 * sd / max(1.0, theta * sd), lattice.span if lattice else 4 * EPS * abs(mean))

    def _on_lattice(self, x: float) -> float:
        lattice = self.law.lattice
        return x if lattice is None else float(snap(lattice, np.array(x)))

    def _next(self, side_run: int) -> float | None:
        """A secant step through the two best probes, or a halving where those creep or leave the bracket."""
        low, high = self.low, self.high
        lattice, greatest = self.law.lattice, self.law.support[1]
        grain = (
            lattice.span * 1.5 if lattice else max(4 * EPS * max(abs(low), abs(high)), tie_tolerance(self.law, high))
        )
        if high - low <= grain:
            return None
        # Toward a finite edge, the tail falls like a power of the distance.
        edged = math.isfinite(greatest) and lattice is None
        nearest = max(EPS * abs(greatest), 1e-307)

        def forth(x: float) -> float:
            return -math.log(max(greatest - x, nearest)) if edged else x

        def back(u: float) -> float:
            return greatest - math.exp(min(-u, 700)) if edged else u

        x = back((forth(low) + forth(high)) / 2)
        best = sorted((abs(miss), at, miss) for at, miss in self.misses.items() if math.isfinite(miss))[:2]
        if len(best) == 2 and best[0][2] != best[1][2] and side_run < 3:
            (_, a, miss_a), (_, b, miss_b) = best
            secant = back(forth(a) - miss_a * (forth(a) - forth(b)) / (miss_a - miss_b))
            x = secant if low < secant < high else x
        if lattice is not None:
            return self._on_lattice(min(max(x, low + lattice.span), high - lattice.span))
        return x if low < x < high else low / 2 + high / 2

    def _around(self, x: float) -> tuple[float, float]:
        """x is a root within the tail's own error: step out on both sides until the bracket is proved."""
        lattice = self.law.lattice
        for sign in (-1.0, 1.0):
            end = self.low if sign < 0 else self.high
            doubt = self.tail(x).relative_error + 4 * EPS * abs(self.log_p)
            # The slope of the log tail, from the bracket's end, or from the edge of the support if that is nearer.
            run = min(abs(end - x) / abs(self.misses.get(end) or math.inf), self.law.support[1] - x)
            distance = max(
                3 * doubt * run if run < math.inf else 0.0, lattice.span if lattice else 4 * EPS * abs(x), 5e-324
            )
            while distance < abs(end - x) and not self.probe(self._on_lattice(x + sign * distance)):
                distance *= 4
        return x, max(x - self.low, self.high - x)

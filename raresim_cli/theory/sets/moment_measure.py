"""The measure (dP/dQ)^(nu - 1) dP of one scalar step, by quadrature.

Its transform gives the variance rate function of Sadowsky and Bucklew, and that of any other moment.
"""

from dataclasses import dataclass

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.logs import log_sum_exp
from raresim_cli.model.numerics.perron import log_perron
from raresim_cli.model.numerics.roots import Probe, find_root
from raresim_cli.theory.saddle import unit_twist

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_FARTHEST = 1e6
"""Tuning: the nodes go this many standard deviations out. Only a power law has mass left there."""
_OUTWARD = np.geomspace(1e-2, _FARTHEST, 54)
"""Tuning: first edges, in spreads from the centre and from each point, about sqrt(2) apart. `refine` adds more."""
_END_ROUNDING, _END_AT_ZERO, _END_EDGES = 1e-13, 1e-100, 150
"""Margin: edges near a finite end stop clear of its rounding, or at 0 of underflow. So many keep ratios under 5."""
_FRINGE = 10
"""Tuning: the nodes within this factor of the farthest, or of the nearest to an end, are the fringe."""
_MOST_ATOMS, _MOST_PANELS, _MOST_HALVINGS = 20_000, 4000, 40
"""Tuning: they keep a measure to some 50,000 points, and a jump's panel to 1e-12 of its first width."""
_DIVERGENT_SHARE = 1e-3
"""Margin: far over the share that the last nodes have of an integral that converges."""
_UNSEEN_MASS, _UNLISTED_MASS = 1e-7, 1e-9
"""Margin: under the tolerance of a verdict, for the mass that the nodes, and the list of atoms, may leave out."""
_PANEL_ERROR, _LOG_ROUNDING = 1e-11, 1e-14
"""Margin: under the 1e-10 that a verdict allows for quadrature, and over the rounding of a logarithm."""
_STEEPEST, _STEEPEST_ON_ATOMS = 200, 20
"""Tuning: the asinh of the largest twist tried, in 1 / spread. At an atom a larger one only magnifies rounding."""
_MEAN_TOLERANCE = 1e-8
"""Derived: in spreads. The transform is stationary in the twist, so its error is the square of this: rounding."""


@dataclass(frozen=True)
class MomentMeasure:
    points: Array
    log_weights: Array
    fringe: Array
    """The last nodes before infinity or an end of the support. They carry weight only if the integral diverges."""
    spread: float
    steepest: float

    def shares(self, twist: float, origin: float = 0.0) -> tuple[Array, float]:
        """The twisted measure as probabilities, and the log transform about an origin."""
        terms = self.log_weights + twist * (self.points - origin)
        total = float(log_sum_exp(terms))
        return np.exp(terms - total), total

    def diverges(self, twist: float) -> bool:
        return bool(self.shares(twist)[0][self.fringe].sum() > _DIVERGENT_SHARE)

    def conjugate(self, x: float) -> tuple[float, float]:
        """The twist with mean x, and the Legendre transform at x: -inf where the integral diverges."""

        def miss(u: float) -> float:
            return float(self.shares(np.sinh(u) / self.spread)[0] @ (self.points - x))

        def probe(u: Array, _: Array) -> Probe:
            """Halvings, since the mean of a measure that nearly diverges is too abrupt for Newton's steps."""
            shares, offsets = self.shares(np.sinh(u[0]) / self.spread)[0], self.points - x
            return Probe(np.array([shares @ offsets]), np.full(1, np.nan), _MEAN_TOLERANCE * shares @ np.abs(offsets))

        edge = self.steepest
        if miss(-edge) >= 0 or miss(edge) <= 0:
            u = -edge if miss(-edge) >= 0 else edge
        else:
            u = find_root(probe, np.array([-edge]), np.array([edge]), np.zeros(1), 0.0).x[0]
        twist = float(np.sinh(u) / self.spread)
        if abs(u) < edge and self.diverges(twist):
            return twist, -np.inf
        return twist, -self.shares(twist, x)[1]


@dataclass(frozen=True)
class ChainMeasure(MomentMeasure):
    """The same for a chain: the moves' measures end to end. Its transform is the Perron root of theirs."""

    moves: Array
    """For each point, the index of its move in the flattened matrix."""
    states: int

    @classmethod
    def of(cls, by_move: dict[int, MomentMeasure], log_factors: Array) -> "ChainMeasure":
        measures = by_move.values()
        return cls(
            np.concatenate([measure.points for measure in measures]),
            np.concatenate([measure.log_weights + log_factors.flat[move] for move, measure in by_move.items()]),
            np.concatenate([measure.fringe for measure in measures]),
            max(measure.spread for measure in measures),
            _STEEPEST_ON_ATOMS,
            np.repeat(list(by_move), [len(measure.points) for measure in measures]),
            len(log_factors),
        )

    def shares(self, twist: float, origin: float = 0.0) -> tuple[Array, float]:
        terms = self.log_weights + twist * (self.points - origin)
        log_kernel = np.full((self.states, self.states), -np.inf)
        np.logaddexp.at(log_kernel.reshape(-1), self.moves, terms)
        (log_root, right), (_, left) = log_perron(log_kernel), log_perron(log_kernel.T)
        flows = terms + (left[:, None] + right).ravel()[self.moves]
        return np.exp(flows - log_sum_exp(flows)), float(log_root)


def moment_measure(law: TransformLaw, proposal: TransformLaw, nu: float, points: Array) -> MomentMeasure:
    """Accurate under no twist, and under the twists whose means are the given points."""
    quadrature = _Quadrature(law, proposal, nu, points)
    coarse = quadrature.measure()
    quadrature.refine([0.0, *(coarse.conjugate(x)[0] for x in points)])
    return quadrature.measure()


class _Quadrature:
    def __init__(self, law: TransformLaw, proposal: TransformLaw, nu: float, points: Array) -> None:
        self.law, self.proposal, self.nu = law, proposal, nu
        # Tuning: the sample only places the first edges.
        typical = law.sample(np.random.Generator(np.random.SFC64(0)), 256)[:, 0]
        self.spread = 1 / (max(unit_twist(law, np.array([sign])) for sign in (1.0, -1.0)) or 1 / np.ptp(typical))
        atoms = law.atoms()
        listed: tuple[Array, Array] = _atoms(*atoms, law) if atoms else (np.zeros(0), np.zeros(0, bool))
        self.atoms, self.last_atoms = listed
        edges = np.zeros(0) if atoms and atoms[0] == 0 else self._edges(np.sort(typical), points)
        self.panels = np.stack([edges[:-1], edges[1:]], axis=1)

    def _edges(self, typical: Array, points: Array) -> Array:
        low, high = self.law.support
        centre, steps = typical[len(typical) // 2], self.spread * _OUTWARD
        edges = [typical[::4], *(anchor + sign * steps for anchor in (centre, *points) for sign in (1, -1))]
        self.inner = [centre - self.spread * _FARTHEST / _FRINGE, centre + self.spread * _FARTHEST / _FRINGE]
        for side, (end, sign) in enumerate(((low, 1), (high, -1))):
            if np.isfinite(end):
                nearest = max(_END_ROUNDING * abs(end), _END_AT_ZERO * self.spread)
                edges.append(end + sign * np.geomspace(nearest, self.spread, _END_EDGES))
                self.inner[side] = end + sign * _FRINGE * nearest
        merged = np.unique(np.concatenate(edges))
        return merged[(merged > low) & (merged < high)]

    def _log_integrand(self, own: Array, other: Array) -> Array:
        with np.errstate(invalid="ignore"):
            logs = np.where(own > -np.inf, self.nu * own - (self.nu - 1) * other, -np.inf)
        # Far out, a density may underflow before the law's own does.
        return np.where(logs < np.inf, logs, -np.inf)

    def _rule(self, panels: Array) -> tuple[Array, Array]:
        half = np.diff(panels) / 2
        nodes = panels[:, :1] + half * (1 + _NODES)
        if not len(panels):
            return nodes, nodes
        with np.errstate(all="ignore"):
            logs = self._log_integrand(*(law.log_density(nodes[..., None]) for law in (self.law, self.proposal)))
            return nodes, logs + np.log(half * _WEIGHTS)

    def refine(self, twists: list[float]) -> None:
        """Halves every panel on which the rule disagrees with its two halves, under any of the twists."""
        for _ in range(_MOST_HALVINGS):
            checkpoint()
            if not 0 < len(self.panels) < _MOST_PANELS:
                return
            middle = self.panels.mean(axis=1)
            halves = np.stack([self.panels[:, 0], middle, middle, self.panels[:, 1]], axis=1).reshape(-1, 2, 2)
            rules = self._rule(self.panels), [a.reshape(len(halves), -1) for a in self._rule(halves.reshape(-1, 2))]
            rough = np.zeros(len(halves), bool)
            for twist in twists:
                whole, split = (log_sum_exp(logs + twist * nodes) for nodes, logs in rules)
                top = max(whole.max(), split.max())
                rough |= np.abs(np.exp(whole - top) - np.exp(split - top)) > _PANEL_ERROR + _LOG_ROUNDING * abs(top)
            if not rough.any():
                return
            self.panels = np.concatenate([self.panels[~rough], halves[rough].reshape(-1, 2)])

    def _own_mass(self, chosen: Array) -> float:
        panels = self.panels[np.unique(chosen)]
        with np.errstate(all="ignore"):
            return float(np.exp(self.law.log_density(panels.mean(axis=1)[:, None])) @ np.diff(panels)[:, 0])

    def measure(self) -> MomentMeasure:
        nodes, logs = (part.ravel() for part in self._rule(self.panels))
        fringe = (nodes < self.inner[0]) | (nodes > self.inner[1]) if len(nodes) else np.zeros(0, bool)
        if fringe.any() and self._own_mass(np.flatnonzero(fringe) // len(_NODES)) > _UNSEEN_MASS:
            raise NumericalFailure("the step law has too much mass too far out, or too near an end, for quadrature")
        if len(self.atoms):
            masses = self._log_integrand(*(law.log_mass(self.atoms[:, None]) for law in (self.law, self.proposal)))
            nodes, logs, fringe = (
                np.append(nodes, self.atoms),
                np.append(logs, masses),
                np.append(fringe, self.last_atoms),
            )
        kept = logs > -np.inf
        return MomentMeasure(
            nodes[kept], logs[kept], fringe[kept], self.spread, _STEEPEST_ON_ATOMS if len(self.atoms) else _STEEPEST
        )


def _atoms(log_total: float, given_atom: TransformLaw, law: TransformLaw) -> tuple[Array, Array]:
    """The atoms, and which of them stand last before those that were left out."""
    lattice, (low, high) = given_atom.lattice, given_atom.support
    if lattice is not None and lattice.span > 0 and not _MOST_ATOMS < (high - low) / lattice.span < np.inf:
        offsets = np.arange(-_MOST_ATOMS // 2, _MOST_ATOMS // 2)
        points = lattice.offset + lattice.span * (
            np.rint((given_atom.mean[0] - lattice.offset) / lattice.span) + offsets
        )
        kept = (points > low - lattice.span / 2) & (points < high + lattice.span / 2)
        # Tuning: the outer tenth of the points are the fringe.
        points, last = points[kept], np.abs(offsets[kept]) > 0.45 * _MOST_ATOMS
    else:
        rng, unit = np.random.Generator(np.random.SFC64(0)), unit_twist(given_atom, np.ones(1))
        # Tuning: twists on three scales bring out rare atoms. The check below finds any mass that they miss.
        twists = [np.array([size * unit]) for size in (0, 1, -1, 4, -4, 16, -16)]
        laws = [given_atom.twisted(twist) for twist in twists if np.isfinite(given_atom.cgf(twist))]
        points = np.unique([twisted.sample(rng, _MOST_ATOMS) for twisted in laws])
        last = np.zeros(len(points), bool)
    if abs(log_sum_exp(law.log_mass(points[:, None])) - log_total) > _UNLISTED_MASS:
        raise NumericalFailure("the step law has too many atoms to list them all")
    return points, last

"""How a walk with no horizon leaves a fixed corridor, from the linear equation for the time that it spends inside.

The expected number of visits s solves s = keep * (K * (start + s)), where K is the twisted kernel and `keep` the
weights of the corridor. This is the integral equation of Page's "Continuous inspection schemes", taken forward.
"""

from dataclasses import dataclass

import numpy as np

from raresim_cli.estimators.walks.propagation.mass_grid import Edge, Kernel, fast_size, overlaid
from raresim_cli.estimators.walks.propagation.moves import Grid, Move, Texture
from raresim_cli.estimators.walks.propagation.work import MOST_NODES, TOO_LONG, Meter
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array

_DENSE = 600
"""Tuning: up to this many nodes, elimination is quicker than iteration."""
_MOST_ITERATIONS = 60
"""Tuning: GMRES keeps a vector for each. Whatever residual it leaves goes into the bound."""
_RESIDUAL = 1e-14
"""Margin: GMRES stops at this relative residual, a little over the rounding of a convolution."""
_VECTORS_HELD = 8
"""Tuning: the nodes allowed are those of a pass over this, since the iteration holds many vectors."""


@dataclass(frozen=True)
class Exits:
    """In the twisted measure. The misplaced mass `lost` bounds the error of each exit's chance."""

    arrivals: list[tuple[bool, int, Array]]
    """Where steps land, before any cut: whether on exact nodes, the first node, and the masses."""
    steps: float
    lost: float

    def beyond(self, place: float, sign: int, decay: float) -> float:
        """The chance of leaving past a place, discounted by exp(-decay * nodes past it)."""
        edges = [Edge.sharp(decay) if is_exact else Edge.smooth(decay) for is_exact, _, _ in self.arrivals]
        pairs = zip(edges, self.arrivals, strict=True)
        return sum(float(edge.beyond(masses, first, place, sign)) for edge, (_, first, masses) in pairs)


def exits_from(move: Move, grid: Grid, low: float, high: float, meter: Meter) -> Exits:
    """For a start at node 0, between two places. Paths made of atoms alone are followed apart, on exact nodes."""
    growth, (whole,), waiting = float(np.exp(move.log_growth)), move.kernels, 1.0
    start, arrivals, steps, residual = Kernel(0, np.ones(1)), [], 1.0, 0.0
    entry = whole
    if move.atoms is not None:
        discrete, entry, heaviest = move.atoms
        if heaviest.first:
            whole = _added(whole, heaviest)
        elif low < 0 < high:  # a step that goes nowhere only takes time
            waiting = 1 / (1 - growth * float(heaviest.masses[0]))
            discrete = _added(discrete, _scaled(heaviest, -1.0))
        else:
            raise NumericalFailure("the walk starts outside its corridor, and can stay there")
        discrete = _scaled(discrete, growth * waiting)
        visits, residual = _visits(discrete, discrete, Edge.sharp(0.0), low, high, meter)
        start, steps = _added(start, visits), steps + float(visits.masses.sum())
        arrivals.append((True, *_convolved(discrete, start)))
    whole, is_exact = _scaled(whole, growth * waiting), grid.texture is Texture.LATTICE
    source = Kernel(*_convolved(_scaled(entry, growth * waiting), start))
    visits, own_residual = _visits(whole, source, Edge.sharp(0.0) if is_exact else Edge.smooth(0.0), low, high, meter)
    arrivals.append((is_exact, *overlaid([(source.first, source.masses), _convolved(whole, visits)])))
    lost = residual + own_residual + move.lost * waiting * (steps + float(np.abs(visits.masses).sum()))
    return Exits(arrivals, waiting * (steps + float(visits.masses.sum())), lost)


def _added(one: Kernel, other: Kernel) -> Kernel:
    return Kernel(*overlaid([(one.first, one.masses), (other.first, other.masses)]))


def _scaled(kernel: Kernel, factor: float) -> Kernel:
    return Kernel(kernel.first, kernel.masses * factor)


def _convolved(kernel: Kernel, masses: Kernel) -> tuple[int, Array]:
    return kernel.first + masses.first, kernel.spread(masses.masses)


def _on_nodes(kernel: Kernel, first: int, size: int) -> Array:
    masses, start = np.zeros(size), kernel.first - first
    part = kernel.masses[max(-start, 0) : max(size - start, 0)]
    masses[max(start, 0) : max(start, 0) + len(part)] = part
    return masses


def _visits(kernel: Kernel, source: Kernel, edge: Edge, low: float, high: float, meter: Meter) -> tuple[Kernel, float]:
    """The solution of s = keep * (source + kernel * s), and the total size of its residual."""
    if not (high - low) * _VECTORS_HELD < MOST_NODES:
        raise NumericalFailure(TOO_LONG)
    first = int(np.floor(low)) - edge.half_width
    size = int(np.ceil(high)) + edge.half_width + 1 - first
    keep = edge.between(first, size, low, high)
    given, taps = keep * _on_nodes(source, first, size), _on_nodes(kernel, 1 - size, 2 * size - 1)
    meter.nodes += size
    if size <= _DENSE:
        meter.spend(1e5 + size**3 / 20)  # Tuning: roughly in nanoseconds
        matrix = np.eye(size) - keep[:, None] * np.lib.stride_tricks.sliding_window_view(taps, size)[:, ::-1]
        visits = np.linalg.solve(matrix, given)
        return Kernel(first, visits), float(np.abs(matrix @ visits - given).sum())
    visits, residual = _iterated(taps, keep, given, meter)
    return Kernel(first, visits), residual


def _iterated(taps: Array, keep: Array, given: Array, meter: Meter) -> tuple[Array, float]:
    """GMRES, preconditioned by the same walk on a circle, whose equation differs only near the two levels."""
    from scipy.sparse.linalg import LinearOperator, gmres

    size, jumps = len(keep), np.flatnonzero(taps) - (len(keep) - 1)
    period = fast_size(size + int(np.abs(jumps).max(initial=0)) + 1)
    wrapped = np.zeros(period)
    wrapped[jumps] = taps[jumps + size - 1]
    spectrum = np.fft.rfft(wrapped)
    # On a circle no mass leaves, so the constant has no inverse. It is given the leak of the slowest wave.
    leak = 1 - spectrum
    leak[0] = max(abs(leak[0]), abs(leak[1]))

    def on_circle(masses: Array) -> Array:
        return np.fft.irfft(np.fft.rfft(masses, period) / leak, period)[:size]

    def equation(visits: Array) -> Array:
        meter.spend(1e5 + 80.0 * period)  # Tuning: roughly in nanoseconds
        return visits - keep * np.fft.irfft(np.fft.rfft(visits, period) * spectrum, period)[:size]

    operator = LinearOperator((size, size), lambda masses: equation(on_circle(masses)), dtype=float)
    visits = np.zeros(size)
    for _ in range(2):  # the second round takes up the rounding of the first
        rest = given - equation(visits)
        target = _RESIDUAL * float(np.linalg.norm(given) + np.linalg.norm(visits))
        visits = visits + on_circle(  # Tuning: two rounds of 1e-9 each reach _RESIDUAL.
            gmres(operator, rest, rtol=1e-9, atol=target, restart=_MOST_ITERATIONS, maxiter=1)[0]
        )
    return visits, float(np.abs(given - equation(visits)).sum())

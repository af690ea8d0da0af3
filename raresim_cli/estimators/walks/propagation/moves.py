"""A twisted stride of a walk as kernels on a grid, and the choice of that grid."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from raresim_cli.estimators.walks.propagation.mass_grid import (
    KERNEL_FILTER,
    RINGING,
    TRIMMED,
    Kernel,
    frequencies,
    inverted,
    low_pass,
)
from raresim_cli.estimators.walks.propagation.work import MOST_NODES, TOO_LONG, Meter
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.laws.transform import TransformLaw, with_transform
from raresim_cli.model.numerics.arrays import EPS, Array, quiet
from raresim_cli.model.numerics.lattice import Lattice, lattice_through
from raresim_cli.model.processes.markov import MarkovAdditive
from raresim_cli.model.processes.process import Process
from raresim_cli.theory.paths.costs import TAIL, cgf, drift, farthest, variance

_LOG_NO_ATOMS = -45.0
"""Margin: atoms with less twisted mass than this are under the rounding of a kernel, and go into its density."""
_QUIET = np.array([[1.4, -15.0], [2.8, -28.0]])
"""Derived: a transform is smooth on a grid if its log is this low at these frequencies. At 1.4 the filter starts to
act, by 1e-4, and at 2.8 it has done its work, so either way what it changes is under 1e-10."""
_NODES_A_SPREAD = 4
"""Derived: a normal law is then just quiet, since (1.4 * 4)^2 / 2 > 15."""
SMOOTH_RATIO = 1.25
"""Tuning: it refines a smooth grid. The logarithm of the error grows by its square, which shows the coarser error."""
_MOST_TWISTS_TRIED = 5
"""Tuning: the grid is chosen for so many of a pass's twists. Refinement shows whether it suits the others."""


class Texture(Enum):
    """How the error falls with the spacing."""

    LATTICE = auto()
    """There is none."""
    SMOOTH = auto()
    """Faster than any power."""
    ROUGH = auto()
    """As a power, since the law has a jump, a kink, a pole or an atom beside its density."""


@dataclass(frozen=True)
class Grid:
    """At time t, node i lies at t * offset + i * spacing."""

    offset: float
    spacing: float
    texture: Texture
    holds_atoms: bool = False
    """Whether the steps have a density and atoms too, which then fall on nodes."""
    slowest: float = 2.0
    """The least factor by which halving the spacing shrinks the error."""

    def finer(self, factor: float) -> "Grid":
        return Grid(self.offset, self.spacing / factor, self.texture, self.holds_atoms, self.slowest)

    @quiet
    def place(self, time: Array | float, x: Array | float) -> Array:
        return np.asarray((x - time * self.offset) / self.spacing)


def laws_of(process: Process) -> list[TransformLaw]:
    return [with_transform(law) for law in (process.laws if isinstance(process, MarkovAdditive) else [process.step])]


def _log_atom_mass(law: TransformLaw, theta: float) -> float:
    atoms = law.atoms()
    return -math.inf if atoms is None else atoms[0] + float(cgf(atoms[1], theta) - cgf(law, theta))


def coarsest_grid(
    process: Process, twists: Array, stride: float, floor: float = -math.inf, slope: float | None = None
) -> Grid:
    """For strides of this length or more. With a floor or a `slope`, nodes stand still beside that line."""

    def anchored(lattice: Lattice | None) -> Lattice:
        if lattice is not None and (slope is not None or floor > -math.inf):
            points = [0.0, lattice.offset - (slope or 0.0), floor if floor > -math.inf else 0.0]
            through = lattice_through(np.array(points), [lattice.span])
            lattice = through and Lattice(slope or 0.0, through.span)
        if lattice is None:
            raise NumericalFailure("the steps have atoms that lie on no lattice, so no grid holds them")
        return lattice

    if process.step.is_discrete:
        lattice = anchored(process.step.lattice)
        return Grid(lattice.offset, lattice.span or 1.0, Texture.LATTICE)
    distinct = np.unique(twists)
    tried = distinct[np.unique(np.linspace(0, len(distinct) - 1, _MOST_TWISTS_TRIED).astype(int))].tolist()
    pairs = [(law, theta) for law in laws_of(process) for theta in tried]
    spacings, smooth = zip(*(_resolving_spacing(law, theta, stride) for law, theta in pairs), strict=True)
    # Margin: a change of twist then scales the rounding at the far end of an edge by at most exp(4).
    spacing = min(*spacings, 0.1 / max(np.abs(np.diff(twists)).max(initial=0.0), 1e-300))
    if not spacing > 0:
        raise NumericalFailure(TOO_LONG)
    if all(smooth):
        return Grid(slope or 0.0, spacing, Texture.SMOOTH)
    if all(stride * _log_atom_mass(law, theta) < _LOG_NO_ATOMS for law, theta in pairs):
        slowest = min(_slowest_shrinking(law, theta, stride, spacing) for law, theta in pairs)
        return Grid(slope or 0.0, spacing, Texture.ROUGH, False, slowest)
    atoms = process.step.atoms()
    if atoms is None or not process.independent:
        raise NumericalFailure("with a markov law the increments must all have densities, or all lie on one lattice")
    lattice = anchored(atoms[1].lattice)
    spacing = lattice.span / math.ceil(lattice.span / spacing) if lattice.span else spacing
    slowest = min(_slowest_shrinking(law, theta, stride, spacing) for law, theta in pairs)
    return Grid(lattice.offset, spacing, Texture.ROUGH, True, slowest)


@lru_cache(maxsize=32)
@quiet
def _resolving_spacing(law: TransformLaw, theta: float, stride: float) -> tuple[float, bool]:
    """A spacing that resolves the twisted stride, and whether its transform has died away by that grid's filter."""
    spread, resolution = math.sqrt(stride * variance(law, theta)), law.resolution(np.array([theta]))
    if not spread > 0:
        return math.inf, False
    finest = min(spread, resolution) / _NODES_A_SPREAD
    ladder = SMOOTH_RATIO ** -np.arange(7)  # Tuning: a grid up to four times as fine is worth its smoothness
    spacings = np.concatenate([spread / _NODES_A_SPREAD * ladder, finest * ladder])
    z = theta + 1j * np.outer(_QUIET[:, 0], 1 / spacings)
    is_quiet = (stride * (law.envelope(z[..., None]) - float(cgf(law, theta))) < _QUIET[:, 1:]).all(axis=0)
    return (float(spacings[is_quiet].max()), True) if is_quiet.any() else (finest, False)


@quiet
def _slowest_shrinking(law: TransformLaw, theta: float, stride: float, spacing: float) -> float:
    """The factor by which the transform of the density falls when the frequency doubles: near 1 beside a pole."""
    z = theta + 1j * np.array([[4.0], [8.0]]) / spacing  # Tuning: the first octave past the grid's limit, pi
    sizes = np.exp(stride * (law.envelope(z) - float(cgf(law, theta))))
    sizes -= math.exp(stride * _log_atom_mass(law, theta))
    # Margin: no more than first order is trusted, and 1.01 keeps 1 / (factor - 1) finite.
    return float(np.clip(np.nan_to_num(sizes[0] / sizes[1], nan=2.0), 1.01, 2.0)) if sizes.min() > EPS else 2.0


class Atoms(NamedTuple):
    """A stride with atoms and a density, taken apart."""

    discrete: Kernel
    continuous: Kernel
    heaviest: Kernel
    """The largest atom alone."""


@dataclass(frozen=True, eq=False)
class Move:
    """One stride under a twist, which multiplies the mass at node i by exp(twist * i * spacing)."""

    twist: float
    kernels: list[Kernel]
    """One for each law of increments, each of mass 1. With `atoms`, the one kernel lacks the heaviest."""
    flows: Array
    """flows[law, j, i] is the twisted weight of going from state i to state j with that law."""
    log_growth: float
    """The log of the factor that was taken out of the flows."""
    lost: float
    """The share of the mass that may be misplaced: by errors in the transform, by rounding, and in trimmed tails."""
    rounding: float
    """The relative error that rounding in exponents and levels can add."""
    atoms: Atoms | None = None


def moves_of(process: Process, grid: Grid, twists: Array, strides: Array, meter: Meter) -> list[Move]:
    """One for each stride. Equal strides under equal twists share theirs."""
    made: dict[tuple[float, float], Move] = {}
    for theta in np.unique(twists).tolist():
        lengths = np.unique(strides[twists == theta])
        moves = _moves(process, grid, theta, lengths, meter)
        made |= {(theta, length): move for length, move in zip(lengths.tolist(), moves, strict=True)}
    return [made[key] for key in zip(twists.tolist(), strides.tolist(), strict=True)]


def _moves(process: Process, grid: Grid, theta: float, strides: Array, meter: Meter) -> list[Move]:
    laws = laws_of(process)
    growths = np.array([float(cgf(law, theta)) for law in laws])
    if not np.isfinite(growths).all():
        raise NumericalFailure("the transform of the steps could not be evaluated")
    flows = np.ones((1, 1, 1))
    if isinstance(process, MarkovAdditive):
        uses = process.which == np.arange(len(laws))[:, None, None]
        flows = (uses * process.transition * np.exp(growths - growths.max())[:, None, None]).swapaxes(1, 2)
    shortest = float(strides.min())
    spread = max(max(math.sqrt(shortest * variance(law, theta)) for law in laws), grid.spacing)
    size = max(abs(float(drift(law, theta))) for law in laws) + spread / shortest
    # Margin: four times the transform's error at its own scale, and 16 roundings in a convolution.
    misplaced = 4 * max(law.cgf_error(np.array([theta + 1j / spread])) for law in laws)
    # Margin: over the rounding of one convolution, and over the four tails that a stride leaves out.
    fixed = 16 * EPS + TRIMMED + 4 * math.exp(-TAIL)
    # Margin: 8 roundings of each term of an exponent.
    rounding = 8 * EPS * ((abs(theta) + 1 / spread) * size + np.abs(growths).max())
    ranges = [_node_ranges(law, grid, theta, strides) for law in laws]
    moves = []
    for index, stride in enumerate(strides.tolist()):
        kernels, atoms = [], None
        for law, own in zip(laws, ranges, strict=True):
            meter.spend(1e5 + 50 * len(own[index]) * law.cost)  # Tuning: roughly in nanoseconds
            kernel, atoms = _kernel(law, grid, theta, stride, own[index])
            kernels.append(kernel)
        log_growth = stride * (float(growths.max()) - theta * grid.offset)
        moves.append(Move(theta, kernels, flows, log_growth, stride * misplaced + fixed, stride * rounding, atoms))
    return moves


@lru_cache(maxsize=8)
def _likely_ends(law: TransformLaw, theta: float, strides: tuple[float, ...]) -> list[Array]:
    """By Chernoff's bound, a twisted stride falls outside them with a chance under 2 exp(-TAIL)."""
    return [sign * farthest(law, theta, sign, np.array(strides)) for sign in (-1, 1)]


def _node_ranges(law: TransformLaw, grid: Grid, theta: float, strides: Array) -> list[range]:
    low, high = (grid.place(strides, ends) for ends in _likely_ends(law, theta, tuple(strides.tolist())))
    if not np.isfinite([low, high]).all():
        raise NumericalFailure("the steps have a heavy tail, which no grid can hold")
    # Derived: past 2^52 a double cannot tell a node from the next.
    if (high - low).max() > MOST_NODES or np.abs(high).max() > 2.0**52:
        raise NumericalFailure(TOO_LONG)
    margin = 1 if grid.texture is Texture.LATTICE else RINGING
    return [range(math.floor(a) - margin, math.ceil(b) + margin + 1) for a, b in zip(low, high, strict=True)]


@quiet
def _kernel(law: TransformLaw, grid: Grid, theta: float, stride: float, nodes: range) -> tuple[Kernel, Atoms | None]:
    """By Fourier inversion of exp(stride * cgf), which is exact for atoms on nodes. A density is filtered."""
    frequency = frequencies(nodes)
    z, growth = theta + 1j * frequency / grid.spacing, float(cgf(law, theta))

    def transform(part: TransformLaw, log_mass: float) -> Array:
        centred = part.cgf(z[:, None]) + (log_mass - growth) - 1j * z.imag * grid.offset
        values = np.exp(stride * centred.real) * np.exp(-1j * stride * centred.imag)
        if not np.isfinite(values).all():
            raise NumericalFailure("the transform of the steps could not be evaluated")
        return values

    whole = transform(law, 0.0)
    if grid.texture is Texture.LATTICE:
        return Kernel.trimmed(nodes.start, inverted(whole, nodes)), None
    filtered, atoms = low_pass(frequency, *KERNEL_FILTER), law.atoms()
    if not grid.holds_atoms or atoms is None:
        return Kernel.trimmed(nodes.start, inverted(whole * filtered, nodes)), None
    of_atoms = transform(atoms[1], atoms[0])
    discrete, continuous = inverted(of_atoms, nodes), inverted((whole - of_atoms) * filtered, nodes)
    top = int(np.argmax(discrete))
    heaviest, others = Kernel(nodes.start + top, discrete[top : top + 1].copy()), discrete.copy()
    others[top] = 0.0
    is_single = atoms[1].support[0] == atoms[1].support[1]
    parts = Atoms(
        heaviest if is_single else Kernel.trimmed(nodes.start, discrete),
        Kernel.trimmed(nodes.start, continuous),
        heaviest,
    )
    return parts.continuous if is_single else Kernel.trimmed(nodes.start, continuous + others), parts

"""What the two methods that sample the saddle-point integral share."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from raresim_cli.estimators.contract import Answer, Budget, Sampler
from raresim_cli.estimators.inversion.representation import integrands, shape_refusal
from raresim_cli.estimators.payoff import SumSampler, log_units
from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.goal import TIGHT, Goal
from raresim_cli.estimators.quadrature.integrand import Integrand, Line
from raresim_cli.estimators.quadrature.kernels import Kernel
from raresim_cli.estimators.quadrature.lattice_rule import lattice_nodes
from raresim_cli.estimators.sums.method import SumMethod
from raresim_cli.estimators.sums.trivial import trivial_answer
from raresim_cli.model.caveats import Caveat, Use
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.problems import SetProblem

_FAR = 1e3
"""Tuning: in widths of the peak. The tail is probed here, and as far beyond again, where a power law has set in."""
EXPONENT_ERROR = 0.01
"""Margin: over the error of a decay exponent that is measured there."""
_LOG_NEGLIGIBLE = -40
"""Margin: under the log of rounding. An integrand this small beside its peak adds nothing."""
_STEEPNESS = 12
"""Derived: the window erfc(12 u) / 2 is under rounding half a period past its edge."""
_COARSE = 0.2
"""Tuning: structure this coarse, in sd, has its peaks within 30 widths, where the proposal's tails find them."""
_FAR_PEAK, _STRAY_HEIGHT = 30, 1e-3
"""Tuning: beyond so many widths a peak is seldom sampled, and matters above this share of the main one."""
_FAR_NODE, _STRAY_MASS, _STRAY_HEIGHT_IN_CELL = 20, 1e-5, 1e-4
"""Tuning: the same on a lattice, where the far nodes can be added up, and for a lattice vector, where they cannot."""


@dataclass(kw_only=True, eq=False)
class IntegralSampler(SumSampler):
    line: Line
    kernels: list[Kernel]
    takes_every_way: bool = True
    """The transform holds them all. A rare large step shows as the stray peaks of which `build` warns."""

    def values(self, v: Array, log_proposal: Array) -> Array:
        """The real part of each column's integrand over the proposal's density, at t = axes @ v, near 1 at the peak."""
        line = self.line
        t = v @ line.axes.T
        offset = 1j * t
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            shared = line.log_characteristic(offset) - log_proposal - 0.5 * line.law.dim * math.log(2 * math.pi)
            logs = np.stack(
                [shared + kernel.log(line.theta + offset) - kernel.log(line.theta) for kernel in self.kernels], axis=1
            )
            # Derived: exp(-700) is near underflow, and the phase of so small a value may be NaN.
            values = np.where(logs.real < -700, 0.0, np.exp(logs.real) * np.cos(logs.imag))
        for j in np.flatnonzero(line.kernel.spans):
            # One period, cut off softly: the shifted copies of this window add up to 1.
            turns = np.abs(t[:, j]) * line.kernel.spans[j] / (2 * math.pi)
            values *= 0.5 * (erfc(_STEEPNESS * (turns - 0.5)) - erfc(_STEEPNESS * (turns + 0.5)))[:, None]
        return values

    @property
    def log_scale(self) -> Array:
        kernels = np.array([float(kernel.log(self.line.theta)) for kernel in self.kernels])
        return self.line.log_laplace - self.line.log_kernel + kernels + log_units(self.problem)


class IntegralMethod(SumMethod):
    commands = ("density", "tail", "overshoot", "quantile")

    @abstractmethod
    def sampler(self, problem: SetProblem, columns: list[Integrand], budget: Budget) -> IntegralSampler: ...

    def own_refusal(self, problem: SetProblem) -> str | None:
        if reason := shape_refusal(problem):
            return reason
        if len(problem.process.branches()) > 1:
            return "a mixture drawn once a path has a saddle point for each component"
        # A scalar tail without atoms always converges, which spares long sweeps a saddle point a row.
        plain = problem.dim == 1 and problem.command != "density" and problem.transform.atoms() is None
        if plain or trivial_answer(problem) is not None:
            return None
        try:
            columns = integrands(problem)
            line = columns[0].whole_saddle() if columns else None
        except NumericalFailure as failure:
            return str(failure)
        if line is None:
            return None
        if decay_exponent(line) <= 1 + EXPONENT_ERROR:
            cause = "the law has atoms" if line.law.atoms() is not None else "the transform decays too slowly"
            return f"the saddle-point integral does not converge absolutely, because {cause}"
        return None

    def build(self, problem: SetProblem, budget: Budget) -> Answer | Sampler:
        columns = integrands(problem)
        if not columns:
            note = "The set holds all but a negligible part of the law."
            # Margin: over the parts that `trimmed` dropped, and below rounding.
            return Answer(algorithm="exact", estimates=[Enclosure(1.0, 1e-20).estimate("probability")], notes=[note])
        sampler = self.sampler(problem, columns, budget)
        if has_stray_peaks(sampler.line):
            cause = "the law is close to a lattice: the integrand has far peaks that sampling can miss"
            sampler.warnings.append(Caveat(cause, Use("contour", "oet")))
        return sampler


def decay_exponent(line: Line) -> float:
    """The least a for which the integrand falls like |t|^-a along some direction; inf if it is soon negligible."""
    probes = line.ridges @ line.axes.T * (line.kernel.spans == 0)
    probes = probes[np.abs(probes).max(axis=1) > 0]
    if not len(probes):
        return math.inf
    far = _FAR * max(1.0, float(np.max(np.abs(line.theta) * np.sqrt(np.diag(line.hessian)))))
    near, beyond = line.log_bound(far * probes), line.log_bound(_FAR * far * probes)
    matters = near > _LOG_NEGLIGIBLE
    return float(np.min((near[matters] - beyond[matters]) / math.log(_FAR), initial=math.inf))


def has_stray_peaks(line: Line) -> bool:
    if line.law.analytic_shift is not None:
        return False
    continuous_scalar = line.law.dim == 1 and not line.kernel.spans[0]
    if continuous_scalar and line.law.resolution(line.theta) * line.axes[0, 0] > _COARSE:
        return False  # no structure is fine enough to cause one
    if not line.kernel.spans.any():
        return bool(line.log_envelope(_FAR_PEAK * line.ridges @ line.axes.T).max() > math.log(_STRAY_HEIGHT))
    if line.law.dim > 1:
        return _stray_in_cell(line)
    try:
        _, step, index, cgf = lattice_nodes(line, Goal(TIGHT))
    except NumericalFailure:
        return True
    moduli = np.exp((cgf - line.cgf + line.log_kernel_ratio(1j * step * index[:, None])).real)
    return bool(moduli[step * index > _FAR_NODE * line.axes[0, 0]].sum() > _STRAY_MASS * moduli.sum())


def _stray_in_cell(line: Line) -> bool:
    """Looks over one period of a lattice vector: at random, and at the simple fractions where sublattices peak."""
    spans = line.kernel.spans
    # Tuning: half of the points go to twelfths of a turn, which hold the halves, thirds and quarters.
    turns = np.random.Generator(np.random.SFC64(0)).uniform(-0.5, 0.5, (8192, len(spans)))
    turns[4096:] = np.rint(12 * turns[4096:]) / 12
    t = 2 * math.pi * turns * np.divide(1, spans, out=np.zeros(len(spans)), where=spans > 0)
    # Margin: 5 widths past the radius of the main peak, which is down to exp(-12) or less there.
    far = t[np.linalg.norm(t @ np.linalg.inv(line.axes).T, axis=1) > 5 + math.sqrt(len(spans))]
    with np.errstate(divide="ignore"):
        return bool(len(far) and line.log_characteristic(1j * far).real.max() > math.log(_STRAY_HEIGHT_IN_CELL))

"""Two rules for scalar laws with kinks or atoms, whose transforms die away slowly or never."""

import math

import numpy as np
from scipy.special import erfc

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.estimators.quadrature.integrand import Line
from raresim_cli.estimators.quadrature.kernels import Factor, Point
from raresim_cli.estimators.quadrature.line_rule import NEGLIGIBLE, node_limit
from raresim_cli.model.numerics.arrays import Array


def tapered_rule(line: Line, step: float, factor: Factor, tolerance: float) -> Enclosure:
    """The share of the law's continuous part, by a sum that is tapered smoothly to 0 and doubled in length.

    Tapering blurs the law over a short distance, which changes nothing unless a kink is that close to the vertex. It
    starts above every frequency at which the transform could rise again, and the bound is the change on doubling.
    """
    width = line.axes[0, 0]
    first = max(64 * width, 40 / max(line.law.resolution(line.theta), 1e-300)) / step
    best = line.enclose(0.0, math.inf, 0)
    if first > node_limit(line):
        return best
    nodes = 4 * math.ceil(first / 4)
    values, rounding = np.empty(0), 30 * math.exp(-NEGLIGIBLE)
    while nodes <= node_limit(line):
        fresh, error = _continuous_terms(line, step, np.arange(len(values), nodes))
        values, rounding = np.append(values, fresh), rounding + error
        whole, half, quarter = (
            float(values[:count] @ (0.5 * erfc(12 * (np.arange(count) / count - 0.5))))
            for count in (nodes, nodes // 2, nodes // 4)
        )
        latest, earlier = abs(whole - half), abs(half - quarter)
        if latest <= max(0.8 * earlier, rounding):
            best = line.enclose(whole, 4 * max(latest, earlier) + rounding, nodes)
            cheap = nodes * line.law.cost < 2e5
            if earlier <= rounding or best.relative_error <= (tolerance if cheap else max(tolerance, 1e-8)):
                break
        nodes *= 2
    if isinstance(factor, Point) and best.relative_error > 1e-6:
        # Beside a jump, a density can seem to settle on the mean of its two sides.
        return line.enclose(0.0, math.inf, nodes)
    return best


def _continuous_terms(line: Line, step: float, index: Array) -> tuple[Array, float]:
    offset = 1j * step * index[:, None]
    log_weight = line.log_kernel_ratio(offset) + np.log(np.where(index == 0, 1.0, 2.0) * step / line.axes[0, 0])
    with np.errstate(divide="ignore"):
        log_whole = line.log_characteristic(offset)
        terms, rounding = np.exp(log_whole + log_weight), line.rounding(offset, log_whole, log_weight)
        if (atoms := line.law.atoms()) is not None:
            log_atoms = atoms[0] + atoms[1].cgf(line.theta + offset) - line.cgf - offset @ line.vertex
            terms -= np.exp(log_atoms + log_weight)
            rounding += line.rounding(offset, log_atoms, log_weight)
    return terms.real, rounding


def sandwich_rule(line: Line, step: float, power: float, nodes: int) -> Enclosure:
    """Bounds that hold for any law at all, from its transform at the first `nodes` frequencies.

    For a probability, Graham and Vaaler's band-limited functions lie just below and above exp(-theta u) on u > 0.
    For an overshoot the kernel is integrable, and the rest of its integral bounds what is left out.
    """
    theta, width = line.theta[0], line.axes[0, 0]
    index = np.arange(nodes)
    offset, share = 1j * step * index[:, None], index / nodes
    weight = np.where(index == 0, 1.0, 2.0) * step / width
    with np.errstate(divide="ignore"):
        log_characteristic = line.log_characteristic(offset)
    characteristic = np.exp(log_characteristic)
    if power > 0:
        kernel = np.exp(line.log_kernel_ratio(offset))
        gap = 2 * theta / width * (theta / (step * (nodes - 1))) ** power / power
    else:
        decay = 2 * math.pi * theta / (step * nodes)
        series = np.exp(-decay - 2j * math.pi * share) / -np.expm1(-decay - 2j * math.pi * share)
        fejer = decay * (1 - share) / 2
        kernel = decay * ((1 - share) * series + decay * (series[0] - series) / (2j * math.pi)) + fejer
        gap = abs(float(characteristic.real @ (weight * fejer)))
    total = float((characteristic * kernel).real @ weight)
    rounding = line.rounding(offset, log_characteristic, np.log(weight * np.abs(kernel) + 1e-300))
    return line.enclose(total, gap + rounding + 30 * math.exp(-NEGLIGIBLE), nodes)

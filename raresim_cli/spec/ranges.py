"""Evenly spaced values, worked out in fractions so that steps of 0.1 gather no rounding."""

import math
from fractions import Fraction

import numpy as np

from raresim_cli.model.numerics.arrays import Array
from raresim_cli.spec.errors import Fault


def steps_between(start: Fraction, end: Fraction, step: Fraction | None) -> tuple[Fraction, int]:
    """The step, with the sign that leads to the end, and the number of values."""
    distance = end - start
    if step is None and distance.denominator != 1:
        raise Fault("Steps of 1 do not lead from one end to the other. Give step, or points.")
    step = Fraction(1) if step is None else step
    if step == 0 or step < 0 < distance:
        raise Fault("This step never leads to the last value. Give a positive one.", "step")
    return abs(step) if distance > 0 else -abs(step), abs(distance) // abs(step) + 1


def linear(start: Fraction, step: Fraction, count: int) -> Array:
    """start + j step, each correctly rounded."""
    unit = math.lcm(start.denominator, step.denominator)
    first, stride = int(start * unit), int(step * unit)
    if max(unit, abs(first) + count * abs(stride)) <= 2**53:  # Derived: doubles hold these integers exactly
        return (first + stride * np.arange(count, dtype=float)) / unit
    return np.fromiter(((first + j * stride) / unit for j in range(count)), float, count)


def logarithmic(start: Fraction, end: Fraction, count: int) -> Array:
    """Inner points have 12 digits, so that those meant to be powers of ten are."""
    if not (min(start, end) > 0 or max(start, end) < 0):
        raise Fault("Log spacing needs two ends of the same sign, neither 0. Move an end.", "spacing")
    inner = np.geomspace(float(start), float(end), count)[1:-1]
    return np.array([float(start), *(float(f"{value:.12g}") for value in inner.tolist()), float(end)])

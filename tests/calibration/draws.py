"""What every family of random problems shares."""

import hashlib
import math
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import mpmath as mp

BOUNDS = {(1, True): "at_least", (1, False): "above", (-1, True): "at_most", (-1, False): "below"}
"""An event's key, by its side and whether it is closed."""


class Truth(NamedTuple):
    value: Any
    uncertainty: Any
    """Absolute."""

    @classmethod
    def within(cls, value, relative):
        return cls(mp.mpf(value), abs(mp.mpf(value)) * relative)


@dataclass
class Problem:
    spec: dict
    truths: dict
    """By `quantity`; for check-efficiency, the rate and the growth by method and nu."""
    methods: list = field(default_factory=list)
    """Those to try besides auto."""
    work: int = 1
    """Roughly, the steps that one sample must draw."""


class Draws(Random):
    def chance(self, p):
        return self.random() < p

    def sign(self, upward=0.6):
        return 1 if self.chance(upward) else -1

    def size(self, low, high):
        """Uniform in logarithms, to four digits."""
        return float(f"{math.exp(self.uniform(math.log(low), math.log(high))):.4g}")

    def steps(self, most):
        return self.choice([1, 1, 2, 3]) if self.chance(0.15) and most > 2 else round(self.size(1, most))

    def depth(self, most=1000):
        """The answer is to be about 10^-depth."""
        return self.size(0.5, most)

    def scale(self):
        return 1.0 if self.chance(0.3) else self.size(1e-20, 1e20)

    def binary_scale(self):
        """One that multiplies without rounding."""
        return 1.0 if self.chance(0.3) else 2.0 ** self.randint(-66, 66)

    def shares(self, count):
        """Positive doubles whose sum is exactly 1. Now and then one is tiny."""
        cuts = [0, *sorted(self.sample(range(1, 256), count - 1)), 256]
        shares = [(cuts[i + 1] - cuts[i]) / 256 for i in range(count)]
        if count > 1 and self.chance(0.15):
            tiny = 2.0 ** -self.randint(10, 30)
            shares[:2] = tiny, shares[0] + shares[1] - tiny
            self.shuffle(shares)
        return shares

    def statistic(self, n):
        """Its name, and what it divides the sum by."""
        return ("mean", n) if self.chance(0.6) else ("sum", 1)


def deepest(probability, depth, low, high):
    """Nearly the largest u in (low, high) at which a falling probability is still 10^-depth."""
    floor = mp.mpf(10) ** -depth
    for _ in range(10):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if probability(middle) >= floor else (low, middle)
    return low


def data_file(columns):
    """A CSV file that outlives the run, so that a printed spec can be run again."""
    lines = [columns, *(map(repr, row) for row in zip(*columns.values(), strict=True))]
    text = "".join(",".join(line) + "\n" for line in lines)
    folder = Path(tempfile.gettempdir()) / f"raresim-calibration-{os.getuid()}"
    folder.mkdir(exist_ok=True)
    path = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:12]}.csv"
    if not path.exists():
        path.write_text(text)
    return str(path)


def law(kind, **keys):
    return {"type": kind, **keys}


def scaled(spec, scale):
    return spec if scale == 1 else law("affine", of=spec, scale=scale)

"""The exact laws of scalar sums, in mpmath. None of this shares code or method with the package."""

import math

import mpmath as mp
import numpy as np

from tests.calibration.tables import Table, negative_binomial, poisson, to_mp
from tests.truth import gamma_density, normal_tail

EPS = 2.0**-52


class Total:
    """The law of a sum S. Besides `density`, and a rough `centre` and `spread`, a subclass gives

    part(x, power, side) = E[|S - x|^power; side (S - x) > 0], for power 0 and those in `powers`.
    """

    atoms, powers = "none", (1, 1, 2)
    low, high = -math.inf, math.inf
    error = 1e-20
    """Relative."""
    farthest = 14
    """Levels lie within sinh of this many spreads of the centre."""

    def mass(self, x):
        return mp.mpf(0)


def tail(total, x, side, closed=False):
    return total.part(x, 0, side) + (total.mass(x) if closed else 0)


class Point(Table):
    def __init__(self, at):
        super().__init__(at, [1])


class Normal(Total):
    def __init__(self, mean, variance):
        self.centre, self.spread = mp.mpf(mean), mp.sqrt(variance)

    def part(self, x, power, side):
        z = side * (x - self.centre) / self.spread
        beyond = normal_tail(z)
        if power:
            beyond = mp.npdf(z) - z * beyond if power == 1 else (1 + z * z) * beyond - z * mp.npdf(z)
        return beyond * self.spread**power

    def density(self, x):
        return mp.npdf(x, self.centre, self.spread)


class Gamma(Total):
    low = 0

    def __init__(self, shape):
        self.centre, self.spread = mp.mpf(shape), mp.sqrt(shape)

    def part(self, x, power, side):
        a = self.centre
        moments = (mp.binomial(power, j) * (-x) ** (power - j) * mp.rf(a, j) for j in range(power + 1))
        return side**power * mp.fsum(moment * _incomplete(a + j, x, side) for j, moment in enumerate(moments))

    def density(self, x):
        return gamma_density(self.centre, x) if x > 0 else mp.mpf(0)


def _incomplete(a, x, side):
    """The regularised incomplete gamma function. mpmath's own does not converge for large shapes."""
    if x <= 0:
        return mp.mpf(side > 0)
    front = x * gamma_density(a, x)
    if x < a + 6 * mp.sqrt(a) + 20:
        below = front / a * mp.hyp1f1(1, a + 1, x, maxterms=10**7, force_series=True)
        return 1 - below if side > 0 else below
    fraction = mp.mpf(0)
    for k in range(150, 0, -1):
        fraction = k * (a - k) / (x - a + 2 * k + 1 + fraction)
    above = front / (x - a + 1 + fraction)
    return above if side > 0 else 1 - above


class InverseGaussian(Total):
    low, powers = 0, (1,)

    def __init__(self, mean, shape):
        self.centre, self.shape, self.spread = mean, shape, mp.sqrt(mean**3 / shape)

    def part(self, x, power, side):
        mean = self.centre
        direct, mirrored = mp.mpf(side > 0), 0
        if x > 0:
            root = mp.sqrt(self.shape / x)
            direct = normal_tail(side * root * (x / mean - 1))
            mirrored = side * mp.exp(2 * self.shape / mean) * normal_tail(root * (x / mean + 1))
        return side * (mean * (direct + mirrored) - x * (direct - mirrored)) if power else direct - mirrored

    def density(self, x):
        return mp.npdf(x, self.centre, self.centre * mp.sqrt(x / self.shape)) * self.centre / x if x > 0 else mp.mpf(0)


class TiltedUniforms(Total):
    """n steps with a density proportional to exp(tilt u) on (0, 1), by inclusion and exclusion."""

    low, powers = 0, (1, 1, 2, 0.5)

    def __init__(self, n, tilt=0):
        self.high, self.tilt, self.spread = n, mp.mpf(tilt), math.sqrt(n / (12 + tilt**2))
        self.centre = n * (1 / -mp.expm1(-tilt) - 1 / self.tilt if tilt else 0.5)

    def _integral(self, x, order, side):
        """The density integrated `order` times from the end on this side."""
        n = self.high
        with mp.workdps(50 + n):
            x, a = (n - x, -self.tilt) if side > 0 else (x, self.tilt)
            terms = (
                (-mp.exp(a)) ** k * math.comb(n, k) * (x - k) ** (n + order - 1) * mp.hyp1f1(n, n + order, a * (x - k))
                for k in range(min(n + 1, int(mp.ceil(x))))
            )
            return mp.fsum(terms) / mp.gamma(n + order) * (a / mp.expm1(a) if a else 1) ** n

    def part(self, x, power, side):
        return self._integral(x, power + 1, side) * mp.gamma(power + 1)

    def density(self, x):
        return self._integral(x, 0, -1 if x < self.high / 2 else 1) if 0 < x < self.high else mp.mpf(0)


class Erlangs(Total):
    """A random number K of unit exponentials, which exceeds x if a Poisson process has fewer than K points by x."""

    low = 0

    def __init__(self, count):
        self.count, self.centre, self.spread = count, count.centre, math.sqrt(count.centre + count.spread**2)
        self.atoms, self.error = "some" if count.low == 0 else "none", 4 * count.error

    def _aligned(self, x):
        points = poisson(x) if x else Point(0)
        ends = min(points.first, self.count.first), max(points.last, self.count.last) + 1
        return points.over(*ends), self.count.over(*ends)

    def part(self, x, power, side):
        if x < 0 and side > 0:
            moments = [1, *(self.part(0, j, 1) for j in range(1, power + 1))]
            return mp.fsum(math.comb(power, j) * (-x) ** (power - j) * moment for j, moment in enumerate(moments))
        if x <= 0 and side < 0:
            return mp.mpf(0)
        points, weights = self._aligned(x)
        for _ in range(power + 1):
            weights = np.cumsum(weights[::-side])[::-side]
        lag = 1 if side > 0 else power
        early, late = (points, weights)[::side]
        return to_mp(early[: len(early) - lag] @ late[lag:]) * math.factorial(power)

    def density(self, x):
        if x <= 0:
            return mp.mpf(0)
        points, weights = self._aligned(x)
        return to_mp(points[:-1] @ weights[1:])

    def mass(self, x):
        return self.count.mass(0) if x == 0 else mp.mpf(0)


class Single(Total):
    """One step, from its two tails and its density."""

    powers = ()

    def __init__(self, above, below, density, centre, low=-math.inf, high=math.inf):
        self.tails, self.inner_density = {1: above, -1: below}, density
        self.centre, self.spread, self.low, self.high = centre, 1, low, high

    def part(self, x, power, side):
        return self.tails[side](x) if self.low < x < self.high else mp.mpf((x <= self.low) == (side > 0))

    def density(self, x):
        return self.inner_density(x) if self.low < x < self.high else mp.mpf(0)


class Affine(Total):
    """Atoms lie on the whole numbers before the map. A level that is one but for a double's rounding is a tie."""

    def __init__(self, inner, scale=1, shift=0):
        if isinstance(inner, Affine):
            inner, scale, shift = inner.inner, scale * inner.scale, scale * inner.shift + shift
        self.inner, self.scale, self.shift = inner, mp.mpf(scale), mp.mpf(shift)
        self.atoms, self.powers, self.error = inner.atoms, inner.powers, inner.error
        self.centre, self.spread = self.image(inner.centre), abs(self.scale) * inner.spread
        self.low, self.high = sorted([self.image(inner.low), self.image(inner.high)])

    def image(self, y):
        return self.scale * y + self.shift

    def source(self, x):
        y = (x - self.shift) / self.scale
        tied = self.atoms != "none" and abs(self.image(mp.nint(y)) - x) <= 2 * EPS * (abs(x) + abs(self.shift))
        return mp.nint(y) if tied else y

    def part(self, x, power, side):
        return self.inner.part(self.source(x), power, side if self.scale > 0 else -side) * abs(self.scale) ** power

    def density(self, x):
        return self.inner.density(self.source(x)) / abs(self.scale)

    def mass(self, x):
        return self.inner.mass(self.source(x))


class Mix(Total):
    def __init__(self, weights, parts):
        self.pairs = list(zip(weights, parts, strict=True))
        self.centre = self._mean(lambda part: part.centre)
        self.spread = mp.sqrt(self._mean(lambda part: part.spread**2 + (part.centre - self.centre) ** 2))
        self.low, self.high = min(part.low for part in parts), max(part.high for part in parts)
        self.powers = tuple(power for power in Total.powers if all(power in part.powers for part in parts))
        kinds = {part.atoms for part in parts}
        self.atoms, self.error = kinds.pop() if len(kinds) == 1 else "some", max(1e-16, *(p.error for p in parts))

    @classmethod
    def given(cls, count, part):
        """part(k), with k drawn from a table."""
        return cls([to_mp(mass) for mass in count.masses], [part(k) for k in range(count.first, count.last + 1)])

    def _mean(self, value):
        return mp.fsum(weight * value(part) for weight, part in self.pairs)

    def part(self, x, power, side):
        return self._mean(lambda part: part.part(x, power, side))

    def density(self, x):
        return self._mean(lambda part: part.density(x))

    def mass(self, x):
        return self._mean(lambda part: part.mass(x))


def gamma_difference(shapes, scales):
    """For whole shapes: the phases race, and what the winner has left is an Erlang law."""
    weights, parts = [], []
    for own, sign in ((0, 1), (1, -1)):
        spent = negative_binomial(shapes[1 - own], mp.mpf(scales[own]) / mp.fsum(scales))
        if spent.first < shapes[own]:
            left = spent.masses[: shapes[own] - spent.first][::-1]
            weights.append(to_mp(left.sum()))
            count = Table(shapes[own] - spent.first - len(left) + 1, left / left.sum())
            parts.append(Affine(Erlangs(count), sign * scales[own]))
    total = Mix(weights, parts)
    total.low, total.high = -math.inf, math.inf
    return total

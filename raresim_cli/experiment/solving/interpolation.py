"""Where a curve is likely to cross 0, from the points nearest to doing so."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

from scipy.special import log_expit, ndtri_exp

from raresim_cli.experiment.solving.evaluations import Point

Pairs = tuple[tuple[float, float], ...]
Map = Callable[[float], float]

_LARGEST_LOG = 700.0
"""Derived: exp overflows above 709."""
_MOST_POINTS = 4
"""Tuning: a cubic. Points further off cost more accuracy than their order gains."""
_NEWTON_STEPS = 8
"""Margin: over the 5 or so that Newton's method takes on a polynomial from a secant's root."""
_CONVERGED = 1e-6
"""Tuning: a last step above this share of the points' distance means that the polynomial has no root nearby."""
_DISTINCT = 10.0
"""Tuning: two misses give a slope if they differ by this many of their margins."""


def predicted_root(points: Sequence[Point], left: Point, right: Point, depth: float) -> float:
    """A value strictly between two points, or NaN where the points suggest none. `depth` is that of the scale."""
    centre = min(left, right, key=lambda point: abs(point.miss))
    place = math.log if left.x > 0 else float
    usable = [point for point in points if point.is_sharp and (point.x > 0 or left.x <= 0)]
    chosen: list[Point] = []
    for point in sorted(usable, key=lambda point: (point is not centre, abs(place(point.x) - place(centre.x)))):
        if len(chosen) < _MOST_POINTS and all(abs(point.miss - p.miss) > point.margin + p.margin for p in chosen):
            chosen.append(point)
    # Where the quantity vanishes at an end, as at the end of the support, it is often a power of the distance to it.
    origins = (0.0, *(end.x for end in (points[0], points[-1]) if math.isinf(end.miss) and end.x))
    return _best_root(tuple((point.x, point.miss) for point in chosen), left.x, right.x, origins, depth)


@lru_cache(maxsize=4096)  # a search is replayed from its start after each batch of evaluations
def _best_root(points: Pairs, low: float, high: float, origins: tuple[float, ...], depth: float) -> float:
    """Fits polynomials on several scales, and takes the root that the last of its points changes least."""
    candidates: list[tuple[float, int, float]] = []
    for pairs, (to_u, from_u) in product(_ordinates(points, depth), _abscissas(low, high, origins)):
        kept = [(u, y) for x, y in pairs if math.isfinite(u := to_u(x))]
        if len(kept) < 2:
            continue
        us, ys = zip(*kept, strict=True)
        for fit in (_inverse_root, _forward_root):
            root, rougher = (from_u(fit(us[:count], ys[:count])) for count in (len(us), max(2, len(us) - 1)))
            if low < root < high and not math.isnan(rougher):
                candidates.append((abs(root - rougher) if len(us) > 2 else math.inf, len(candidates), root))
    return min(candidates)[2] if candidates else math.nan


def _ordinates(points: Pairs, depth: float) -> list[Pairs]:
    """The miss; the normal score, which is a line in x for a normal tail and nearly so for any light one; and the
    logarithm of -log P, which is a line in log x wherever the rate is a power of x."""
    if math.isnan(depth):
        return [points]
    scales = [tuple((x, _normal_score(miss - depth) - _normal_score(-depth)) for x, miss in points), points]
    if abs(depth) > 1:
        scales.append(tuple((x, math.log1p(-miss / depth)) for x, miss in points if miss / depth < 1))
    return scales


def _normal_score(log_odds: float) -> float:
    return math.copysign(float(ndtri_exp(log_expit(-abs(log_odds)))), log_odds)


def _abscissas(low: float, high: float, origins: Sequence[float]) -> list[tuple[Map, Map]]:
    """x, and the logarithm of its distance from each origin that lies outside the bracket, with their inverses."""

    def from_origin(origin: float, sign: float) -> tuple[Map, Map]:
        return (
            lambda x: math.log(sign * (x - origin)) if sign * (x - origin) > 0 else math.nan,
            lambda u: origin + sign * math.exp(min(u, _LARGEST_LOG)),
        )

    outside = [origin for origin in origins if not low < origin < high]
    return [(float, float), *(from_origin(origin, 1.0 if origin <= low else -1.0) for origin in outside)]


def _divided_differences(xs: Sequence[float], ys: Sequence[float]) -> list[float]:
    table = list(ys)
    for order in range(1, len(xs)):
        for j in range(len(xs) - 1, order - 1, -1):
            table[j] = (table[j] - table[j - 1]) / (xs[j] - xs[j - order] or math.nan)
    return table


def _value_and_slope(xs: Sequence[float], differences: Sequence[float], x: float) -> tuple[float, float]:
    value, slope = differences[-1], 0.0
    for node, difference in zip(xs[-2::-1], differences[-2::-1], strict=True):
        value, slope = value * (x - node) + difference, slope * (x - node) + value
    return value, slope


def _inverse_root(us: Sequence[float], misses: Sequence[float]) -> float:
    return _value_and_slope(misses, _divided_differences(misses, us), 0.0)[0]


def _forward_root(us: Sequence[float], misses: Sequence[float]) -> float:
    differences, u = _divided_differences(us, misses), _inverse_root(us[:2], misses[:2])
    for _ in range(_NEWTON_STEPS):
        value, slope = _value_and_slope(us, differences, u)
        u -= (step := value / (slope or math.nan))
    return u if abs(step) <= _CONVERGED * abs(us[1] - us[0]) else math.nan


def slope_near(centre: Point, points: Sequence[Point]) -> float:
    """The slope of the shortest chord from the centre that stands clear of the errors; NaN if there is none."""
    clear = [p for p in points if p.is_sharp and abs(p.miss - centre.miss) > _DISTINCT * (p.margin + centre.margin)]
    other = min(clear, key=lambda point: abs(point.x - centre.x), default=None)
    return (other.miss - centre.miss) / (other.x - centre.x) if other else math.nan

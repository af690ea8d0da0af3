"""Any univariate law of scipy.stats, by its name and its own parameters."""

import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.laws.composites.linear import affine, combine
from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma, InverseGaussian, Laplace, Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.tabulated.continuation import continued
from raresim_cli.model.laws.tabulated.pieces import Source, normalised_law, with_error
from raresim_cli.model.laws.tabulated.stable_formulas import STABLE_FORMULAS
from raresim_cli.model.laws.tabulated.tails import evaluate
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.logs import shares
from raresim_cli.model.numerics.muting import muted

if TYPE_CHECKING:
    from scipy.stats import rv_continuous, rv_discrete

_ONE = np.ones((1, 1))
_CLOSED_FORMS: dict[str, Callable[..., TransformLaw]] = {
    "norm": lambda: Normal(0.0, 1.0),
    "expon": lambda: Gamma(1.0, 1.0),
    "gamma": lambda a: Gamma(a, 1.0),
    "erlang": lambda a: Gamma(a, 1.0),
    "chi2": lambda df: Gamma(df / 2, 0.5),
    "ncx2": ChiSquared,
    "laplace": lambda: Laplace(0.0, 1.0),
    "uniform": lambda: Uniform(0.0, 1.0),
    "invgauss": lambda mu: InverseGaussian(mu, 1.0),
    "wald": lambda: InverseGaussian(1.0, 1.0),
    "pearson3": lambda skew: (
        affine(Gamma(4 / skew**2, 1.0), _ONE * skew / 2, np.array([-2 / skew])) if skew else Normal(0.0, 1.0)
    ),
    "irwinhall": lambda n: sum_of(Uniform(0.0, 1.0), int(n)),
    "bernoulli": lambda p: Binomial(1, p),
    "binom": Binomial,
    "poisson": Poisson,
    "nbinom": NegativeBinomial,
    "geom": lambda p: affine(NegativeBinomial(1.0, p), _ONE, np.ones(1)),
    "skellam": lambda gains, losses: combine([Poisson(gains), Poisson(losses)], [_ONE, -_ONE]),
    "dlaplace": lambda rate: combine([NegativeBinomial(1.0, -math.expm1(-rate))] * 2, [_ONE, -_ONE]),
    "planck": lambda rate: NegativeBinomial(1.0, -math.expm1(-rate)),
}
_SLOW = "SciPy finds its density by a slow numerical method, to few digits; give a sample of it as `empirical` data"
_UNUSABLE = {
    "levy_stable": _SLOW,
    "studentized_range": _SLOW,
    "kstwo": _SLOW,
    "vonmises": "it lives on a circle; use vonmises_line",
    "poisson_binom": "its parameter is a list; use a `sum` of a `bernoulli` law with a list for `p`",
}
_UNDERFLOW = -700.0
"""Margin: over -708, below which the log of a density that SciPy computes as a plain number has lost digits."""
_FAILURES = (ArithmeticError, RuntimeError, ValueError)
_QUARTILES = (0.25, 0.5, 0.75)
_ZOOMS, _ZOOM_POINTS = 8, 33
"""Tuning: each zoom refines the search for the bulk tenfold, so a peak 1e-8 of its distance from 0 wide is found."""
_NOISE_ORDER = 8
"""Tuning: differences of a higher order remove more of the trend, and need more points."""
_NOISE_MARGIN = 8.0
"""Margin: over the size of one rounding error, since a formula adds up several."""


@dataclass(frozen=True)
class _LogFormula:
    """The standard law's log density or log mass, at points of its support."""

    name: str
    shapes: tuple[float, ...]

    def __call__(self, x: Array) -> Array:
        from scipy import stats

        family = getattr(stats, self.name)
        discrete = isinstance(family, stats.rv_discrete)
        if self.name in STABLE_FORMULAS:
            return STABLE_FORMULAS[self.name](x, *self.shapes)
        try:
            logs = np.asarray((family.logpmf if discrete else family.logpdf)(x, *self.shapes), float)
        except (ArithmeticError, ValueError):  # some formulas raise far out, and spoil the whole array
            return np.concatenate([self(part) for part in np.array_split(x, 2)]) if x.size > 1 else x * np.nan
        # Otherwise SciPy's three base classes take the log of a plain number.
        own = any("_logpdf" in vars(kind) or "_logpmf" in vars(kind) for kind in type(family).__mro__[:-3])
        return logs if own else np.where(logs < _UNDERFLOW, -np.inf, logs)


def scipy_law(name: str, parameters: dict[str, float]) -> TransformLaw:
    from scipy import stats

    family = _family(name)
    discrete = isinstance(family, stats.rv_discrete)
    shape_names = [shape.strip() for shape in family.shapes.split(",")] if family.shapes else []
    values = _checked(name, parameters, shape_names, ["loc"] if discrete else ["loc", "scale"])
    shapes = tuple(values[shape] for shape in shape_names)
    with muted(), np.errstate(all="ignore"):
        low, high = map(float, family.support(*shapes))
        if not low <= high:
            raise _invalid(family, name, dict(zip(shape_names, shapes, strict=True)))
        law = _CLOSED_FORMS[name](*shapes) if name in _CLOSED_FORMS else _tabulated(family, name, shapes, discrete)
    loc, scale = values.get("loc", 0.0), values.get("scale", 1.0)
    return law if (loc, scale) == (0, 1) else affine(law, _ONE * scale, np.array([loc]))


def _family(name: str) -> "rv_continuous | rv_discrete":
    from scipy import stats

    known = [key for key, law in vars(stats).items() if isinstance(law, stats.rv_continuous | stats.rv_discrete)]
    if name in _UNUSABLE:
        raise ModelError(f"scipy.stats.{name} cannot be used: {_UNUSABLE[name]}", "name")
    if name not in known:
        raise ModelError(f"scipy.stats has no univariate law '{name}'{_suggestion(name, known)}", "name")
    return getattr(stats, name)


def _suggestion(word: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(word.lower(), sorted(known), n=1)
    return f"; did you mean '{near[0]}'?" if near else ""


def _checked(name: str, parameters: dict[str, float], required: list[str], optional: list[str]) -> dict[str, float]:
    known = required + optional
    by_lower_case = {key.lower(): key for key in reversed(known)} | {key: key for key in known}
    values = {}
    for key, value in parameters.items():
        if key not in by_lower_case:
            raise ModelError(
                f"{name} has no parameter '{key}'; it takes {', '.join(known)}{_suggestion(key, known)}", key
            )
        if not isinstance(value, int | float | np.number) or math.isnan(value):
            raise ModelError(f"{key} must be one number", key)
        if key in optional and math.isinf(value):
            raise ModelError(f"{key} must be finite", key)
        values[by_lower_case[key]] = float(value)
    if missing := [key for key in required if key not in values]:
        raise ModelError(f"{name} needs {' and '.join(missing)}; it takes {', '.join(known)}", missing[0])
    if values.get("scale", 1.0) <= 0:
        raise ModelError("scale must be positive", "scale")
    return values


def _invalid(family: "rv_continuous | rv_discrete", name: str, shapes: dict[str, float]) -> ModelError:
    for shape in getattr(family, "_shape_info", list)():
        value, (least, greatest) = shapes[shape.name], shape.domain
        if not least <= value <= greatest or (shape.integrality and value % 1):
            (low, high), (with_low, with_high) = shape.endpoints, shape.inclusive
            interval = f"{'(['[bool(with_low)]}{low:g}, {high:g}{')]'[bool(with_high)]}"
            kind = "a whole number" if shape.integrality else "a number"
            return ModelError(f"{shape.name} of {name} must be {kind} in {interval}, not {value:g}", shape.name)
    given = ", ".join(f"{key} = {value:g}" for key, value in shapes.items())
    return ModelError(f"{name} does not allow {given}; see SciPy's page on scipy.stats.{name}", next(iter(shapes)))


@lru_cache(maxsize=64)  # terms that differ only in scale share one law
def _tabulated(
    family: "rv_continuous | rv_discrete", name: str, shapes: tuple[float, ...], discrete: bool
) -> TransformLaw:
    low, high = map(float, family.support(*shapes))
    formula = _LogFormula(name, shapes)
    try:
        if low == high:
            return constant(np.array([low]))
        if discrete:
            mode = _mode(formula, low, high)
            law = normalised_law(continued(Source(formula, low, high, mode, 1.0, Lattice(0.0, 1.0))))
            if law.support != (low, high):  # the tail beyond would be taken for impossible
                raise NumericalFailure("its formula gives 0 for values that can occur; give it as a `discrete` law")
            if name in STABLE_FORMULAS:
                return law
            if isinstance(law, Discrete):
                return with_error(law, _noise(law.log_probabilities, max(*law.support, *shapes, key=abs)))
            near = np.arange(max(low, mode - _ZOOM_POINTS), min(high, mode + _ZOOM_POINTS) + 1)
            return with_error(law, float(_noise(evaluate(formula, near), max(mode, *shapes, key=abs)).min()))
        try:
            return _density_law(formula, low, high, family.ppf(_QUARTILES, *shapes))
        except _FAILURES:  # SciPy's root finder or its quadrature has missed the bulk
            return _density_law(formula, low, high, _quartiles(formula, low, high))
    except _FAILURES as error:
        raise ModelError(f"scipy.stats.{name} cannot be used with these parameters: {error}", "name") from None


def _density_law(formula: _LogFormula, low: float, high: float, quartiles: Array) -> TransformLaw:
    lower, median, upper = quartiles.tolist()
    # Standard forms keep their cusps and poles at 0.
    centre = 0.0 if low < 0 < high and lower <= 0 <= upper else median
    if not (math.isfinite(centre) and 0 < upper - lower < math.inf):
        raise NumericalFailure("its quartiles cannot be told apart in double precision")
    return normalised_law(continued(Source(formula, low, high, centre, upper - lower)))


def _probes(low: float, high: float, distances: Array) -> Array:
    """Points of the support at these distances from 0 and from each end."""
    anchors = np.array([0.0, *(end for end in (low, high) if math.isfinite(end))])
    points = np.unique(anchors[:, None] + np.append(distances, -distances))
    return points[(points >= low) & (points <= high)]


def _mode(formula: _LogFormula, low: float, high: float) -> float:
    """Of masses: the best of points that are 9% apart, and then of ever closer ones around it."""
    # Tuning: 2^0.125 = 1.09 trades probes for rounds. Up to 2^50, doubles hold every whole number.
    points = _probes(low, high, np.rint(2 ** np.arange(0, 50, 0.125)) - 1)
    while True:
        best = int(np.argmax(evaluate(formula, points)))
        first, last = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
        if last - first <= 2:
            return float(points[best])
        points = np.unique(np.rint(np.linspace(first, last, _ZOOM_POINTS)))


def _quartiles(formula: _LogFormula, low: float, high: float) -> Array:
    """Roughly, from the density alone: by the midpoint rule on a grid that is refined where the mass is."""
    edges = _probes(low, high, 2 ** np.arange(-100, 100, 0.25))  # from 1e-30 to 1e30
    for _ in range(_ZOOMS):
        logs = evaluate(formula, edges[:-1] / 2 + edges[1:] / 2) + np.log(np.diff(edges))
        below = np.append(0.0, np.cumsum(shares(logs)))
        quartiles, heaviest = np.interp(_QUARTILES, below, edges), int(np.argmax(logs))
        around = edges[max(heaviest - 1, 0)], edges[min(heaviest + 2, len(edges) - 1)]
        edges = np.union1d(edges, np.linspace(*around, _ZOOM_POINTS))
    return quartiles


def _noise(logs: Array, largest: float) -> Array:
    """The rounding in each of a run of SciPy's log masses, as the lesser of two overestimates.

    The formulas subtract log factorials of numbers up to m = `largest`, each rounded to EPS m log m. And differences
    of a high order remove a smooth trend, but multiply independent noise by the root of (2 order choose order).
    """
    noise = np.full(len(logs), _NOISE_MARGIN * EPS * abs(largest) * math.log1p(abs(largest)))
    if len(logs) <= 2 * _NOISE_ORDER:
        return noise
    gain = math.sqrt(math.comb(2 * _NOISE_ORDER, _NOISE_ORDER))
    differences = np.pad(np.abs(np.diff(logs, _NOISE_ORDER)), (_NOISE_ORDER + _NOISE_ORDER // 2,) * 2, "edge")
    nearby = sliding_window_view(differences, 2 * _NOISE_ORDER + 1).max(axis=1)
    return np.fmin(noise, _NOISE_MARGIN * nearby / gain)

"""Any univariate law of scipy.stats, by its name and its own parameters."""

import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.laws.composites.linear import affine, combine
from raresim_cli.model.laws.composites.repeated import sum_of
from raresim_cli.model.laws.families.continuous import ChiSquared, Gamma, InverseGaussian, Laplace, Normal, Uniform
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.tabulated.continuation import continued
from raresim_cli.model.laws.tabulated.pieces import Source, normalised_law
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.numerics.lattice import Lattice
from raresim_cli.model.numerics.muting import muted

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


@dataclass(frozen=True)
class _LogFormula:
    """The standard law's log density or log mass, at points of its support."""

    name: str
    shapes: tuple[float, ...]

    def __call__(self, x: Array) -> Array:
        from scipy import stats

        family = getattr(stats, self.name)
        discrete = isinstance(family, stats.rv_discrete)
        try:
            logs = np.asarray((family.logpmf if discrete else family.logpdf)(x, *self.shapes), float)
        except (ArithmeticError, ValueError):  # some formulas raise far out, and spoil the whole array
            return np.concatenate([self(part) for part in np.array_split(x, 2)]) if x.size > 1 else x * np.nan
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


def _family(name: str) -> Any:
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


def _invalid(family: Any, name: str, shapes: dict[str, float]) -> ModelError:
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
def _tabulated(family: Any, name: str, shapes: tuple[float, ...], discrete: bool) -> TransformLaw:
    low, high = map(float, family.support(*shapes))
    formula = _LogFormula(name, shapes)
    try:
        if discrete:
            steps = np.rint(2 ** np.arange(0, 50, 0.125)) - 1
            probes = np.unique(np.clip(np.concatenate([steps, -steps, [low] * math.isfinite(low)]), low, high))
            mode = probes[np.argmax(np.nan_to_num(formula(probes), nan=-np.inf))]
            return normalised_law(continued(Source(formula, low, high, float(mode), 1.0, Lattice(0.0, 1.0))))
        lower, median, upper = map(float, family.ppf([0.25, 0.5, 0.75], *shapes))
        # Standard forms keep their cusps and poles at 0.
        centre = 0.0 if low < 0 < high and lower <= 0 <= upper else median
        if not (math.isfinite(centre) and 0 < upper - lower < math.inf):
            raise NumericalFailure("its quartiles cannot be told apart in double precision")
        return normalised_law(continued(Source(formula, low, high, centre, upper - lower)))
    except (ArithmeticError, RuntimeError, ValueError) as error:
        raise ModelError(f"scipy.stats.{name} cannot be used with these parameters: {error}", "name") from None

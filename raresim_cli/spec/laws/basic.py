"""A small model for each `type` of basic distribution."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, WithJsonSchema

from raresim_cli.model.laws.families import continuous, counts, discrete, empirical
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.fields import (
    FORMULA,
    MATRIX,
    Column,
    Matrix,
    Numbers,
    Parameter,
    Scope,
    Text,
    about,
    array_of,
    as_text,
    check_dimension,
    parameter,
    reader,
    simple,
)
from raresim_cli.spec.laws.building import LawModel, check_size
from raresim_cli.spec.scalars import as_number, canonical


class FamilyModel(LawModel):
    """A closed-form family, whose parameters may be arrays in a sum. Its keys are its arguments, in order."""

    family: ClassVar[Callable[..., Distribution]]

    def arguments(self) -> tuple[Any, ...]:
        return tuple(value for _, value in self)

    def build(self, scope: Scope) -> Distribution:
        return type(self).family(*self.arguments())


def _rate(rate: Any, inverse: Any, inverse_key: str) -> Any:
    if (rate is None) == (inverse is None):
        raise Fault(f"Give either rate or {inverse_key}, which is 1 / rate{', not both' * (rate is not None)}.")
    if rate is not None:
        return rate
    if np.min(inverse) < 1e-308:
        raise Fault(f"The {inverse_key} is {np.min(inverse):g}. It must be positive.", inverse_key)
    return 1 / inverse


class Normal(FamilyModel, type="normal"):
    """The normal law."""

    family = continuous.Normal
    mean: Parameter = about("The mean.", 0.0)
    sd: Parameter = about("The standard deviation.", 1.0)


class Exponential(FamilyModel, type="exponential"):
    """The exponential law, by its rate or its mean."""

    family = continuous.Gamma
    rate: Parameter = about("1 / mean.", None)
    mean: Parameter = about("1 / rate.", None)

    def arguments(self) -> tuple[Any, ...]:
        return 1.0, _rate(self.rate, self.mean, "mean")


class Gamma(FamilyModel, type="gamma"):
    """The gamma law, by its shape and its rate or scale."""

    family = continuous.Gamma
    shape: Parameter = about("The shape, above 0.")
    rate: Parameter = about("1 / scale.", None)
    scale: Parameter = about("1 / rate.", None)

    def arguments(self) -> tuple[Any, ...]:
        return self.shape, _rate(self.rate, self.scale, "scale")


class ChiSquared(FamilyModel, type="chi_squared"):
    """The chi-squared law, central or not."""

    family = continuous.ChiSquared
    df: Parameter = about("The degrees of freedom.")
    noncentrality: Parameter = about("The sum of the squared means.", 0.0)


class Laplace(FamilyModel, type="laplace"):
    """The two-sided exponential law."""

    family = continuous.Laplace
    loc: Parameter = about("The centre.", 0.0)
    scale: Parameter = about("The mean distance from the centre.", 1.0)


class Uniform(FamilyModel, type="uniform"):
    """The uniform law on an interval."""

    family = continuous.Uniform
    low: Parameter = about("The lower end.")
    high: Parameter = about("The upper end.")


class InverseGaussian(FamilyModel, type="inverse_gaussian"):
    """The inverse Gaussian, or Wald, law."""

    family = continuous.InverseGaussian
    mean: Parameter = about("The mean.")
    shape: Parameter = about("The shape: the variance is mean^3 / shape.")


_NEARLY_SURE = 1e-5
"""Tuning: a chance of failure under this would lose over five digits in 1 - p."""


def _binomial(trials: Any, p: Any, q: Any = 1.0) -> counts.Binomial:
    law = counts.Binomial(trials, p)
    if not np.any(q < _NEARLY_SURE):
        return law
    with np.errstate(divide="ignore"):
        return law.replaced(logit=np.where(q < _NEARLY_SURE, np.log(p) - np.log(np.maximum(q, 0.0)), law.logit)[()])


def negative_binomial(r: Any, p: Any, q: Any = 1.0) -> counts.NegativeBinomial:
    law = counts.NegativeBinomial(r, p)
    return law.replaced(odds=np.where(q < _NEARLY_SURE, np.maximum(q, 0.0) / p, law.odds)[()])


class Trials(LawModel):
    """Where p is nearly 1, its formula also gives q = 1 - p, which a double in p has lost."""

    @classmethod
    def read(cls, node: Any, scope: Scope) -> Self:
        stated = super().read(node, scope)
        if not isinstance(node.get("p"), str | float) or np.max(vars(stated)["p"]) < 1 - _NEARLY_SURE:
            return stated
        with Under("p"):
            return stated.model_copy(update={"q": parameter(f"1 - ({node['p']})", scope)})


class Bernoulli(Trials, FamilyModel, type="bernoulli"):
    """1 with probability p, and otherwise 0."""

    family = staticmethod(_binomial)
    p: Parameter = about("The probability of a 1.")

    def arguments(self) -> tuple[Any, ...]:
        return 1, *super().arguments()


class Binomial(Trials, FamilyModel, type="binomial"):
    """The successes in a number of trials."""

    family = staticmethod(_binomial)
    trials: Parameter = about("The number of trials.")
    p: Parameter = about("The probability of a success.")


class Poisson(FamilyModel, type="poisson"):
    """The Poisson law."""

    family = counts.Poisson
    mean: Parameter = about("The mean count.")


class NegativeBinomial(Trials, FamilyModel, type="negative_binomial"):
    """The failures before the r-th success."""

    family = staticmethod(negative_binomial)
    r: Parameter = about("The number of successes, not necessarily whole.")
    p: Parameter = about("The probability of a success.")


class MultivariateNormal(LawModel, type="multivariate_normal"):
    """A normal vector."""

    mean: Numbers = about("The mean vector.")
    cov: Matrix = about("The covariance matrix, as a list of rows.")

    def build(self, scope: Scope) -> Distribution:
        if self.cov.shape != (len(self.mean),) * 2:
            rows, columns = self.cov.shape
            sizes = f"dimension {rows} x {columns}, but the mean has dimension {len(self.mean)}"
            raise Fault(f"The matrix has {sizes}. Give a row and a column for each coordinate.", "cov")
        check_size(len(self.mean), "mean")
        return multivariate_normal(self.mean, self.cov)


class Discrete(LawModel, type="discrete"):
    """A law on a list of numbers or of vectors."""

    values: Annotated[Array, reader(array_of("a list of numbers or vectors", 1, 2)), WithJsonSchema(MATRIX)] = about(
        "The possible values."
    )
    probabilities: Numbers | None = about("One for each value, adding up to 1. Equal by default.", None)
    weights: Numbers | None = about("In place of probabilities: counts or weights, scaled to add up to 1.", None)

    def build(self, scope: Scope) -> Distribution:
        if self.probabilities is not None and self.weights is not None:
            raise Fault("Give either probabilities or weights, not both.", "weights")
        for key, given in (("probabilities", self.probabilities), ("weights", self.weights)):
            if given is not None:
                check_dimension(len(given), len(self.values), key, holder="`values`")
        check_size(math.prod(self.values.shape[1:]), "values")
        probabilities = self.probabilities if self.weights is None else empirical.scaled_weights(self.weights)
        return discrete.Discrete(self.values, probabilities)


def _weights_column(value: Any) -> str:
    if isinstance(value, dict | list):
        raise Fault("Name a column of the same file, as in weights: count. For a list of weights, use type: discrete.")
    return as_text(value)


class Empirical(LawModel, Column, type="empirical"):
    """The rows of a data file, equally likely or weighted."""

    weights: Annotated[str, simple(_weights_column), WithJsonSchema(FORMULA)] | None = about(
        "A column of counts or weights, by its name or its position from 1.", None
    )

    def build(self, scope: Scope) -> Distribution:
        table = scope.data.read(self.request()._replace(weights=self.weights), paired=False)
        scope.data.note("The data's rows are taken as independent draws from one law; trends and runs are ignored.")
        return empirical.Empirical(table) if self.weights is None else empirical.Empirical(table[:, :-1], table[:, -1])


class Scipy(LawModel, type="scipy"):
    """Any scalar law of scipy.stats, with its own parameters as further keys."""

    model_config = ConfigDict(extra="allow")
    name: Text = about("The law's name in scipy.stats, such as weibull_min.")

    def build(self, scope: Scope) -> Distribution:
        from raresim_cli.model.laws.tabulated.scipy_law import scipy_law

        parameters = {}
        for key, value in (self.model_extra or {}).items():
            with Under(key):
                parameters[key] = parameter(value, scope, lambda number: float(as_number(number)))
        return scipy_law(canonical(self.name), parameters)

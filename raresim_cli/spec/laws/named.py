"""Laws that people ask for by name. Each is a law of scipy.stats under the parameters of the textbooks."""

import math
from typing import Any

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.composites.linear import affine
from raresim_cli.model.laws.parameters import checked
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault
from raresim_cli.spec.fields import Parameter, Scope, about
from raresim_cli.spec.laws.basic import Trials, negative_binomial
from raresim_cli.spec.laws.building import LawModel

_LARGEST_LOG = 700.0
"""Derived: exp(mu) is a normal double for |mu| <= 708."""


class NamedModel(LawModel):
    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        """SciPy's name for the law and its parameters, checked here so that an error names the user's key."""
        raise NotImplementedError

    def positive(self, key: str) -> float:
        return float(checked(getattr(self, key), key, "positive"))

    def build(self, scope: Scope) -> Distribution:
        from raresim_cli.model.laws.tabulated.scipy_law import scipy_law

        name, parameters = self.in_scipy()
        try:
            return scipy_law(name, parameters)
        except ModelError as error:  # its key is one of SciPy's, which this spec does not have
            raise Fault(f"{error}. Use less extreme parameters.") from None


class Lognormal(NamedModel, type="lognormal"):
    """exp(Y) for a normal Y: by the mu and sigma of Y, or by the law's own mean and sd."""

    mu: Parameter = about("The mean of the logarithm.", None)
    sigma: Parameter = about("The standard deviation of the logarithm.", None)
    mean: Parameter = about("The law's own mean.", None)
    sd: Parameter = about("The law's own standard deviation.", None)

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        given = [key for key, value in self if value is not None]
        if given == ["mean", "sd"]:
            variation = self.positive("sd") / self.positive("mean")
            scale = self.mean / math.hypot(1.0, variation)
            return "lognorm", {"s": math.sqrt(math.log1p(variation * variation)), "scale": scale}
        if given != ["mu", "sigma"]:
            found = f", but found {' and '.join(given)}" if given else ""
            raise Fault(f"Give either mu and sigma, of the logarithm, or the law's own mean and sd{found}.")
        if abs(self.mu) > _LARGEST_LOG:
            raise Fault(
                f"mu is the mean of the logarithm, and exp({self.mu:g}) is out of range. Use mean and sd.", "mu"
            )
        return "lognorm", {"s": self.positive("sigma"), "scale": math.exp(self.mu)}


class Pareto(NamedModel, type="pareto"):
    """P(X > x) = (minimum / x)^shape."""

    shape: Parameter = about("The tail index, above 0. The mean is infinite up to 1, the variance up to 2.")
    minimum: Parameter = about("The least value.", 1.0)

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        return "pareto", {"b": self.positive("shape"), "scale": self.positive("minimum")}


class Lomax(NamedModel, type="lomax"):
    """P(X > x) = (1 + x / scale)^-shape: a Pareto law moved to start at 0."""

    shape: Parameter = about("The tail index, above 0. The mean is infinite up to 1, the variance up to 2.")
    scale: Parameter = about("The scale.", 1.0)

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        return "lomax", {"c": self.positive("shape"), "scale": self.positive("scale")}


class GeneralizedPareto(NamedModel, type="generalized_pareto"):
    """P(X > x) = (1 + shape (x - loc) / scale)^(-1 / shape), the law of excesses in extreme-value theory."""

    shape: Parameter = about("Above 0 the tail is heavy, at 0 exponential, and below 0 bounded.")
    scale: Parameter = about("The scale.", 1.0)
    loc: Parameter = about("The least value.", 0.0)

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        place = {"loc": self.loc, "scale": self.positive("scale")}
        return ("genpareto", {"c": self.shape} | place) if self.shape else ("expon", place)


class Weibull(NamedModel, type="weibull"):
    """P(X > x) = exp(-(x / scale)^shape)."""

    shape: Parameter = about("Above 0. Below 1 the tail is heavy.")
    scale: Parameter = about("The scale.", 1.0)

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        shape, place = self.positive("shape"), {"scale": self.positive("scale")}
        return ("expon", place) if shape == 1 else ("weibull_min", {"c": shape} | place)


class StudentT(NamedModel, type="student_t"):
    """loc + scale T, for Student's T."""

    df: Parameter = about("The degrees of freedom, not necessarily whole.")
    loc: Parameter = about("The centre.", 0.0)
    scale: Parameter = about("The scale, which is less than the standard deviation.", 1.0)

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        return "t", {"df": self.positive("df"), "loc": self.loc, "scale": self.positive("scale")}


class Beta(NamedModel, type="beta"):
    """The law on 0 to 1 with a density in proportion to x^(a - 1) (1 - x)^(b - 1)."""

    a: Parameter = about("The first shape, above 0.")
    b: Parameter = about("The second shape, above 0.")

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        return "beta", {"a": self.positive("a"), "b": self.positive("b")}


class Geometric(Trials, type="geometric"):
    """The trials up to and including the first success: 1, 2, 3, ..."""

    p: Parameter = about("The probability of a success.")

    def build(self, scope: Scope) -> Distribution:
        return affine(negative_binomial(1.0, *(float(value) for _, value in self)), np.eye(1), np.ones(1))


class Hypergeometric(NamedModel, type="hypergeometric"):
    """The marked items among draws without replacement."""

    population: Parameter = about("The number of items.")
    marked: Parameter = about("How many of them are marked.")
    draws: Parameter = about("How many are drawn.")

    def in_scipy(self) -> tuple[str, dict[str, Any]]:
        self.positive("population")
        for key, value in self:
            if checked(value, key, "a whole number, 0 or more") > self.population:
                raise Fault(f"{key} ({value:g}) is more than the population ({self.population:g}). Lower it.", key)
        return "hypergeom", {"M": self.population, "n": self.marked, "N": self.draws}

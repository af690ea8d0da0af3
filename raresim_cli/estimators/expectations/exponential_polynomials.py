"""Formulas that are sums of terms c u^k exp(r . u), where u = x - origin. Their transforms are known."""

import math
from collections.abc import Sequence
from fractions import Fraction

from raresim_cli.estimators.quadrature.enclosure import Enclosure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import Constant, apply, constant_of, is_linear, is_number, number, terms_of
from raresim_cli.model.numerics.arrays import EPS

Shape = tuple[tuple[float, ...], tuple[float, ...]]
"""The powers k and the rates r."""
Terms = dict[Shape, Enclosure]
"""The coefficient of each shape, with the bound on its rounding."""
_MOST_TERMS, _HIGHEST_POWER = 24, 12
"""Tuning: each term is an integral. Beyond these they cancel too, and integrating the density is better."""


class _Unknown(Exception):
    pass


def expanded(formula: Expression, origin: Sequence[float]) -> Terms | None:
    """None for any other formula. A coefficient that is 0 but for rounding is taken as 0."""
    try:
        return _Expansion(origin).of(formula)
    except (_Unknown, OverflowError):
        return None


def _coefficient(value: Constant) -> Enclosure:
    return Enclosure(float(value), EPS * abs(float(value)))


class _Expansion:
    def __init__(self, origin: Sequence[float]) -> None:
        self.origin = {f"x{j + 1}": constant_of(number(at)) for j, at in enumerate(origin)}
        self.none = (0.0,) * len(origin)

    def _line(self, formula: Expression) -> tuple[Constant, float, tuple[float, ...]]:
        """A linear formula's value at the origin, the rounding in that, and its slopes."""
        if not is_linear(formula):
            raise _Unknown
        constant, terms = terms_of(formula)
        slopes = {term.name: weight for term, weight in terms.items()}
        addends = [constant, *(weight * self.origin[name] for name, weight in slopes.items())]
        value, rounding = sum(addends, Fraction(0)), 4 * EPS * sum(abs(float(each)) for each in addends)
        value = Fraction(0) if abs(float(value)) <= rounding else value
        rounding = EPS * abs(float(value)) if isinstance(value, Fraction) else rounding
        return value, rounding, tuple(float(slopes.get(name, 0)) for name in self.origin)

    def of(self, formula: Expression) -> Terms:
        operation, operands = formula.operation, formula.operands
        if is_linear(formula):
            value, rounding, slopes = self._line(formula)
            units = [tuple(float(i == j) for i in range(len(slopes))) for j in range(len(slopes))]
            terms = [((unit, self.none), _coefficient(slope)) for unit, slope in zip(units, slopes, strict=True)]
            return _gathered([((self.none, self.none), Enclosure(float(value), rounding)), *terms])
        u, v = operands[0], operands[-1]
        match operation:
            case "+" | "-" | "negate":
                others = [(shape, c if operation == "+" else -c) for shape, c in self.of(v).items()]
                return _gathered([*(self.of(u).items() if operation != "negate" else []), *others])
            case "*":
                return _product(self.of(u), self.of(v))
            case "/":
                return _product(self.of(u), self._power(self.of(v), -1.0))
            case "exp":
                value, rounding, slopes = self._line(u)
                return {(self.none, slopes): Enclosure(1.0, rounding, float(value))}
            case "expm1":
                return self.of(Expression("-", (Expression("exp", operands), number(1))))
            case "sqrt":
                return self._power(self.of(u), 0.5)
            case "^" if is_number(v):
                return self._power(self.of(u), v.value)
            case "^" if is_number(u) and u.value > 0:
                return self.of(Expression("exp", (apply("*", math.log(u.value), v),)))
        raise _Unknown

    def _power(self, base: Terms, exponent: float) -> Terms:
        if exponent % 1 == 0 and 0 <= exponent <= _HIGHEST_POWER:
            total = {(self.none, self.none): Enclosure(1.0)}
            for _ in range(int(exponent)):
                total = _product(total, base)
            return total
        if len(base) != 1:
            raise _Unknown
        (((powers, rates), c),) = base.items()
        if (c.value < 0 and exponent % 1) or (exponent < 0 and any(powers)):
            raise _Unknown
        sign = -1.0 if c.value < 0 and exponent % 2 else 1.0
        error = abs(exponent) * (c.relative_error + EPS * abs(c.log_value))
        shape = tuple(exponent * k + 0.0 for k in powers), tuple(exponent * r + 0.0 for r in rates)
        return {shape: Enclosure(sign, error, exponent * c.log_value)}


def _product(left: Terms, right: Terms) -> Terms:
    def added(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(a + b for a, b in zip(first, second, strict=True))

    pairs = [(one, other) for one in left.items() for other in right.items()]
    return _gathered([((added(k, m), added(r, s)), c * d) for ((k, r), c), ((m, s), d) in pairs])


def _gathered(terms: list[tuple[Shape, Enclosure]]) -> Terms:
    total: Terms = {}
    for shape, c in terms:
        total[shape] = total[shape] + c if shape in total else c
    if len(total) > _MOST_TERMS or not all(math.isfinite(c.value + c.log_scale) for c in total.values()):
        raise _Unknown
    return {shape: c for shape, c in total.items() if abs(c.value) > 2 * c.error}

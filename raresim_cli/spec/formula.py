"""Formulas from text to `Expression`, by precedence climbing. Nothing is handed to Python."""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, NoReturn

from raresim_cli.model.errors import ModelError
from raresim_cli.model.expression import COMPARISONS, LOGICAL, ROUNDINGS, Expression
from raresim_cli.spec import limits
from raresim_cli.spec.arithmetic import is_condition, literal, rounded, typed, value_of
from raresim_cli.spec.errors import suggestion
from raresim_cli.spec.scalars import canonical

__all__ = ["RESERVED", "has_steps", "is_condition", "names_in", "parse_formula", "substitute"]

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?(?:%|\s%(?=\s*(?:$|[),])))?)"
    r"|(?P<word>[^\W\d]\w*)|\*\*|[<>=!]=|\S",
    re.IGNORECASE,
)
_SPELLINGS = {"**": "^", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u2265": ">=", "\u2264": "<="}
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_OF_ONE = "abs sqrt exp log sin cos floor ceil round expm1 log1p normal_cdf normal_quantile"
_FUNCTIONS = dict.fromkeys(_OF_ONE.split(), "one, with a point for decimals") | {
    "mod": "two, as in mod(x, divisor)",
    "t_quantile": "two, as in t_quantile(p, df)",
    "min": "two or more",
    "max": "two or more",
}
"""Each with the arguments that it takes."""
RESERVED = frozenset({*_CONSTANTS, *_FUNCTIONS, *LOGICAL})
_INVERSES = {"-": "+", "/": "*"}
_RUN = 16
"""Tuning: operands joined from left to right, as on paper. Longer chains are halved, to keep the tree shallow."""
_OR, _AND, _NOT, _COMPARE, _ADD, _MULTIPLY, _SIGN, _POWER = range(1, 9)
_BINDING = {"or": _OR, "and": _AND, "+": _ADD, "-": _ADD, "*": _MULTIPLY, "/": _MULTIPLY, "^": _POWER}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARE)
_HINTS = {
    ",": "Write decimals with a point, and no thousands separators.",
    "=": "Write == to compare, and leave out any 'name =' in front.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...) for an absolute value.",
    ")": "Check the brackets.",
    "%": "Write a percentage as 5%, and a remainder as mod(x, divisor).",
}


def parse_formula(text: str, names: Iterable[str]) -> Expression:
    """The formula in these variables, with its constant parts worked out. Raises ModelError."""
    return _parse(text, tuple(names))


def names_in(text: str) -> set[str]:
    """The words that would be variables, whether or not the text is a formula."""
    return {token.text for token in _tokens(text[: limits.FORMULA_CHARACTERS]) if token.kind == "word"} - RESERVED


def has_steps(text: str) -> bool:
    return any(token.text in (*ROUNDINGS, "mod") for token in _tokens(text[: limits.FORMULA_CHARACTERS]))


def substitute(expression: Expression, replacements: dict[str, Expression]) -> Expression:
    if expression.operation == "name":
        return replacements.get(expression.name, expression)
    if not expression.operands:
        return expression
    return Expression(expression.operation, tuple(substitute(part, replacements) for part in expression.operands))


@lru_cache(maxsize=1024)
def _parse(text: str, names: tuple[str, ...]) -> Expression:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ModelError(f"The formula is longer than the limit of {limits.FORMULA_CHARACTERS:,} characters. Cut it.")
    parser = _Parser(text, names)
    tree = parser.expression(_OR, 0)
    parser.expect("")
    return tree.expression


class _Token(NamedTuple):
    text: str
    kind: str | None
    start: int


class _Tree(NamedTuple):
    expression: Expression
    depth: int = 0


@lru_cache(maxsize=256)
def _tokens(text: str) -> tuple[_Token, ...]:
    return tuple(
        _Token(canonical(m[0]) if m["word"] else _SPELLINGS.get(m[0], m[0].lower()), m.lastgroup, m.start())
        for m in _TOKEN.finditer(text)
    )


class _Parser:
    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        self.text, self.names = re.sub(r"\s", " ", text), names
        self.tokens = [_Token("", None, len(text)), *reversed(_tokens(text))]

    def fail(self, token: _Token, cause: str, remedy: str) -> NoReturn:
        first = max(0, token.start - 40)
        excerpt = "".join(c if c.isprintable() else "?" for c in self.text[first : token.start + 30])
        pointer = " " * (token.start - first) + "^"
        raise ModelError(f"{cause} at character {token.start + 1} of the formula. {remedy}\n  {excerpt}\n  {pointer}")

    def unexpected(self, token: _Token, remedy: str) -> NoReturn:
        found = repr(token.text[:30]) if token.text else "end"
        self.fail(token, f"Syntax error: unexpected {found}", _HINTS.get(token.text, remedy))

    def too_deep(self, token: _Token) -> NoReturn:
        self.fail(token, f"The nesting is deeper than the limit of {limits.FORMULA_DEPTH}", "Simplify it.")

    def accept(self, text: str) -> bool:
        return self.tokens[-1].text == text and bool(self.tokens.pop())

    def expect(self, text: str) -> None:
        if not self.accept(text):
            token = self.tokens[-1]
            unclosed = "A closing ) is missing. Inside [...] or {...}, put a formula with commas in quotes."
            self.unexpected(token, "An operator such as * is missing." if token.text else unclosed)

    def expression(self, least: int, depth: int) -> _Tree:
        """The longest expression whose operators bind at least as tightly as `least`."""
        if depth > limits.FORMULA_DEPTH:
            self.too_deep(self.tokens[-1])
        left = self.operand(depth + 1)
        while (binding := _BINDING.get(self.tokens[-1].text, 0)) >= least:
            signs, operands = [], [left]
            while _BINDING.get(self.tokens[-1].text) == binding:
                signs.append(self.tokens.pop())
                operands.append(self.expression(_SIGN if binding == _POWER else binding + 1, depth + 1))
            if binding == _COMPARE:  # a < b < c is a < b and b < c
                operands = [self.apply(sign, sign.text, *operands[j : j + 2]) for j, sign in enumerate(signs)]
                signs = [sign._replace(text="and") for sign in signs[1:]]
            left = self.chain(signs, operands)
        return left

    def chain(self, signs: list[_Token], operands: list[_Tree]) -> _Tree:
        """Operands with signs of one binding between them."""
        if len(operands) <= _RUN:
            left = operands[0]
            for sign, right in zip(signs, operands[1:], strict=True):
                left = self.apply(sign, sign.text, left, right)
            return left
        half = len(operands) // 2
        middle, later = signs[half - 1], signs[half:]
        if direct := _INVERSES.get(middle.text):  # a - b + c is a - (b - c)
            later = [sign._replace(text=middle.text if sign.text == direct else direct) for sign in later]
        left, right = self.chain(signs[: half - 1], operands[:half]), self.chain(later, operands[half:])
        return self.apply(middle, middle.text, left, right)

    def number(self, token: _Token) -> _Tree:
        digits = token.text.removesuffix("%").strip()
        value = float(digits)
        if math.isinf(value) or (value == 0 and re.match(r"[0._]*[1-9]", digits)):
            self.fail(token, "A number is outside the range of a double", "Rescale the problem.")
        exact = Fraction(digits.replace("_", "")) if value and len(digits) < 400 else typed(value)
        return _Tree(literal(exact if digits == token.text else exact / 100))

    def operand(self, depth: int) -> _Tree:
        token = self.tokens.pop()
        if token.kind == "number":
            return self.number(token)
        if token.text == "(":
            inner = self.expression(_OR, depth)
            self.expect(")")
            return inner
        if token.text in ("+", "-"):
            signed = self.expression(_SIGN, depth)
            return signed if token.text == "+" else self.apply(token, "negate", signed)
        if token.text == "not":
            return self.apply(token, "not", self.expression(_NOT, depth))
        if token.text in _FUNCTIONS:
            return self.call(token, depth)
        if token.text in self.names:
            return _Tree(Expression("name", name=token.text))
        if token.text in _CONSTANTS:
            return _Tree(Expression("number", value=_CONSTANTS[token.text]))
        if token.kind != "word" or token.text in LOGICAL:
            self.unexpected(token, "A number, a name or ( belongs here.")
        if self.tokens[-1].text == "(":
            remedy = suggestion(token.text, _FUNCTIONS)
        elif token.text == "n":
            remedy = "The number of steps is not known at this place."
        else:
            remedy = f"{suggestion(token.text, (*self.names, *_CONSTANTS))} Numbers get their names under `let`."
        self.fail(token, f"Unknown name '{token.text[:30]}'", remedy)

    def call(self, token: _Token, depth: int) -> _Tree:
        if not self.accept("("):
            self.fail(token, f"{token.text} has no brackets", f"Write {token.text}(...).")
        arguments = [self.expression(_OR, depth)]
        while self.accept(","):
            arguments.append(self.expression(_OR, depth))
        self.expect(")")
        wanted = _FUNCTIONS[token.text]
        least = 1 if wanted.startswith("one") else 2
        if len(arguments) < least or (len(arguments) > least and not wanted.endswith("or more")):
            self.fail(token, f"{token.text} has the wrong number of arguments", f"Give it {wanted}.")
        while len(arguments) > _RUN:  # the error of an operation takes work in the square of its operands
            runs = (arguments[start : start + _RUN] for start in range(0, len(arguments), _RUN))
            arguments = [self.apply(token, token.text, *run) if run[1:] else run[0] for run in runs]
        return self.apply(token, token.text, *arguments)

    def apply(self, token: _Token, operation: str, *trees: _Tree) -> _Tree:
        operands = tuple(tree.expression for tree in trees)
        result = Expression(operation, operands)
        if operation in LOGICAL and not all(map(is_condition, operands)):
            self.fail(token, f"'{operation}' is given a number", "Give it comparisons, such as x > 1.")
        if is_condition(result) or any(operand.operation != "number" for operand in operands):
            depth = 1 + max(tree.depth for tree in trees)
            # Chained comparisons repeat their middle, so the size can double at each level.
            if depth > limits.FORMULA_DEPTH or result.size > 2 * limits.FORMULA_CHARACTERS:
                self.too_deep(token)
            return _Tree(result, depth)
        return _Tree(self.worked_out(token, result))

    def worked_out(self, token: _Token, constant: Expression) -> Expression:
        try:
            value = value_of(constant, {})
        except ModelError:
            self.fail(token, "The value is undefined (NaN)", "Check the numbers there.")
        assert isinstance(value, Fraction | float)
        arguments = [operand.value for operand in constant.operands]
        if all(map(math.isfinite, arguments)):
            if math.isinf(rounded(value)):
                self.fail(token, "The value overflows or divides by zero", "Keep it below 1e308, or write inf.")
            if value == 0 and arguments[0] and constant.operation in ("^", "exp", "normal_cdf"):
                self.fail(token, "The value underflows to 0", "Keep it above 1e-308, or write 0.")
        return literal(value)

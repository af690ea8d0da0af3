"""Formulas from text to `Expression`, by precedence climbing. Nothing is handed to Python."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple, NoReturn

from raresim_cli.model.errors import ModelError
from raresim_cli.model.expression import COMPARISONS, LOGICAL, Expression
from raresim_cli.spec import limits
from raresim_cli.spec.errors import suggestion

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)|(?P<word>[a-z_]\w*)|\*\*|[<>=!]=|\S",
    re.IGNORECASE,
)
_SPELLINGS = {"**": "^", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u2265": ">=", "\u2264": "<="}
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_FUNCTIONS = ("abs", "sqrt", "exp", "log", "sin", "cos", "min", "max")
_OR, _AND, _NOT, _COMPARE, _ADD, _MULTIPLY, _SIGN, _POWER = range(1, 9)
_BINDING = {"or": _OR, "and": _AND, "+": _ADD, "-": _ADD, "*": _MULTIPLY, "/": _MULTIPLY, "^": _POWER}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARE)
_HINTS = {
    ",": "Write decimals with a point, and no thousands separators.",
    "=": "Write == to compare, and leave out any 'name =' in front.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...) for an absolute value.",
    ")": "Check the brackets.",
}


def parse_formula(text: str, names: Iterable[str]) -> Expression:
    """The formula in these variables, with its constant parts worked out. Raises ModelError."""
    return _parse(text, tuple(names))


def is_condition(expression: Expression) -> bool:
    return expression.operation in COMPARISONS + LOGICAL


def substitute(expression: Expression, replacements: dict[str, Expression]) -> Expression:
    if expression.operation == "name":
        return replacements.get(expression.name, expression)
    if not expression.operands:
        return expression
    return Expression(expression.operation, tuple(substitute(part, replacements) for part in expression.operands))


@lru_cache(maxsize=1024)
def _parse(text: str, names: tuple[str, ...]) -> Expression:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ModelError(f"The formula is longer than the limit of {limits.FORMULA_CHARACTERS} characters. Shorten it.")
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
    size: int = 1


class _Parser:
    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        self.text, self.names = re.sub(r"\s", " ", text), names
        found = [_Token(_SPELLINGS.get(m[0], m[0].lower()), m.lastgroup, m.start()) for m in _TOKEN.finditer(text)]
        self.tokens = [_Token("", None, len(text)), *reversed(found)]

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
        compared = None  # the middle of a chain such as a < b < c
        while (binding := _BINDING.get(self.tokens[-1].text, 0)) >= least:
            token = self.tokens.pop()
            right = self.expression(_SIGN if binding == _POWER else binding + 1, depth + 1)
            if binding == _COMPARE and compared:
                left = self.apply(token, "and", left, self.apply(token, token.text, compared, right))
            else:
                left = self.apply(token, token.text, left, right)
            compared = right if binding == _COMPARE else None
        return left

    def operand(self, depth: int) -> _Tree:
        token = self.tokens.pop()
        if token.kind == "number":
            value = float(token.text)
            if math.isinf(value) or (value == 0 and re.match(r"[0._]*[1-9]", token.text)):
                self.fail(token, "A number is outside the range of a double", "Rescale the problem.")
            return _Tree(Expression("number", value=value))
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
        choices = _FUNCTIONS if self.tokens[-1].text == "(" else (*self.names, *_CONSTANTS)
        self.fail(token, f"Unknown name '{token.text[:30]}'", suggestion(token.text, choices))

    def call(self, token: _Token, depth: int) -> _Tree:
        if not self.accept("("):
            self.fail(token, f"{token.text} has no brackets", f"Write {token.text}(...).")
        arguments = [self.expression(_OR, depth)]
        while self.accept(","):
            arguments.append(self.expression(_OR, depth))
        self.expect(")")
        several = token.text in ("min", "max")
        if several != (len(arguments) > 1):
            wanted = "two or more" if several else "one, with a point for decimals"
            self.fail(token, f"{token.text} has the wrong number of arguments", f"Give it {wanted}.")
        return self.apply(token, token.text, *arguments)

    def apply(self, token: _Token, operation: str, *trees: _Tree) -> _Tree:
        operands = tuple(tree.expression for tree in trees)
        result = Expression(operation, operands)
        if operation in LOGICAL and not all(map(is_condition, operands)):
            self.fail(token, f"'{operation}' is given a number", "Give it comparisons, such as x > 1.")
        if is_condition(result) or any(operand.operation != "number" for operand in operands):
            depth, size = 1 + max(tree.depth for tree in trees), 1 + sum(tree.size for tree in trees)
            # Chained comparisons repeat their middle, so the size can double at each level.
            if depth > limits.FORMULA_DEPTH or size > 2 * limits.FORMULA_CHARACTERS:
                self.too_deep(token)
            return _Tree(result, depth, size)
        value = float(result.evaluate({}))
        if math.isnan(value):
            self.fail(token, "The value is undefined (NaN)", "Check the numbers there.")
        if math.isinf(value) and all(math.isfinite(operand.value) for operand in operands):
            self.fail(token, "The value overflows or divides by zero", "Keep it below 1e308, or write inf.")
        return _Tree(Expression("number", value=value))

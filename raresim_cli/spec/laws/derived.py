"""The model of the `function` law."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.model.expression import Expression
from raresim_cli.model.laws.functions.function_law import function_law
from raresim_cli.model.laws.functions.sampled_function import Input
from raresim_cli.model.numerics.arrays import Array
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.arithmetic import literal, rounded, value_of
from raresim_cli.spec.errors import Fault, Under, shown
from raresim_cli.spec.fields import FORMULA, RAW, Scope, about, each, either, list_of
from raresim_cli.spec.laws.building import LAW, LawModel, build_law, check_size, one_draw


def read_formula(node: Any, names: list[str], scope: Scope) -> Expression:
    """A formula in these names, which may be a plain number."""
    if isinstance(node, bool) or not isinstance(node, str | int | float):
        raise Fault(f"Expected a formula, but found {shown(node)}. Write one such as {names[0]}^2.")
    return scope.formula(node, names) if isinstance(node, str) else literal(scope.scalar(node))


def _exact_values(formula: Expression, variables: Mapping[str, Array]) -> Array:
    value = value_of(formula, variables)
    return value if isinstance(value, np.ndarray) else np.array(rounded(value))


class Function(LawModel, type="function"):
    """A formula in independent random inputs, or a list of formulas for a vector."""

    given: Annotated[Any, RAW, WithJsonSchema({"type": "object", "additionalProperties": LAW})] = about(
        "Names, each with its law. A vector v has the coordinates v1, v2, ...", None
    )
    of: Annotated[Any, RAW, WithJsonSchema(LAW)] = about("Short for given: {x: LAW}.", None)
    formula: Annotated[Any, RAW, WithJsonSchema(either(FORMULA, list_of(FORMULA)))] = about(
        "It is a formula in the inputs, such as x^2, or a list of them."
    )

    def build(self, scope: Scope) -> Distribution:
        inputs = self._inputs(scope)
        names = [name for given in inputs for name in given.names]
        with Under("formula"):
            if isinstance(self.formula, list):
                formulas = each(lambda node: read_formula(node, names, scope), self.formula)
            else:
                formulas = [read_formula(self.formula, names, scope)]
            check_size(len(formulas))
        return function_law(formulas, inputs, _exact_values)

    def _inputs(self, scope: Scope) -> list[Input]:
        if (self.given is None) == (self.of is None):
            raise Fault("Give either `of`, a law that the formula calls x, or `given`, names with their laws.", "given")
        if self.of is not None:
            with Under("of"):
                return [_input("x", self.of, scope)]
        with Under("given"):
            if not isinstance(self.given, dict) or not self.given or "type" in self.given:
                raise Fault("Expected names, each with a law, as in {a: {type: normal}}. For one law, use `of`.")
            inputs: list[Input] = []
            for key, node in self.given.items():
                scope.check_name(name := str(key).lower())
                with Under(str(key)):
                    inputs.append(_input(name, node, scope))
                    if repeated := set(inputs[-1].names) & {name for other in inputs[:-1] for name in other.names}:
                        raise Fault(f"The name '{min(repeated)}' is given twice. Names ignore case. Rename one.")
            return inputs


def _input(name: str, node: Any, scope: Scope) -> Input:
    law = one_draw(build_law(node, scope), "an input of a function")
    return Input((name,) if law.dim == 1 else tuple(f"{name}{j + 1}" for j in range(law.dim)), law)

"""The model of the `conditional` law."""

import contextlib
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import WithJsonSchema

from raresim_cli.model.errors import ModelError
from raresim_cli.model.expression import Expression
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.processes.common_factors import per_path, per_step
from raresim_cli.model.processes.conditional.conditioning import Conditioning, Factors
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.arithmetic import bound
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.fields import RAW, Scope, about, one_of
from raresim_cli.spec.formula import names_in, parse_formula
from raresim_cli.spec.laws.building import LAW, LawModel, build_law, one_draw
from raresim_cli.spec.laws.template import Template
from raresim_cli.spec.scalars import canonical

_DRAWN_ONCE = {
    "compound": "count", "affine": "of", "clipped": "of", "sum": "terms", "independent": "components",
    "mixture": "components",
}  # fmt: skip
"""By type, the key whose laws are drawn at most once in a step."""
_LOCATION_AND_SCALE = {
    "normal": ({"mean": 0, "sd": 1}, "({mean}) + ({sd}) * {x}"),
    "laplace": ({"loc": 0, "scale": 1}, "({loc}) + ({scale}) * {x}"),
    "student_t": ({"loc": 0, "scale": 1}, "({loc}) + ({scale}) * {x}"),
    "uniform": ({"low": 0, "high": 1}, "({low}) + (({high}) - ({low})) * {x}"),
    "lognormal": ({"mu": 0, "sigma": 1}, "exp(({mu}) + ({sigma}) * {x})"),
}
"""By type, the parameters of the standard draw x, and the law as a formula in it."""
_FRESH = "restated_factor"


def _built(node: dict[str, Any] | None, scope: Scope) -> Law | None:
    with contextlib.suppress(Fault):
        return one_draw(build_law(node, scope), "drawn at every step") if node else None
    return None


def _texts_with(node: Any, names: set[str]) -> Iterator[str]:
    if isinstance(node, dict | list):
        for each in node.values() if isinstance(node, dict) else node:
            yield from _texts_with(each, names)
    elif isinstance(node, str) and not names.isdisjoint(names_in(node)):
        yield node


def _uses(node: Any, names: set[str]) -> bool:
    return any(_texts_with(node, names))


def _formulas(node: Any, names: set[str], scope: Scope) -> Iterator[Expression]:
    """Those that use the names, with the scope's numbers in place. Lists and the names of inner laws stay names."""
    values = {**scope.names, **scope.local}
    numbers = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
    for text in set(_texts_with(node, names)):
        with contextlib.suppress(ModelError):  # text that is no formula, such as the name of a file
            yield bound(parse_formula(text, sorted(names_in(text))), numbers)


class Conditional(LawModel, type="conditional"):
    """A law whose parameters are formulas in random factors."""

    given: Annotated[Any, RAW, WithJsonSchema({"type": "object", "additionalProperties": LAW})] = about(
        "The factors: names, each with its law. A vector v has the coordinates v1, v2, ..."
    )
    of: Annotated[Any, RAW, WithJsonSchema(LAW)] = about("A law whose parameters may use those names.")
    per: Annotated[str, *one_of("choice", "step", "path")] = about(
        "Whether the factors are drawn at every step, or once for all n steps."
    )

    def build(self, scope: Scope) -> Distribution:
        with Under("given"):
            factors = self._factors(scope)
        if self.per == "path":
            return self._as_written(factors, scope)
        # Where a restated law is at fault, the law as it is written names the place.
        names = set(factors.names)
        if law := _built(self._moved_inside(names), scope):
            return law
        if isinstance(written := self._as_written(factors, scope), TransformLaw):
            return written
        restated = (_built(node, scope) for node in (self._as_function(names), self._with_one_factor(names)))
        return next((law for law in restated if isinstance(law, TransformLaw)), written)

    def _as_written(self, factors: Factors, scope: Scope) -> Distribution:
        typical = {name: float(values[0]) for name, values in factors.named(factors.typical[None, :]).items()}
        with Under("of"):
            try:
                template = Template(self.of, scope, typical)
            except Fault as fault:
                place = ", ".join(f"{name} = {value:.6g}" for name, value in typical.items())
                raise Fault(f"With {place}: {fault}", *fault.key) from None
        formulas = list(_formulas(self.of, set(factors.names), scope))
        try:
            return (per_path if self.per == "path" else per_step)(Conditioning(factors, template, formulas))
        except ModelError as error:
            if error.key == "per":
                raise
            remedy = "The factors can take such values. Change the formula, or keep them away with a truncated law."
            raise Fault(f"{str(error).rstrip('.')}. {remedy}", "of", *filter(None, [error.key])) from None

    def _moved_inside(self, names: set[str]) -> dict[str, Any] | None:
        """The same law with the factors inside the one part that uses them, so that it keeps its own transform."""
        if not isinstance(self.of, dict) or (key := _DRAWN_ONCE.get(canonical(str(self.of.get("type"))))) is None:
            return None
        if [name for name, node in self.of.items() if _uses(node, names)] != [key]:
            return None

        def given(node: Any) -> Any:
            inside = {"type": "conditional", "given": self.given, "of": node, "per": "step"}
            return inside if _uses(node, names) else node

        if not isinstance(parts := self.of[key], list):
            return self.of | {key: given(parts)}
        is_one_draw = canonical(self.of["type"]) == "mixture" or sum(_uses(part, names) for part in parts) == 1
        return self.of | {key: list(map(given, parts))} if is_one_draw else None

    def _as_function(self, names: set[str]) -> dict[str, Any] | None:
        """A law whose factors only set its location and scale is a formula in them and one standard draw."""
        keys = dict(self.of) if isinstance(self.of, dict) else {}
        if (kind := canonical(str(keys.pop("type", "")))) not in _LOCATION_AND_SCALE:
            return None
        standard, formula = _LOCATION_AND_SCALE[kind]
        values = {key: keys.pop(key, default) for key, default in standard.items()}
        if _uses(keys, names) or (keys and kind != "student_t"):
            return None
        given = self.given | {_FRESH: "normal" if kind == "lognormal" else {"type": kind} | standard | keys}
        return {"type": "function", "given": given, "formula": formula.format(x=_FRESH, **values)}

    def _with_one_factor(self, names: set[str]) -> dict[str, Any] | None:
        """Factors that all act through one parameter are that one factor."""
        keys = [key for key, node in self.of.items() if _uses(node, names)] if isinstance(self.of, dict) else []
        if len(names) < 2 or len(keys) != 1 or not isinstance(formula := self.of[keys[0]], str):
            return None
        given = {_FRESH: {"type": "function", "given": self.given, "formula": formula}}
        return {"type": "conditional", "given": given, "of": self.of | {keys[0]: _FRESH}, "per": "step"}

    def _factors(self, scope: Scope) -> Factors:
        if not isinstance(self.given, dict) or not self.given or "type" in self.given:
            raise Fault("Expected names, each with a law, as in {z: {type: normal}}.")
        names: list[str] = []
        laws = []
        for key, node in self.given.items():
            with Under(str(key)):
                laws.append(law := one_draw(build_law(node, scope), "a factor"))
                stem = str(key).lower()
                for name in [stem] if law.dim == 1 else [f"{stem}{j + 1}" for j in range(law.dim)]:
                    scope.check_name(name)
                    if name in names:
                        raise Fault(f"The name '{name}' is given twice. Names ignore case. Rename one.")
                    names.append(name)
        return Factors(names, laws)

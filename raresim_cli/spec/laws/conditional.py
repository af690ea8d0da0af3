"""The model of the `conditional` law."""

import contextlib
from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.model.errors import ModelError
from raresim_cli.model.processes.common_factors import per_path, per_step
from raresim_cli.model.processes.conditional.conditioning import Conditioning, Factors
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.fields import RAW, Scope, about, one_of
from raresim_cli.spec.formula import names_in
from raresim_cli.spec.laws.building import LAW, LawModel, build_law, one_draw
from raresim_cli.spec.laws.template import Template
from raresim_cli.spec.scalars import canonical

_DRAWN_ONCE = {
    "compound": "count", "affine": "of", "clipped": "of", "sum": "terms", "independent": "components",
    "mixture": "components",
}  # fmt: skip
"""By type, the key whose laws are drawn at most once in a step."""


def _uses(node: Any, names: set[str]) -> bool:
    if isinstance(node, dict | list):
        return any(_uses(each, names) for each in (node.values() if isinstance(node, dict) else node))
    return isinstance(node, str) and not names.isdisjoint(names_in(node))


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
        if self.per == "step" and (node := self._moved_inside(set(factors.names))) is not None:
            with contextlib.suppress(Fault):  # the law as it is written names the place of a fault
                return one_draw(build_law(node, scope), "drawn at every step")
        typical = {name: float(values[0]) for name, values in factors.named(factors.typical[None, :]).items()}
        with Under("of"):
            try:
                template = Template(self.of, scope, typical)
            except Fault as fault:
                place = ", ".join(f"{name} = {value:.6g}" for name, value in typical.items())
                raise Fault(f"With {place}: {fault}", *fault.key) from None
        try:
            return (per_path if self.per == "path" else per_step)(Conditioning(factors, template))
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

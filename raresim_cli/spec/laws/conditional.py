"""The model of the `conditional` law."""

from typing import Annotated, Any

from pydantic import WithJsonSchema

from raresim_cli.model.errors import ModelError
from raresim_cli.model.processes.common_factors import per_path, per_step
from raresim_cli.model.processes.conditional.conditioning import Conditioning, Factors
from raresim_cli.model.processes.process import Distribution
from raresim_cli.spec.errors import Fault, Under
from raresim_cli.spec.fields import RAW, Scope, about, one_of
from raresim_cli.spec.laws.building import LAW, LawModel, build_law, one_draw
from raresim_cli.spec.laws.template import Template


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

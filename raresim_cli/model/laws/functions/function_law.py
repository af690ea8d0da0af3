"""The law of formulas in independent inputs: each rule makes the problem smaller, until it can be integrated.

In order: vectors are opened into scalars; a few discrete values are listed; terms with no input in common become a
linear combination; a part whose inputs occur nowhere else becomes an input itself; a mixture or a short table among the
inputs makes a mixture. What is left is one continuous input, or two under a smooth formula, or it is sampled.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expression import ROUNDINGS, Expression
from raresim_cli.model.formulas.algebra import (
    apply,
    has_branches,
    is_linear,
    is_number,
    number,
    parts_of,
    replaced,
    substituted,
    sum_of_terms,
    terms_of,
    variable,
)
from raresim_cli.model.laws.composites.linear import Linear, combine
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.discrete import Discrete, constant
from raresim_cli.model.laws.families.gaussian import Gaussian
from raresim_cli.model.laws.functions.combinations import Evaluator, listed_function, listing_of
from raresim_cli.model.laws.functions.continuous_inputs import of_one_input, of_two_inputs, rounded_law
from raresim_cli.model.laws.functions.integrated_function import MOST_INPUTS
from raresim_cli.model.laws.functions.sampled_function import (
    Formulas,
    Input,
    SampledFunction,
    defined_by,
    definition_of,
    names_in,
    undefined,
)
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.tabulated.clipping import joined
from raresim_cli.model.laws.tabulated.pieces import Piece
from raresim_cli.model.laws.transform import TransformLaw, have_transforms, with_transform
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.graphs import linked_groups

_FEW_COMBINATIONS = 2**14
"""Tuning: so many are listed at once, sooner than level by level."""
_MOST_COMPONENTS = 64
"""Tuning: of the mixture that discrete or mixed inputs make of a continuous law. Each has a table for every twist."""
_MOST_INTEGRALS = 256
"""Tuning: of all the continuous laws made for one function, about two seconds' work."""
_OVERLAP = 4.0
"""Tuning: components within this many spreads of each other, and this alike in spread, are one density."""


def function_law(formulas: Sequence[Expression], inputs: Sequence[Input], evaluate: Evaluator) -> Law:
    """Raises ModelError where a formula is undefined with positive probability."""
    return _Builder(evaluate).law(tuple(substituted(formula, {}) for formula in formulas), list(inputs))


class _Builder:
    def __init__(self, evaluate: Evaluator) -> None:
        self.evaluate, self._serials, self._integrals = evaluate, count(1), count(1)

    def law(self, formulas: Formulas, inputs: list[Input]) -> Law:
        checkpoint()
        formulas, inputs = self._opened(formulas, inputs)
        if any(is_number(formula) and not math.isfinite(formula.value) for formula in formulas):
            raise undefined("for some values of the inputs")
        if not inputs:
            return constant(np.array([formula.value for formula in formulas]))
        for rule in (
            self._few_listed,
            _chi_squared,
            self._separated,
            self._nested,
            self._listed,
            self._mixed,
            self._integrated,
        ):
            with contextlib.suppress(NumericalFailure):
                if (law := rule(formulas, inputs)) is not None:
                    return law
        sampled = SampledFunction(formulas, inputs)
        sampled.check_defined()
        with contextlib.suppress(NumericalFailure):
            return self._nested(formulas, inputs, _is_sum_or_rounding) or sampled
        return sampled

    def _fresh(self, label: str) -> str:
        """A name that no formula can hold, and that still says something in a message."""
        return f"{label} (part {next(self._serials)})"

    def _opened(self, formulas: Formulas, inputs: list[Input]) -> tuple[Formulas, list[Input]]:
        """Without unused inputs, and with those that are formulas in simpler ones replaced by these."""
        used = names_in(formulas)
        inputs = [each for each in inputs if used.intersection(each.names)]
        for each in inputs:
            if (found := self._definition(each)) is not None:
                values = dict(zip(each.names, found[0], strict=True))
                others = [other for other in inputs if other is not each]
                return self._opened(tuple(substituted(formula, values) for formula in formulas), others + found[1])
        return formulas, inputs

    def _definition(self, given: Input) -> tuple[list[Expression], list[Input]] | None:
        names, law = given
        if law.dim == 1 and law.support[0] == law.support[1]:
            return [number(law.support[0])], []
        if (function := definition_of(law)) is not None:
            inner = [Input(tuple(map(self._fresh, each.names)), each.law) for each in function.inputs]
            pairs = (zip(old.names, new.names, strict=True) for old, new in zip(function.inputs, inner, strict=True))
            renamed = {old: variable(new) for pair in pairs for old, new in pair}
            return [substituted(formula, renamed) for formula in function.formulas], inner
        if isinstance(law, Gaussian):
            parts, shift = [(Normal(0.0, 1.0), column[:, None]) for column in law.root.T], law.centre
        elif isinstance(law, Linear) and (law.dim > 1 or not (law.has_density or law.is_discrete)):
            parts, shift = list(law.parts), law.shift  # type: ignore[arg-type]
        else:
            return None
        inner = [Input(tuple(self._fresh(names[0]) for _ in range(part.dim)), part) for part, _ in parts]
        coordinates = [variable(name) for each in inner for name in each.names]
        rows = zip(np.hstack([matrix for _, matrix in parts]).tolist(), shift.tolist(), strict=True)
        return [apply("+", sum_of_terms(zip(coordinates, row, strict=True)), at) for row, at in rows], inner

    def _few_listed(self, formulas: Formulas, inputs: list[Input]) -> Law | None:
        combinations = 1.0
        for _, law in inputs:
            if isinstance(law, Discrete):
                combinations *= len(law.values)
            else:
                combinations *= np.ptp(law.support) / law.lattice.span + 1 if law.lattice else math.inf
        return self._listed(formulas, inputs) if combinations <= _FEW_COMBINATIONS else None

    def _listed(self, formulas: Formulas, inputs: list[Input]) -> Law | None:
        is_discrete = all(law.is_discrete for _, law in inputs)
        return defined_by(listed_function(formulas, inputs, self.evaluate), formulas, inputs) if is_discrete else None

    def _separated(self, formulas: Formulas, inputs: list[Input]) -> Law | None:
        """As a shift plus a linear map of the laws of groups of terms, where no two groups share an input."""
        constants, rows = zip(*map(terms_of, formulas), strict=True)
        terms = list(dict.fromkeys(term for row in rows for term in row))
        shift = np.array([float(each) for each in constants])
        if not terms:
            return constant(shift)
        uses = np.array([[not term.names.isdisjoint(names) for names, _ in inputs] for term in terms])
        parts = []
        for group in linked_groups(uses @ uses.T):
            own = [terms[k] for k in group]
            matrix = np.array([[float(row.get(term, 0)) for term in own] for row in rows])
            if len(own) > (active := matrix.any(axis=1)).sum():
                own = [sum_of_terms((term, row[term]) for term in own if term in row) for row in rows]
                own, matrix = [own[k] for k in np.flatnonzero(active)], np.eye(len(rows))[:, active]
            parts.append((tuple(own), matrix))
        is_whole = len(parts) == 1 and not shift.any() and np.array_equal(parts[0][1], np.eye(len(rows)))
        if is_whole and _coordinates_of(parts[0][0], inputs) is None:
            return None
        laws = [_coordinates_of(own, inputs) or self.law(own, inputs) for own, _ in parts]
        law = combine(laws, [matrix for _, matrix in parts], shift)
        if law.dim == 1 and all(isinstance(each, Normal) for each in laws):
            total = with_transform(law)
            return Normal(float(total.mean[0]), math.sqrt(total.hessian(np.zeros(1))[0, 0]))
        return law

    def _nested(
        self, formulas: Formulas, inputs: list[Input], pays: Callable[[Expression, list[Input]], bool] | None = None
    ) -> Law | None:
        """With a part whose inputs occur nowhere else as one input. That merges equal values, or hides a kink."""
        for part, own in _private_parts(formulas, inputs):
            others = [each for each in inputs if each not in own]
            is_discrete = all(law.is_discrete for _, law in own)
            if pays is not None:
                worthwhile = not is_discrete and pays(part, own)
            elif len(own) > 1:
                is_normal = is_linear(part) and all(isinstance(law, Normal) for _, law in own)
                worthwhile = is_discrete or is_normal or _chi_squared((part,), own) is not None
            else:
                worthwhile = bool(others) and (is_discrete or has_branches(part))
            if not worthwhile or (part in formulas and not pays):
                continue
            if pays is not None and part.operation in ROUNDINGS:
                law: Law = rounded_law(self.law(part.operands, own), part.operation)
            else:
                law = self.law((part,), own)
            if is_discrete and not isinstance(law, Discrete):
                table, cuts = listing_of(law) if law.has_density or len(own) > 1 else (None, None)
                if table is None or cuts:
                    continue
                law = table
            name = self._fresh(", ".join(sorted(part.names)))
            outer = tuple(replaced(formula, {part: variable(name)}) for formula in formulas)
            if pays is not None and isinstance(law, Linear):  # it must not be opened again
                return of_one_input(outer, name, with_transform(law)) if not others else None
            if not law.is_discrete and self._definition(Input((name,), law)) is not None:
                continue  # it would only be opened again
            return self.law(outer, [*others, Input((name,), law)])
        return None

    def _mixed(self, formulas: Formulas, inputs: list[Input]) -> Law | None:
        """Given each value of a discrete input, or each component of a mixed one."""
        choices = [_components(law) for _, law in inputs]
        if not 1 < math.prod(map(len, choices)) <= _MOST_COMPONENTS:
            return None
        j = next(j for j, choice in enumerate(choices) if len(choice) > 1)
        (names, whole), others = inputs[j], inputs[:j] + inputs[j + 1 :]
        laws = []
        for _, part in choices[j]:
            if isinstance(part, Discrete) and len(part.values) == 1:
                values = dict(zip(names, map(number, part.values[0].tolist()), strict=True))
                laws.append(self.law(tuple(substituted(formula, values) for formula in formulas), others))
            else:
                laws.append(self.law(formulas, [*others, Input(names, part)]))
        log_weights = [log_weight for log_weight, _ in choices[j]]
        if not have_transforms(*laws):
            return mixture(laws, np.array(log_weights))
        error = whole.cgf_error(np.zeros(whole.dim, complex)) if isinstance(whole, TransformLaw) else 0.0
        pairs = zip(log_weights, map(with_transform, laws), strict=True)
        return joined([Piece(log_weight, law).with_error(error) for log_weight, law in pairs])

    def _integrated(self, formulas: Formulas, inputs: list[Input]) -> Law | None:
        is_continuous = all(law.dim == 1 and isinstance(law, TransformLaw) and not law.atoms() for _, law in inputs)
        if not is_continuous or len(inputs) > MOST_INPUTS or next(self._integrals) > _MOST_INTEGRALS:
            return None
        given = [(names[0], with_transform(law)) for names, law in inputs]
        if len(inputs) == 1:
            return defined_by(of_one_input(formulas, *given[0]), formulas, inputs)
        SampledFunction(formulas, inputs).check_defined()
        return (
            None if any(map(has_branches, formulas)) else defined_by(of_two_inputs(formulas, given), formulas, inputs)
        )


def _chi_squared(formulas: Formulas, inputs: list[Input]) -> Law | None:
    """A sum of squares of centred normals, each with the same mean v, is a gamma law of rate 1 / (2 v)."""
    shift, terms = terms_of(formulas[0])
    normals = {names[0]: law for names, law in inputs if isinstance(law, Normal) and law.centre == 0}
    squares = {apply("^", variable(name), 2): float(law.sd) ** 2 for name, law in normals.items()}
    if len(formulas) > 1 or shift or not terms.keys() <= squares.keys():
        return None
    means = {float(weight) * squares[term] for term, weight in terms.items()}
    return Gamma(len(terms) / 2, 0.5 / min(means)) if len(means) == 1 and 0 < min(means) < math.inf else None


def _coordinates_of(formulas: Formulas, inputs: list[Input]) -> Law | None:
    """If the formulas only name coordinates of one input, the law of those."""
    wanted = [formula.name for formula in formulas]
    for names, law in inputs:
        if set(wanted) <= set(names):
            return combine([law], [np.eye(law.dim)[[names.index(name) for name in wanted]]])
    return None


def _is_sum_or_rounding(part: Expression, own: list[Input]) -> bool:
    """The last resorts: a sum whose density is recovered from its transform, and a rounding with no end of jumps."""
    return part.operation in ROUNDINGS or (len(own) > 1 and is_linear(part))


def _private_parts(formulas: Formulas, inputs: list[Input]) -> Iterator[tuple[Expression, list[Input]]]:
    """The parts outside which none of their inputs occurs, each with those inputs, the outermost first."""
    parts = [part for formula in formulas for part in parts_of(formula)]
    copies = Counter(parts)
    for part in dict.fromkeys(part for part in parts if part.operands):
        own = [each for each in inputs if not part.names.isdisjoint(each.names)]
        inside = Counter(parts_of(part))
        leaves = [variable(name) for each in own for name in each.names]
        if all(copies[leaf] == copies[part] * inside[leaf] for leaf in leaves):
            yield part, own


def _components(law: Law) -> Sequence[tuple[float, Law]]:
    if law.is_discrete:
        table, cuts = listing_of(law)
        if cuts or len(table.values) > _MOST_COMPONENTS:
            raise NumericalFailure("an input has too many values")
        return [(float(log), constant(row)) for log, row in zip(table.log_probabilities, table.values, strict=True)]
    components = law.components()
    return [(0.0, law)] if len(components) > 1 and _are_one_density([part for _, part in components]) else components


def _are_one_density(laws: list[Law]) -> bool:
    if not all(isinstance(law, Normal) and law.support[0] == -math.inf for law in laws):
        return False
    means, sds = np.array([(law.centre, law.sd) for law in laws if isinstance(law, Normal)], float).T
    return bool(max(np.ptp(means), sds.max()) <= _OVERLAP * sds.min())

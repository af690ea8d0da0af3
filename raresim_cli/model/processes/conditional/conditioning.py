"""Independent factors, and the law that holds once their values are given."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from raresim_cli.model.errors import ModelError, NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.landmarks import landmarks
from raresim_cli.model.laws.composites.linear import Linear
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.model.laws.families.family import Family
from raresim_cli.model.laws.families.gaussian import Gaussian
from raresim_cli.model.laws.families.law_rows import Rows
from raresim_cli.model.laws.law import Law
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import Array, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.processes.conditional.factor_parts import Atoms, Axis, atoms_of, parts_of, pilot_of
from raresim_cli.model.processes.process import Distribution, as_process

_POSSIBLE = 700.0
"""Derived: exp(-700) is about the least double. A parameter must be valid on all but so little probability."""
_ATOMS_DEPTH = 4096.0
"""Tuning: an endless lattice is listed this deep where all of it is asked for."""
_EXTREME = 1e30
"""Margin: a parameter this large or small is on its way to overflow, where one that changes sign is over 1e-20."""
_HALVINGS = 30
"""Tuning: of the way from a valid point to an invalid one. They bring an exponent within 1e-6 of its overflow."""
_ENTRIES_AT_ONCE = 2**18
"""Tuning: laws times terms. It bounds the memory."""
_FEWEST_PROBES, _MOST_PROBES, _PROBED_ENTRIES = 24, 256, 2**16
"""Tuning: the laws that are looked at if each is built alone; and if they are stacked, laws and laws times terms."""
BUILDING_COST = 2e4
"""Tuning: in normal draws, that of building one law from its spec."""


class Template(Protocol):
    """A law whose parameters use names."""

    example: Distribution

    def law(self, values: Mapping[str, float]) -> Distribution: ...

    def stack(self, values: Mapping[str, Array]) -> tuple[Family, Array, int] | None: ...


class Span(NamedTuple):
    """A range of an axis."""

    axis: Axis
    low: float
    high: float
    rims: list[tuple[float, float]]
    """Each end past which doubles cannot follow the factor, with the log of the mass beyond over the density there."""
    landmarks: Array
    """The coordinates at which the law's formulas change their course."""


class Cover(NamedTuple):
    """All of one factor's law but a mass of exp(log_left_out). `error` is that of its probabilities, relatively."""

    parts: list[tuple[float, Atoms | Span]]
    log_left_out: float
    error: float


class Factors:
    """Named values, which are a linear map of independent `laws`. A point is a row with the coordinates of those."""

    def __init__(self, names: Sequence[str], given: Sequence[Law]) -> None:
        self.names, self.laws = tuple(names), list[Law]()
        self._maps: list[tuple[slice, Array | None, Array]] = []
        self.own_names: dict[int, str] = {}
        """For the number of each law that is a named value by itself, that name."""
        named = 0
        for law in given:
            start = self.width
            if isinstance(law, Gaussian) and law.root.size:
                laws, matrix, shift = [Normal(0.0, 1.0)] * law.root.shape[1], law.root, law.centre
            elif isinstance(law, Linear) and law.dim > 1:
                laws, matrix, shift = [part for part, _ in law.parts], np.hstack([A for _, A in law.parts]), law.shift  # type: ignore[misc]
            else:
                laws, matrix, shift = [law], None, np.zeros(1)  # type: ignore[list-item]
            if matrix is None and law.dim == 1:
                self.own_names[len(self.laws)] = names[named]
            named += law.dim
            self.laws += laws
            self._maps.append((slice(start, self.width), matrix, shift))

    @property
    def width(self) -> int:
        return sum(law.dim for law in self.laws)

    def named(self, points: Array) -> dict[str, Array]:
        values = [points[:, cut] if A is None else points[:, cut] @ A.T + shift for cut, A, shift in self._maps]
        return dict(zip(self.names, np.hstack(values).T, strict=True))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.hstack([law.sample(rng, size) for law in self.laws])

    @cached_property
    def typical(self) -> Array:
        """A point that the factors can take, near their medians."""
        pilots = [pilot_of(law) for law in self.laws]
        return np.concatenate([pilot[np.argsort(pilot[:, 0])[len(pilot) // 2]] for pilot in pilots])

    def moved(self, index: int, values: Array) -> Array:
        """The typical point, with each of these values for one of the laws."""
        points, start = np.tile(self.typical, (len(values), 1)), sum(law.dim for law in self.laws[:index])
        points[:, start : start + self.laws[index].dim] = values.reshape(len(values), -1)
        return points


class Conditioning:
    def __init__(self, factors: Factors, template: Template, formulas: Sequence[Expression]) -> None:
        """`formulas` are those of the template's parameters."""
        self.factors, self.template, self.dim = factors, template, template.example.dim
        self._formulas = formulas
        stack = template.stack(factors.named(factors.typical[None, :]))
        self.terms = 0 if stack is None else stack[1].shape[1]
        """Of the sum of one closed-form family that the law is; 0 if it is none, so that each must be built alone."""

    def law(self, point: Array) -> Distribution:
        checkpoint()
        return self.template.law({name: float(at[0]) for name, at in self.factors.named(point[None, :]).items()})

    def batches(self, count: int) -> Iterator[slice]:
        step = max(1, _ENTRIES_AT_ONCE // max(self.terms, 1))
        return (slice(start, start + step) for start in range(0, count, step))

    def rows(self, points: Array) -> Rows:
        """For a law with `terms`, and one of the `batches` of points. Raises ModelError where it is invalid."""
        checkpoint()
        if (stack := self.template.stack(self.factors.named(points))) is not None:
            return Rows.of(*stack)
        if len(points) > 1:
            for half in np.array_split(points, 2):
                self.rows(half)
        self._last_valid(points[0])
        raise NumericalFailure("the law's parameters overflow at some values of the factors")

    def sample_sums(self, rng: np.random.Generator, points: Array, counts: Array) -> Array:
        """At each point, the sum of so many steps."""
        sums = np.empty((len(points), self.dim))
        if self.terms:
            for cut in self.batches(len(points)):
                sums[cut, 0] = self.rows(points[cut]).summed(counts[cut]).sample(rng)
            return sums
        distinct, which = np.unique(np.column_stack([points, counts]), axis=0, return_inverse=True)
        groups = np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(np.bincount(which.ravel()))[:-1])
        for (*point, count), group in zip(distinct, groups, strict=False):
            sums[group] = as_process(self.law(np.array(point))).sum_of(int(count)).sample(rng, len(group))
        return sums

    def _is_valid(self, points: Array) -> bool:
        if self.terms:
            named = (self.factors.named(points[cut]) for cut in self.batches(len(points)))
            return all(self.template.stack(values) is not None for values in named)
        with contextlib.suppress(ModelError):
            return all(self.law(point) for point in points)
        return False

    @cached_property
    def _parts(self) -> list[list[tuple[float, Law | Axis]]]:
        return [parts_of(law) for law in self.factors.laws]

    def covers(self, depth: float) -> list[Cover]:
        """For each law, all but exp(-depth) of it, or less where the parameters overflow. Raises NumericalFailure."""
        return [self._cover(index, tuple(parts), depth) for index, parts in enumerate(self._parts)]

    @lru_cache(maxsize=256)  # noqa: B019  (the rows of a sweep ask again, and it pickles without this)
    def _cover(self, index: int, parts: tuple[tuple[float, Law | Axis], ...], depth: float) -> Cover:
        covered: list[tuple[float, Atoms | Span]] = []
        left_out = [-math.inf]
        for log_weight, part in parts:
            if isinstance(part, Axis):
                ends, rims = [], []
                for rungs, beyond in part.ladders.values():
                    ends.append(float(rungs[last := self._last_rung(index, part, rungs, beyond > -depth)]))
                    if last < len(rungs) - 1:
                        left_out.append(log_weight + beyond[last])
                    else:
                        rims.append((ends[-1], float(beyond[last] - part.at(rungs[last:])[1].log_scale[0])))
                covered.append((log_weight, Span(part, ends[0], ends[1], rims, self._landmarks(index, part))))
            else:
                covered.append((log_weight, atoms := atoms_of(part, depth if depth < math.inf else _ATOMS_DEPTH)))
                left_out.append(log_weight + atoms.log_left_out)
        law = self.factors.laws[index]
        error = law.cgf_error(np.zeros(law.dim, complex)) if isinstance(law, TransformLaw) else 0.0
        return Cover(covered, float(np.logaddexp.reduce(left_out)), error)

    def _landmarks(self, index: int, axis: Axis) -> Array:
        if index not in self.factors.own_names:
            return np.zeros(0)
        lower, centre, upper = axis.at(np.array([-1.0, 0.0, 1.0]))[0].tolist()
        ends = _spread([axis], _POSSIBLE, 2)[:, 0]
        return axis.coordinate(landmarks(self._formulas, self.factors.own_names[index], ends, centre, upper - lower))

    def _last_rung(self, index: int, axis: Axis, rungs: Array, are_shallow: Array) -> int:
        """The first that is deep enough, or else the last at which the law is valid."""
        valid, tried = 1, max(1, min(int(are_shallow.sum()), len(rungs) - 1))
        invalid = tried + 1
        while valid + 1 < invalid:
            if self._is_valid(self.factors.moved(index, axis.at(rungs[tried, None])[0])):
                valid = tried
            else:
                invalid = tried
            tried = (valid + invalid) // 2
        return valid

    @cached_property
    def probes(self) -> Array:
        """Points in the bulk and far out. Raises ModelError if the law is invalid at one, unless by overflow."""
        count = max(_FEWEST_PROBES, min(_MOST_PROBES, _PROBED_ENTRIES // self.terms) if self.terms else 0)
        draws = self.factors.sample(np.random.Generator(np.random.SFC64(1)), count)
        if not self._is_valid(draws):
            for point in draws:
                self.law(point)
        remote = self._remote_points(count // 2)
        if not self._is_valid(remote):
            remote = np.array([point if self._is_valid(point[None]) else self._last_valid(point) for point in remote])
        return np.unique(np.vstack([draws, remote]), axis=0)

    def _remote_points(self, count: int) -> Array:
        """Along each factor and at its landmarks, and for a few factors in the corners too."""
        laws, points, ends = self.factors.laws, [self.factors.typical[None, :]], []
        for index, law in enumerate(laws):
            try:
                parts = [part for _, part in parts_of(law)]
            except NumericalFailure:
                continue
            values = _spread(parts, _POSSIBLE, max(2, count // len(laws)))
            marked = [part.at(self._landmarks(index, part))[0][:, None] for part in parts if isinstance(part, Axis)]
            points.append(self.factors.moved(index, np.vstack([values, *marked])))
            ends.append((index, _spread(parts, _POSSIBLE / len(laws), 2)))
        if 1 < len(ends) == len(laws) and 2 ** len(laws) <= count:
            points.append(np.array([np.hstack(each) for each in itertools.product(*(values for _, values in ends))]))
        return np.vstack(points)

    @quiet
    def _last_valid(self, point: Array) -> Array:
        """On the way from the typical point to an invalid one. Raises ModelError unless a parameter overflows there."""
        valid, invalid = self.factors.typical, point
        for _ in range(_HALVINGS):
            ratio = invalid / valid
            is_lopsided = ((np.abs(ratio) > 4) & (valid != 0)) | ((ratio > 0) & (ratio < 1 / 4))
            middle = np.where(is_lopsided, invalid / np.sqrt(np.abs(ratio)), valid / 2 + invalid / 2)
            valid, invalid = (middle, invalid) if self._is_valid(middle[None, :]) else (valid, middle)
        sizes = np.abs(self._numbers(valid))
        if not ((sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME))).any():
            self.law(point)
        return valid

    def _numbers(self, point: Array) -> Array:
        """Those that show how large or small the law's parameters are."""
        if self.terms:
            rows = self.rows(point[None, :])
            own = (value for name, value in rows.family.parameters.items() if name != "logit")
            return np.concatenate([np.ravel(value) for value in (rows.weights, *own)])
        step = as_process(self.law(point)).step
        return np.append(pilot_of(step), step.mean if isinstance(step, TransformLaw) else [])

    @cached_property
    def probed_rows(self) -> Rows:
        return self.rows(self.probes)

    @cached_property
    def probed_steps(self) -> list[Law]:
        return [as_process(self.law(point)).step for point in self.probes]


def _spread(parts: Sequence[Law | Axis], depth: float, count: int) -> Array:
    """About `count` values of each part, from one end to the other, shape (values, dim)."""
    found = []
    for part in parts:
        if isinstance(part, Axis):
            low, high = (rungs[max(int((beyond > -depth).sum()) - 1, 0)] for rungs, beyond in part.ladders.values())
            found.append(part.at(np.linspace(low, high, count))[0][:, None])
        else:
            values = atoms_of(part, depth).values
            found.append(values[np.unique(np.linspace(0, len(values) - 1, count).astype(int))])
    values = np.vstack(found)
    return values[np.argsort(values[:, 0])[[0, -1]]] if count == 2 else values

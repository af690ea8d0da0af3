"""Smooth formulas in one or two continuous inputs, whose transform is integrated over the inputs."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.expression import Expression
from raresim_cli.model.formulas.algebra import is_number, parts_of, range_on
from raresim_cli.model.formulas.segments import ladder
from raresim_cli.model.laws.families.discrete import constant
from raresim_cli.model.laws.functions.change_of_variable import LOG_ROUNDING
from raresim_cli.model.laws.functions.growth import twist_limit_from
from raresim_cli.model.laws.functions.many_twists import MOST_ERROR, cumulants_under
from raresim_cli.model.laws.functions.mesh_of_inputs import Axis, Mesh, Panels, Weighted, resolved, spread_along
from raresim_cli.model.laws.functions.sampled_function import Formulas, along, values_of
from raresim_cli.model.laws.functions.twisted_nodes import CellSampler, ModulusBound
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import CHUNK, EPS, TINY, Array, in_chunks, quiet
from raresim_cli.model.numerics.exponential_sum import EXPONENTIAL_SUM_ERROR, exponential_sum
from raresim_cli.model.numerics.lobatto import ORDER, SHARES, TO_COEFFICIENTS
from raresim_cli.model.numerics.logs import log1p_of_sum

MOST_INPUTS = 2
"""Tuning: a third input would take 400 times the nodes."""
_TWISTS_AT_ONCE = 128
"""Tuning: working memory against Python calls."""
_SHARED = 8.0
"""Derived: a table serves twists this near, over its radius. What it left out then grows by exp(8), to 1e-17."""
_COARSE_PANELS = 8
"""Derived: on each, z y then changes by at most 2, and 20 nodes interpolate its exponential to 1e-24."""
_MOST_PAIRS = 1e7
"""Tuning: of nodes and frequencies in one direct sum, about half a second."""
_LIGHTEST = 1e-22
"""Margin: a million nodes with less weight than this add up to less than rounding."""
_LOG_FAINT = 40.0
"""Margin: every node that a table leaves out lies deeper than this, in logarithms, and none so deep shows in a sum."""
_LOG_MATTERS, _LOG_POSSIBLE = 50.0, 700.0
"""Tuning: the depths down to which any spike is looked for, and a pole, an overflow or a spike above all else."""
_SPIKE, _SPIKE_ROUNDS = 4.0, 14
"""Tuning: a part of a formula whose bound is this many times its size at the nodes may hide a spike; the halvings."""
_ZOOMS, _ZOOM_POINTS = 12, 17
"""Derived: each zoom narrows a maximum's place 8 times, so 12 of them bring its value to rounding."""
_SAME_VALUE = 1e-9
"""Margin: over the rounding by which two values of a formula differ, as a share of its size."""
_FINE_SHARE = 0.1
"""Margin: the `resolution` as a share of the standard deviation, for details that the nodes do not show."""
_BEYOND = "the law's transform cannot be integrated at this twist"


class _Table:
    """One twist of the law."""

    def __init__(self, weighted: Weighted) -> None:
        self.weighted, self.log_mass = weighted, weighted.log_mass
        self.mean, self.covariance = weighted.mean, weighted.covariance
        self.error = sum(float(errors.sum()) for errors in weighted.errors) + weighted.lost + weighted.rounding

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        return _nodes(self.weighted)

    @cached_property
    def coarse_nodes(self) -> tuple[Array, Array]:
        """For a scalar, a few on panels in y, which integrate exp(z y) as well while |z| radius <= `_SHARED`."""
        points, weights = self.nodes
        if points.shape[1] > 1 or len(weights) <= 4 * _COARSE_PANELS * ORDER:
            return points, weights
        first, width = points.min(), np.ptp(points) / _COARSE_PANELS
        places = (points[:, 0] - first) / width
        panels = np.minimum(places.astype(int), _COARSE_PANELS - 1)
        terms = legvander(2 * (places - panels) - 1, ORDER - 1).T * weights
        moments = np.array([np.bincount(panels, term, _COARSE_PANELS) for term in terms])
        coarse = first + width * (np.arange(_COARSE_PANELS)[:, None] + SHARES)
        return coarse.reshape(-1, 1), (TO_COEFFICIENTS @ moments).T.ravel()

    @cached_property
    def radius(self) -> Array:
        return np.abs(self.nodes[0]).max(axis=0)

    @cached_property
    def sampler(self) -> CellSampler:
        return CellSampler(self.weighted)

    @quiet
    def log_transform(self, z: Array) -> Array:
        """log E exp(z . Y), for rows z that are imaginary, or small beside 1 / radius."""
        near = np.abs(z) @ self.radius <= 1
        found = np.empty(len(z), z.dtype)
        if near.any():
            points, weights = self.coarse_nodes
            found[near] = log1p_of_sum(
                in_chunks(lambda rows: np.expm1(rows @ points.T) @ weights, z[near], len(weights))
            )
        far = np.flatnonzero(~near)
        # A scalar's fast sum takes all frequencies at once. A vector's direct sum pays for its highest one.
        bands = np.ceil(np.log2(np.abs(z[far]) @ self.radius) / 2) * (z.shape[1] > 1)
        for band in np.unique(bands)[::-1]:
            found[far[bands == band]] = self._log_characteristic(z[far[bands == band]].imag)
        return found + z @ self.mean

    def _log_characteristic(self, t: Array) -> Array:
        """About the mean."""
        finer = self.weighted.for_frequencies(np.abs(t).max(axis=0))
        points, weights = self.nodes if finer is self.weighted else _nodes(finer)
        if t.shape[1] == 1:
            sums = exponential_sum(points[:, 0], weights, t[:, 0])
        elif len(t) * len(weights) <= _MOST_PAIRS:
            sums = in_chunks(lambda rows: np.exp(1j * (rows @ points.T)) @ weights, t, len(weights))
        else:
            raise NumericalFailure("the law's transform would take too many nodes of its inputs")
        return np.log(sums + TINY) + 1j * (t @ (finer.mean - self.mean))

    def nearby(self, steps: Array) -> Array:
        """The log mass, the mean and the covariance, in a row for each further twist of a few / radius."""
        (points, weights), dim = self.coarse_nodes, len(self.mean)
        powers = np.column_stack([np.ones(len(points)), points, _squares(points)]) * weights[:, None]
        # As changes to the table's own moments, which also hold the nodes that are too light to keep.
        sums = in_chunks(lambda rows: np.expm1(rows @ points.T) @ powers, steps, len(weights))
        sums += np.concatenate([[1.0], np.zeros(dim), self.covariance.ravel()])
        moves, squares = np.hsplit(sums[:, 1:] / sums[:, :1], [dim])
        log_masses = self.log_mass + steps @ self.mean + np.log(sums[:, 0])
        return np.column_stack([log_masses, self.mean + moves, squares - _squares(moves)])


def _squares(rows: Array) -> Array:
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)


def _nodes(weighted: Weighted) -> tuple[Array, Array]:
    """The deviations from the mean that matter, and their weights."""
    kept = weighted.weights > _LIGHTEST
    return weighted.deviations[kept], weighted.weights[kept]


class _Integral:
    """The formulas over their inputs, which all twists of a law share."""

    def __init__(self, formulas: Formulas, axes: Sequence[Axis], panels: Sequence[Panels] | None = None) -> None:
        self.formulas, self.axes = formulas, axes
        self.mesh = Mesh(formulas, axes, panels or [Panels(axis.edges[:-1], np.diff(axis.edges)) for axis in axes])
        self.depths = self.mesh.joint([logs.max() - logs for logs in self.mesh.axis_logs])
        self._last_inside = b"", np.empty(0)

    @quiet
    def without_spikes(self) -> "_Integral":
        """With panels so short that interval arithmetic leaves no room for a pole or a spike between their nodes."""
        found = self
        for _ in range(_SPIKE_ROUNDS):
            counts = [np.ones(len(each.starts), int) for each in found.mesh.panels]
            for names, suspect in found._suspects():
                for j, axis in enumerate(self.axes):
                    others = tuple(k for k in range(len(self.axes)) if k != j)
                    counts[j][suspect.any(axis=others) & (axis.name in names)] = 2
            if all((each == 1).all() for each in counts):
                return found
            found = _Integral(
                self.formulas, self.axes, [p.divided(n) for p, n in zip(found.mesh.panels, counts, strict=True)]
            )
        raise NumericalFailure("the formula may have a pole or a narrow spike")

    def _suspects(self) -> Iterator[tuple[frozenset[str], Array]]:
        mesh, inner = self.mesh, tuple(range(1, 2 * len(self.axes), 2))
        shape = tuple(len(each.starts) for each in mesh.panels)

        def over_boxes(values: Array, reduction: np.ufunc) -> Array:
            return reduction.reduce(values.reshape([size for count in shape for size in (count, ORDER)]), inner)

        depths = over_boxes(self.depths, np.minimum)
        if (self.depths[mesh.overflows] < _LOG_POSSIBLE).any():
            raise NumericalFailure("the formula overflows")
        nodes = {axis.name: mesh.spread(mesh.x[j], j) for j, axis in enumerate(self.axes)}
        corners = [[mesh.spread(x[side::ORDER], j) for side in (0, ORDER - 1)] for j, x in enumerate(mesh.x)]
        ends = {
            axis.name: tuple(np.broadcast_to(end, shape).ravel() for end in pair)
            for axis, pair in zip(self.axes, corners, strict=True)
        }
        for part in {part for formula in self.formulas for part in parts_of(formula) if _may_hide(part)}:
            bounds = range_on(part, ends)  # type: ignore[arg-type]
            most = np.maximum(np.abs(bounds.low), np.abs(bounds.high)).reshape(shape)
            values = values_of([part], nodes)[..., 0]
            seen = over_boxes(np.abs(values), np.maximum)
            largest = np.fmax.reduce(seen, None)
            is_hidden = ~np.isfinite(most) | (most > _SPIKE * np.where(depths < _LOG_MATTERS, seen, largest))
            # Finer nodes could lose a spike that one node met by luck, and two steps between the same nodes may cancel.
            values = np.where(self.depths < (_LOG_MATTERS if len(shape) > 1 else _LOG_POSSIBLE), values, np.nan)
            for axis in range(len(self.axes)):
                is_hidden |= over_boxes(np.abs(np.diff(values, axis=axis, append=np.nan)), np.fmax) > largest / 2
            yield part.names, is_hidden & (depths < _LOG_POSSIBLE)

    @cached_property
    def remoteness(self) -> Array:
        shares = []
        for logs in self.mesh.axis_logs:
            depths = logs.max() - logs
            shares.append(depths / np.where(np.arange(len(logs)) < logs.argmax(), depths[0], depths[-1]))
        return self.mesh.joint(shares, np.maximum)

    @lru_cache(maxsize=8)  # noqa: B019  (one bounded cache for all laws, which then pickle without it)
    def table(self, theta: tuple[float, ...]) -> _Table | None:
        """Depends on theta alone, never on earlier calls."""
        weighted = resolved(self.mesh, np.array(theta)) if all(map(math.isfinite, theta)) else None
        table = weighted and _Table(weighted)
        return table if table and table.error <= MOST_ERROR + 2 * table.weighted.rounding else None

    @lru_cache(maxsize=4096)  # noqa: B019
    def _cumulants_at(self, theta: tuple[float, ...]) -> Array | float:
        table = self.table(theta)
        return np.concatenate([[table.log_mass], table.mean, table.covariance.ravel()]) if table else math.inf

    def cumulants(self, thetas: Array) -> Array:
        """A row for each twist: the log mass, the mean and the covariance; inf outside the domain."""
        if len(self.axes) == 1 and len(thetas):
            return self._all_at_once(thetas)
        found = np.empty((len(thetas), 1 + thetas.shape[1] * (1 + thetas.shape[1])))
        left = np.argsort(np.abs(thetas).sum(axis=1), kind="stable")
        while len(left):
            first, left = left[0], left[1:]
            found[first] = self._cumulants_at(theta := tuple(thetas[first].tolist()))
            if len(left) and (table := self.table(theta) if found[first, 0] < math.inf else None):
                is_near = self.serves(table, thetas[left] - theta, _SHARED)
                if is_near.any():
                    found[left[is_near]] = table.nearby(thetas[left[is_near]] - theta)
                left = left[~is_near]
        return found

    @quiet
    def serves(self, table: _Table, steps: Array, rise: float) -> Array:
        """Whether each further twist moves the table's log weights by at most `rise`, and lifts none that it lacks."""
        found = np.abs(steps) @ table.radius <= rise
        if (moved := found & steps.any(axis=1)).any():
            depths = table.weighted.top - self.mesh.logs - self.mesh.values @ table.weighted.theta
            room, deviations = (
                depths[depths > _LOG_FAINT] - _LOG_FAINT,
                self.mesh.values[depths > _LOG_FAINT] - table.mean,
            )
            found[moved] = in_chunks(
                lambda rows: (rows @ deviations.T - room).max(axis=1, initial=0.0) <= rise, steps[moved], len(room) + 1
            )
        return found

    def _all_at_once(self, thetas: Array) -> Array:
        """A search asks next for the means under those of its twists that were inside the domain, so they are kept."""
        packed, found = self._last_inside
        if packed != thetas.tobytes():
            found = in_chunks(lambda rows: cumulants_under(self.mesh, rows), thetas, CHUNK / _TWISTS_AT_ONCE)
            inside = found[:, 0] < np.inf
            self._last_inside = thetas[inside].tobytes(), found[inside]
        return found

    @lru_cache(maxsize=64)  # noqa: B019
    def modulus(self, theta: tuple[float, ...], direction: tuple[float, ...]) -> ModulusBound | None:
        table = self.table(theta)
        return ModulusBound(table.weighted, np.array(direction)) if table else None

    @lru_cache(maxsize=256)  # noqa: B019
    @quiet
    def extent(self, direction: tuple[float, ...]) -> float:
        """The largest value on a grid, refined, unless it lies at the rim or a spike may lie between the points."""
        formula = along(self.formulas, np.array(direction))
        bound = float(range_on(formula, {axis.name: (axis.low, axis.high) for axis in self.axes}).high[0])
        if is_number(formula) or any(map(_may_hide, parts_of(formula))):
            return bound
        grids = [
            # Tuning: every eighth rung, out to where a fifth power still does not overflow.
            np.unique(np.append(x, ladder(axis.low, axis.high, axis.centre, axis.scale)[::8].clip(-1e60, 1e60)))
            for axis, x in zip(self.axes, self.mesh.x, strict=True)
        ]
        values = self._on_grid(formula, grids)
        best, inner = float(values.max()), float(values[(slice(ORDER // 4, -ORDER // 4),) * len(grids)].max())
        slack = _SAME_VALUE * (
            abs(best) + float(np.ptp(self._on_grid(formula, [x[::ORDER] for x in self.mesh.x]).clip(-1, 1)))
        )
        if not best - inner <= slack:
            return bound
        for _ in range(_ZOOMS):
            place = map(int, np.unravel_index(values.argmax(), values.shape))
            near = [(x[max(k - 1, 0)], x[min(k + 1, len(x) - 1)]) for x, k in zip(grids, place, strict=True)]
            grids = [np.linspace(*ends, _ZOOM_POINTS) for ends in near]
            best = max(best, float((values := self._on_grid(formula, grids)).max()))
        # With two inputs a ridge can lead the zoom astray, so only the bound is certain.
        return bound if len(grids) > 1 or bound <= best + slack else best + 1e-12 * abs(best)

    def _on_grid(self, formula: Expression, grids: list[Array]) -> Array:
        names = {axis.name: spread_along(grids[j], j, len(grids)) for j, axis in enumerate(self.axes)}
        return np.nan_to_num(values_of([formula], names)[..., 0], nan=-np.inf, posinf=np.inf, neginf=-np.inf)


def _may_hide(part: Expression) -> bool:
    if part.operation == "^":
        return not (is_number(part.operands[1]) and part.operands[1].value > 0)
    is_steep = part.operation in ("exp", "expm1", "log", "log1p", "normal_cdf")
    return is_steep or (part.operation == "/" and not is_number(part.operands[1]))


def integrated_function(formulas: Formulas, axes: Sequence[Axis], log_mass: float, error: float) -> TransformLaw:
    """Raises NumericalFailure unless the nodes find the inputs' `log_mass`, and the first two moments."""
    integral = _Integral(formulas, axes).without_spikes()
    own = integral.table((0.0,) * len(formulas))
    missing = abs(own.log_mass - log_mass) if own else math.inf
    if own is None or missing > MOST_ERROR + LOG_ROUNDING * abs(log_mass) or not np.diag(own.covariance).any():
        raise NumericalFailure("the formula is too rough, or its tails too heavy, to be integrated over its inputs")
    return IntegratedFunction(integral, np.eye(len(formulas)), np.zeros(len(formulas)), error + missing)


class IntegratedFunction(TransformLaw):
    """matrix @ formulas, after a `twist` of the formulas. `error` is that of the inputs' densities."""

    def __init__(self, integral: _Integral, matrix: Array, twist: Array, error: float) -> None:
        self._integral, self.matrix, self.twist, self.error = integral, matrix, twist, error
        self.dim, inputs = len(matrix), len(integral.axes)
        # Tuning: as timed, in cgfs of a gamma law.
        self.cost = self.lone_cost = 400.0 * 8 ** (inputs - 1)
        self.draw_cost = 8.0 * inputs  # Tuning: as timed, in normal draws

    def _inner(self, theta: Array) -> tuple[float, ...]:
        return tuple((self.twist + theta @ self.matrix + 0.0).tolist())

    def _table(self, theta: Array) -> _Table:
        if (table := self._integral.table(self._inner(theta))) is None:
            raise NumericalFailure(_BEYOND)
        return table

    @cached_property
    def _own(self) -> _Table:
        return self._table(np.zeros(self.dim))

    def __getstate__(self) -> dict:
        return {key: value for key, value in self.__dict__.items() if key != "_own"}

    @lru_cache(maxsize=8)  # noqa: B019  (solvers ask for the three in turn)
    @quiet
    def _cumulants(self, packed: bytes) -> tuple[Array, Array, Array]:
        thetas, size = np.frombuffer(packed).reshape(-1, self.dim), len(self.twist)
        inner, found = thetas @ self.matrix, np.full((len(thetas), 1 + size * (1 + size)), np.inf)
        # A vector's twists are too many to ask each one's limit. Its table then shows the mass at a horizon.
        low, high = self.domain if self.dim == 1 else (-math.inf, math.inf)
        inside = (np.isfinite(thetas) & (thetas >= low) & (thetas <= high)).all(axis=1)
        # A slight twist hardly shows the formula's narrow features, so panels refined for it would miss its moments.
        near = inside & self._integral.serves(self._own, inner, 1.0)
        found[inside & ~near] = self._integral.cumulants(self.twist + inner[inside & ~near] + 0.0)
        if near.any():
            found[near] = self._own.nearby(inner[near])
        cgfs, means = found[:, 0] - self._own.log_mass, found[:, 1 : 1 + size] @ self.matrix.T
        covariances = self.matrix @ found[:, 1 + size :].reshape(-1, size, size) @ self.matrix.T
        outside = found[:, 0] == np.inf
        means[outside], covariances[outside] = np.copysign(np.inf, thetas[outside]), np.inf
        if near.any():
            cgfs[near] = self._own.log_transform(inner[near])
        return cgfs, means, covariances

    def _each(self, order: int, theta: Array) -> Array:
        found = self._cumulants(np.asarray(theta, float).tobytes())[order]
        return found.reshape(theta.shape[:-1] + (self.dim,) * order).copy()

    def _lines(self, z: Array) -> Iterator[tuple[Array, float, Array]]:
        """Each real part inside the domain, its cgf, and which rows have it."""
        for theta in z.real[:1] if (z.real == z.real[:1]).all() else np.unique(z.real, axis=0):
            if math.isfinite(cgf := float(self._each(0, theta))):
                yield theta, cgf, (z.real == theta).all(axis=1)

    def cgf(self, z: Array) -> Array:
        if not np.iscomplexobj(z):
            return self._each(0, z)
        rows = z.reshape(-1, self.dim)
        found = np.full(len(rows), np.inf, complex)
        for theta, cgf, chosen in self._lines(rows):
            found[chosen] = cgf + self._table(theta).log_transform(1j * rows[chosen].imag @ self.matrix)
        return found.reshape(z.shape[:-1])

    def gradient(self, theta: Array) -> Array:
        return self._each(1, theta)

    def hessian(self, theta: Array) -> Array:
        return self._each(2, theta)

    def envelope(self, z: Array) -> Array:
        rows = z.reshape(-1, self.dim)
        found = np.full(len(rows), np.inf)
        for theta, cgf, chosen in self._lines(rows):
            t = rows[chosen].imag @ self.matrix
            sizes = np.abs(t).max(axis=1)
            directions, which = np.unique(
                (t / np.maximum(sizes, TINY)[:, None]).round(12),  # Margin: over rounding
                axis=0,
                return_inverse=True,
            )
            bounds = np.ones(len(t))
            for index, direction in enumerate(directions.tolist()):
                if any(direction) and (bound := self._integral.modulus(self._inner(theta), tuple(direction))):
                    bounds[which.ravel() == index] = bound(sizes[which.ravel() == index])
            found[chosen] = cgf + np.log(bounds)
        return found.reshape(z.shape[:-1])

    def cgf_error(self, z: Array) -> float:
        if (table := self._integral.table(self._inner(z.real))) is None:
            return math.inf
        sizes = np.abs(z @ self.matrix) @ (np.abs(table.mean) + np.sqrt(np.diag(table.covariance)))
        fast = EXPONENTIAL_SUM_ERROR * bool(z.imag.any())
        inputs = table.weighted.input_rounding + self._own.weighted.input_rounding
        return self.error + table.error + self._own.error + inputs + fast + 4 * EPS * float(sizes)

    @lru_cache(maxsize=256)  # noqa: B019
    def _twist_limit(self, direction: tuple[float, ...]) -> float:
        integral, inner = self._integral, np.array(direction) @ self.matrix
        values = integral.mesh.values - self._own.mean
        depths = np.where(integral.mesh.overflows, np.nan, integral.depths - values @ self.twist)
        return twist_limit_from(depths, values @ inner, integral.remoteness)

    def twist_limit(self, direction: Array) -> float:
        return self._twist_limit(tuple(direction.tolist())) if self.extent(direction) == math.inf else math.inf

    def extent(self, direction: Array) -> float:
        return self._integral.extent(tuple((direction @ self.matrix).tolist()))

    def resolution(self, theta: Array) -> float:
        return _FINE_SHARE * math.sqrt(np.diag(self.hessian(theta)).min())

    def twisted(self, theta: Array) -> TransformLaw:
        self._table(theta)
        return IntegratedFunction(self._integral, self.matrix, np.array(self._inner(theta)), self.error)

    def absorb(self, matrix: Array, shift: Array) -> TransformLaw | None:
        mapped = [along(self._integral.formulas, row) for row in matrix @ self.matrix]
        if all(map(is_number, mapped)):
            return constant(shift + [formula.value for formula in mapped])
        return None if shift.any() else IntegratedFunction(self._integral, matrix @ self.matrix, self.twist, self.error)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.dot(self._own.sampler.sample(rng, size), self.matrix.T)

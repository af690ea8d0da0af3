"""A law on finitely many values."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from raresim_cli.model.errors import ModelError
from raresim_cli.model.laws.families.family import SAME_VALUE
from raresim_cli.model.laws.parameters import checked_probabilities
from raresim_cli.model.laws.transform import TransformLaw
from raresim_cli.model.numerics.arrays import EPS, Array, in_chunks, inf_for_nan, piecewise, quiet
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.convolution import convolution_power, merged
from raresim_cli.model.numerics.decimals import product
from raresim_cli.model.numerics.draws import choose, multinomial
from raresim_cli.model.numerics.exponential_sum import EXPONENTIAL_SUM_ERROR, exponential_sum
from raresim_cli.model.numerics.lattice import Lattice, lattice_through, least_gap
from raresim_cli.model.numerics.logs import log1p, log1p_of_sum, log_shares, log_total, shares

_FEW_VALUES = 48
"""Tuning: with more values, a fast sum along a line beats a sum at each point."""
_LONG_TABLE = 2048
"""Tuning: with more values, one twist's work outweighs a Python call, and is worth remembering."""
_MOST_SHARED_ERROR = 1e-9
"""Tuning: a convolution gives every value the worst error. Above this, the transform's weighted error is kept."""
_LATTICE_WORK, _SCATTERED_WORK = 3e4, 1e6
"""Tuning: the largest exact convolutions. Off a lattice the transform is a poor substitute, so more work pays."""
_SPARSE = 100
"""Tuning: with more lattice points than this to a value, a table counts as scattered."""
_RUN_COST, _COUNT_COST = 12.0, 8.0
"""Tuning: the cost of a point of a fast sum, and that of drawing how often one value occurs."""
_MOMENTS = 18
"""Derived: 1 / 19! < EPS / 20, for a series used where |t| radius <= 1."""


class _Twisted(NamedTuple):
    """A scalar table under one twist."""

    cgf: float
    mean: float
    variance: float
    weights: Array


class Discrete(TransformLaw):
    """`values`, shape (m, dim), are distinct and in order, and their `log_probabilities` are finite."""

    draw_cost = 2.0
    errors: Array | None = None
    """The relative error of each probability, if they were computed. From 1 up, it leaves only an upper bound."""

    def __init__(self, values: Array, probabilities: Array | None = None) -> None:
        values = np.asarray(values, float)
        if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
            raise ModelError("values must be a list of finite numbers, or of vectors of one length", "values")
        weights = np.ones(len(values))
        if probabilities is not None:
            if np.shape(probabilities) != (len(values),):
                message = (
                    f"there are {len(values)} values but {np.size(probabilities)} probabilities; give one for each"
                )
                raise ModelError(message, "probabilities")
            weights = checked_probabilities(probabilities, "probabilities", "probabilities")
        self._fill(*merged(values.reshape(len(values), -1)[weights > 0], np.log(weights[weights > 0])))

    @staticmethod
    def from_logs(values: Array, log_weights: Array, errors: Array | None = None) -> "Discrete":
        """From distinct values in order, and logs of weights in proportion to their probabilities."""
        law = object.__new__(Discrete)
        law._fill(values, log_weights)
        law.errors = errors
        return law

    def error_of(self, chosen: Array) -> float:
        """The relative error in the total probability of the chosen rows, beyond rounding."""
        return 0.0 if self.errors is None else float(shares(self.log_probabilities[chosen]) @ self.errors[chosen])

    def _fill(self, values: Array, log_weights: Array) -> None:
        self.values, self.log_probabilities = values, log_shares(log_weights)
        self.dim, self._probabilities = values.shape[1], np.exp(self.log_probabilities)
        self._centre = self._probabilities @ values
        self._centred = values - self._centre
        self._radius = np.abs(self._centred).max(axis=0)
        self._many = self.dim == 1 and len(values) > _FEW_VALUES
        self._long = self.dim == 1 and len(values) > _LONG_TABLE
        self.cost, self.lone_cost = _RUN_COST if self._many else float(len(values)), float(len(values))

    @lru_cache(maxsize=4)  # noqa: B019  (solvers ask for the cgf and its derivatives in turn)
    @quiet
    def _under(self, theta: float) -> _Twisted:
        """Measured from the likeliest value, so that rounding in the mean cannot swamp a tiny variance."""
        values, logs = self.values[:, 0], self.log_probabilities
        exponents = theta * self._centred[:, 0]
        top = int(np.argmax(logs + exponents))
        apart = values - values[top]
        weights = np.exp(logs - logs[top] + theta * apart)
        weights[top] = 0.0
        others = weights.sum()
        weights[top] = 1.0
        weights /= 1 + others
        if abs(theta) * self._radius[0] <= 1:
            cgf = theta * self._centre[0] + np.log1p((np.expm1(exponents) * self._probabilities).sum())
        else:
            cgf = logs[top] + theta * values[top] + np.log1p(others)
        apart -= (move := weights @ apart)
        return _Twisted(cgf, values[top] + move, (weights * apart) @ apart, weights)

    def _cumulant(self, order: int, theta: Array) -> Array:
        """The cgf of a long table, or a derivative, in the shape of theta."""
        found = np.empty(theta.size)
        for index, each in enumerate(theta.ravel().tolist()):
            checkpoint()
            found[index] = self._under(each)[order]
        return found.reshape(theta.shape)

    @quiet
    def cgf(self, z: Array) -> Array:
        if self._long and z.dtype.kind != "c":
            return inf_for_nan(self._cumulant(0, z)[..., 0])
        if self._many and z.dtype.kind == "c" and z.size:
            rows = z.reshape(-1)
            thetas = rows.real[:1] if (rows.real == rows.real[0]).all() else np.unique(rows.real)
            if self._long or 2 * len(thetas) < len(rows):
                result = np.full(len(rows), np.nan, complex)
                for theta in thetas:
                    line = rows.real == theta
                    result[line] = self._along_line(np.array([theta]), rows.imag[line])
                return result.reshape(z.shape[:-1])
        return inf_for_nan(in_chunks(self._direct, z, len(self.values)))

    def _is_near(self, z: Array) -> Array:
        return np.abs(z.real) @ self._radius <= 1

    def _direct(self, z: Array) -> Array:
        return piecewise(
            self._is_near(z),
            lambda: z @ self._centre + log1p_of_sum((np.expm1(z @ self._centred.T) * self._probabilities).sum(axis=1)),
            lambda: log_total(self.log_probabilities + z @ self.values.T),
        )

    def _along_line(self, theta: Array, t: Array) -> Array:
        """The cgf at theta + i t. Low frequencies take the series in the moments, which has relative accuracy."""
        weights = self._weights(theta)
        centre = weights @ self.values[:, 0]
        points, radius = self.values[:, 0] - centre, 2 * self._radius[0]
        low = np.abs(t) * radius <= 1
        result = np.empty(len(t), complex)
        if low.any():
            series, term, scaled = [0.0], weights, points / radius
            for order in range(1, _MOMENTS + 1):
                term = term * scaled
                series.append(term.sum() / math.factorial(order))
            result[low] = log1p(np.polyval(series[::-1], 1j * radius * t[low]))
        if not low.all():
            result[~low] = log1p_of_sum(exponential_sum(points, weights, t[~low]) - 1)
        return result + 1j * t * centre + self.cgf(theta)

    def _weights(self, theta: Array) -> Array:
        if self._long and theta.shape == (1,):
            return self._under(float(theta[0])).weights
        return shares(self.log_probabilities + theta @ self._centred.T)

    @quiet
    def gradient(self, theta: Array) -> Array:
        if self._long:
            return self._cumulant(1, theta)
        return in_chunks(lambda rows: self._weights(rows) @ self.values, theta, len(self.values))

    @quiet
    def hessian(self, theta: Array) -> Array:
        def covariance(rows: Array) -> Array:
            weights = self._weights(rows)
            # From the likeliest value, so that rounding in the mean cannot swamp a tiny variance.
            apart = self.values - self.values[weights.argmax(axis=1), None]
            apart -= weights[:, None] @ apart
            return (apart * weights[..., None]).swapaxes(1, 2) @ apart

        if self._long:
            return self._cumulant(2, theta)[..., None]
        return in_chunks(covariance, theta, self.values.size)

    def envelope(self, z: Array) -> Array:
        theta = z.real.reshape(-1, self.dim)
        if len(theta) > 1 and (theta == theta[0]).all():
            return np.full(z.shape[:-1], self.cgf(theta[0]))
        return self.cgf(z.real)

    @quiet
    def cgf_error(self, z: Array) -> float:
        """Four roundings of each term's exponent, weighted by its share; then the fast sum's error and the rows'."""
        weights = self._weights(z.real)
        if self._is_near(z):
            size = np.abs(z) @ (
                np.abs(self._centre) + (weights * (2 - self.log_probabilities / 4)) @ np.abs(self._centred)
            )
        else:
            entropy = -(weights + self._probabilities) @ self.log_probabilities
            size = weights @ np.abs(self.values) @ np.abs(z) + entropy + (1 - weights.max())
        # The fast sum is not used at low frequencies; the factor leaves room for nodes well beyond z.
        fast = EXPONENTIAL_SUM_ERROR * min(1.0, 16 * abs(z.imag[0]) * self._radius[0]) ** 2 if self._many else 0.0
        return float(4 * EPS * size + fast + (0.0 if self.errors is None else weights @ self.errors))

    def twist_limit(self, direction: Array) -> float:
        return math.inf

    def extent(self, direction: Array) -> float:
        return float(product(self.values[[0, -1]] if self.dim == 1 else self.values, direction).max())

    def resolution(self, theta: Array) -> float:
        return float(self._gaps.min())

    @cached_property
    def _gaps(self) -> Array:
        return np.array([least_gap(column) for column in self.values.T])

    def twisted(self, theta: Array) -> TransformLaw:
        return Discrete.from_logs(self.values, self.log_probabilities + self._centred @ theta, self.errors)

    def absorb(self, matrix: Array, shift: Array) -> "Discrete":
        if shift.any():
            mapped = product(np.column_stack([self.values, np.ones(len(self.values))]), np.vstack([matrix.T, shift]))
        else:
            mapped = product(self.values, matrix.T) + 0.0  # which turns -0 into 0
        return _merged_table(mapped, self.log_probabilities, self.errors)

    def closed_sum(self, n: int) -> TransformLaw | None:
        if self.errors is None:
            return self._convolved(n)
        if (worst := float(self.errors.max())) > _MOST_SHARED_ERROR or (total := self._convolved(n)) is None:
            return None
        total.errors = np.full(len(total.values), n * worst)
        return total

    def _convolved(self, n: int) -> "Discrete | None":
        if len(self.values) == 1:
            return constant(product(np.array([[float(n)]]), self.values))
        if (lattice := self.lattice) is None:
            work = _SCATTERED_WORK if self.dim == 1 else _SCATTERED_WORK / 4
            table = convolution_power((self.values, self.log_probabilities), n, work)
            return Discrete.from_logs(*table) if table else None
        positions = np.rint((self.values - lattice.offset) / lattice.span)
        width = float(np.ptp(positions))
        work = _LATTICE_WORK if width < _SPARSE * len(positions) else _SCATTERED_WORK
        table = convolution_power((positions, self.log_probabilities), n, work, width)
        if table is None:
            return None
        total = Discrete.from_logs(lattice.summed(n).points(table[0]), table[1])
        total.__dict__["lattice"] = lattice.summed(n)
        return total

    @cached_property
    def _guide(self) -> tuple[Array, Array]:
        """The distribution function, and for each of many equal cells of (0, 1) the first value that it can give."""
        cumulative = np.cumsum(self._probabilities)
        cumulative /= cumulative[-1]
        # With about 8 cells to a value few draws need a search; 2^22 cells take 32 MB.
        cells = 2 ** min(max(10, len(cumulative).bit_length() + 3), 22)
        return cumulative, np.searchsorted(cumulative, np.arange(cells) / cells, side="right")

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        (cumulative, guide), share = self._guide, rng.random(size)
        index = guide.take((share * len(guide)).astype(np.intp))
        short = np.flatnonzero(cumulative.take(index) <= share)
        index[short] = np.searchsorted(cumulative, share[short], side="right")
        return self.values.take(index, axis=0)

    def sums_cost(self, count: float) -> float:
        return min(super().sums_cost(count), _COUNT_COST * len(self.values))

    def sample_sums(self, rng: np.random.Generator, counts: Array) -> Array:
        if self.draw_cost * counts.sum(dtype=float) <= _COUNT_COST * len(self.values) * len(counts):
            return super().sample_sums(rng, counts)
        chances, values = self._probabilities, self.values
        # Tuning: chunks of 8 times the usual size trade memory for fewer calls.
        return in_chunks(lambda rows: multinomial(rng, rows[:, 0], chances) @ values, counts[:, None], len(values) / 8)

    def sample_twisted(self, rng: np.random.Generator, thetas: Array) -> Array:
        if self._many and len(np.unique(thetas)) * 20 < len(thetas):  # twisting a table costs about 20 draws from it
            return super().sample_twisted(rng, thetas)
        return in_chunks(lambda rows: self.values[choose(rng, self._weights(rows))], thetas, len(self.values))

    @property
    def has_density(self) -> bool:
        return True

    def log_density(self, x: Array) -> Array:
        return np.full(x.shape[:-1], -np.inf)

    def log_mass(self, x: Array) -> Array:
        size = np.abs(self.values).max(axis=0)
        # The floor keeps values / slack finite.
        slack = np.maximum(np.minimum(SAME_VALUE * size, self._gaps / 4), 1e-150)
        if self.dim == 1:
            index = np.minimum(np.searchsorted(self.values[:, 0], x[..., 0] - slack[0]), len(self.values) - 1)
        else:
            from scipy.spatial import KDTree

            index = KDTree(self.values / slack).query(x / slack, p=np.inf)[1]
        return np.where((np.abs(self.values[index] - x) <= slack).all(axis=-1), self.log_probabilities[index], -np.inf)

    def atoms(self) -> tuple[float, TransformLaw]:
        return 0.0, self

    @cached_property
    def lattice(self) -> Lattice | None:
        found = lattice_through(self.values[:, 0]) if self.dim == 1 else None
        return found if found and (np.diff(self.values[:, 0]) > found.span / 2).all() else None

    @property
    def analytic_shift(self) -> Array | None:
        return self.values[0] if len(self.values) == 1 else None


def _merged_table(values: Array, log_weights: Array, errors: Array | None) -> Discrete:
    distinct, logs = merged(values, log_weights)
    if errors is not None:
        errors = np.exp(merged(values, log_weights + np.log(errors + EPS))[1] - logs)
    return Discrete.from_logs(distinct, logs, errors)


def pooled_tables(tables: Sequence[tuple[float, Discrete]]) -> Discrete:
    """The mixture of tables with these log weights, as one table."""
    values = np.vstack([table.values for _, table in tables])
    logs = np.concatenate([log_weight + table.log_probabilities for log_weight, table in tables])
    if all(table.errors is None for _, table in tables):
        return _merged_table(values, logs, None)
    errors = [np.zeros(len(table.values)) if table.errors is None else table.errors for _, table in tables]
    return _merged_table(values, logs, np.concatenate(errors))


def constant(value: Array) -> Discrete:
    return Discrete.from_logs(np.asarray(value, float).reshape(1, -1), np.zeros(1))

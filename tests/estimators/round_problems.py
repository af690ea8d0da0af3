"""Problems made of small round numbers, each with a plain simulation that shares no code with the package.

All the numbers are exact in binary, so the simulation decides every tie rightly.
"""

import operator
import random

import numpy as np

from tests.truth import EXPONENTIAL

PATHS = 100_000
_BOUNDS = {"at_least": operator.ge, "above": operator.gt, "at_most": operator.le, "below": operator.lt}
RELATIONS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt}
_LEVELS = [-2, -1, -0.5, 0, 0, 0.5, 1, 1, 1.5, 2, 3, 4]
_FORMULAS = {
    1: ["x1", "x1 * x1", "abs(x1)", "abs(x1 - 1)", "x1**3", "exp(x1)", "x1 * (x1 - 1)", "max(x1, 1)", "cos(x1)"],
    2: ["x1 + x2", "x1 - x2", "x1 * x2", "x1**2 + x2**2", "max(x1, x2)", "min(x1, x2)", "abs(x1 - x2)", "x1 - x2**2"],
}
_FUNCTIONS = {"abs": np.abs, "exp": np.exp, "cos": np.cos, "max": np.maximum, "min": np.minimum, "sqrt": np.sqrt}


def _chain(rng, shape):
    state, steps = np.zeros(shape[0], int), np.empty(shape)
    for k in range(shape[1]):
        steps[:, k] = state = (rng.random(shape[0]) < np.where(state, 0.5, 0.25)).astype(int)
    return steps


_INDEPENDENT = [
    ({"type": "normal"}, lambda rng, shape: rng.standard_normal(shape)),
    ({"type": "normal", "mean": 1, "sd": 2}, lambda rng, shape: rng.normal(1, 2, shape)),
    (EXPONENTIAL, lambda rng, shape: rng.exponential(1, shape)),
    ({"type": "chi_squared", "df": 1}, lambda rng, shape: rng.chisquare(1, shape)),
    ({"type": "laplace"}, lambda rng, shape: rng.laplace(0, 1, shape)),
    ({"type": "uniform", "low": 0, "high": 1}, lambda rng, shape: rng.random(shape)),
    ({"type": "uniform", "low": -1, "high": 1}, lambda rng, shape: rng.uniform(-1, 1, shape)),
    ({"type": "inverse_gaussian", "mean": 1, "shape": 1}, lambda rng, shape: rng.wald(1, 1, shape)),
    ({"type": "bernoulli", "p": 0.5}, lambda rng, shape: rng.integers(0, 2, shape)),
    ({"type": "bernoulli", "p": 1}, lambda rng, shape: np.ones(shape)),
    ({"type": "poisson", "mean": 1}, lambda rng, shape: rng.poisson(1, shape)),
    ({"type": "negative_binomial", "r": 1, "p": 0.5}, lambda rng, shape: rng.geometric(0.5, shape) - 1),
    ({"type": "discrete", "values": [-1, 1]}, lambda rng, shape: rng.choice([-1, 1], shape)),
    ({"type": "discrete", "values": [-1, 0, 2]}, lambda rng, shape: rng.choice([-1, 0, 2], shape)),
    ({"type": "clipped", "of": {"type": "normal"}, "low": 0}, lambda rng, shape: rng.normal(size=shape).clip(0)),
    ({"type": "clipped", "of": EXPONENTIAL, "high": 1}, lambda rng, shape: rng.exponential(1, shape).clip(0, 1)),
    ({"type": "truncated", "of": {"type": "normal"}, "low": 0}, lambda rng, shape: np.abs(rng.normal(size=shape))),
    (
        {"type": "compound", "count": {"type": "poisson", "mean": 1}, "severity": EXPONENTIAL},
        lambda rng, shape: rng.gamma(rng.poisson(1, shape)),
    ),
    (
        {"type": "mixture", "components": [1, {"type": "normal"}]},
        lambda rng, shape: np.where(rng.random(shape) < 0.5, 1, rng.normal(size=shape)),
    ),
    ({"type": "affine", "of": EXPONENTIAL, "scale": -1, "shift": 1}, lambda rng, shape: 1 - rng.exponential(1, shape)),
]
_DEPENDENT = [
    ({"type": "markov", "transition": [[0.75, 0.25], [0.5, 0.5]], "initial": [1, 0], "increments": [0, 1]}, _chain),
    (
        {"type": "mixture", "per": "path", "components": [0, {"type": "normal", "mean": 1}]},
        lambda rng, shape: (rng.random((shape[0], 1)) < 0.5) * rng.normal(1, 1, shape),
    ),
]


class RoundProblem:
    """`spec` is the question, and `payoffs` holds, by quantity, the simulated values whose mean answers it."""

    def __init__(self, seed):
        self.draw, rng = random.Random(seed), np.random.default_rng(seed)
        command, dim = self.draw.choice(
            [("tail", 1), ("tail", 1), ("tail", 2), ("tail", 2), ("overshoot", 1), ("overshoot", 2), ("boundary", 1)]
        )
        n, statistic = self.draw.choice([1, 1, 2, 4, 8]), self.draw.choice(["mean", "sum"])
        laws = [self.draw.choice(_INDEPENDENT + _DEPENDENT) for _ in range(dim)]
        law = laws[0][0] if dim == 1 else {"type": "independent", "components": [spec for spec, _ in laws]}
        self.walks = np.stack([sample(rng, (PATHS, n)).cumsum(axis=1) for _, sample in laws], axis=-1, dtype=float)
        self.walks /= n if statistic == "mean" else 1
        if dim == 2 and self.draw.random() < 0.3:
            matrix = self.draw.choice([[[1, 0], [1, 1]], [[1, 1], [1, -1]], [[1, 0], [1, 0]], [[1, 0], [-1, 0]]])
            law, self.walks = {"type": "affine", "of": law, "matrix": matrix}, self.walks @ np.transpose(matrix)
        question, self.payoffs = getattr(self, f"_{command}")(self.walks[:, -1])
        self.spec = {"command": command, "distribution": law, "n": n, "statistic": statistic, "seed": seed} | question

    def _level(self):
        return self.draw.choice(_LEVELS)

    def _tail(self, ends):
        events, hits = zip(*(self._event(ends) for _ in range(self.draw.choice([1, 1, 2]))), strict=True)
        event = events[0] if len(events) == 1 else {"any_of": list(events)}
        return {"event": event}, {"probability": np.any(hits, axis=0)}

    def _event(self, ends):
        dim, kind = ends.shape[1], self.draw.choice(["bounds", "formula", "formula", "other"])
        if kind == "formula":
            formula, sign, level = self.draw.choice(_FORMULAS[dim]), self.draw.choice(list(RELATIONS)), self._level()
            values = eval(formula, _FUNCTIONS | {f"x{j + 1}": ends[:, j] for j in range(dim)})
            return {"where": f"{formula} {sign} {level}"}, RELATIONS[sign](values, level)
        if kind == "other" and dim == 1:
            low, width = self._level(), self.draw.choice([0, 0.5, 1, 2])
            return {"at_least": low, "at_most": low + width}, (ends[:, 0] >= low) & (ends[:, 0] <= low + width)
        key, levels = self.draw.choice(list(_BOUNDS)), [self._level() for _ in range(dim)]
        if kind == "bounds":
            return {key: levels if dim > 1 else levels[0]}, _BOUNDS[key](ends, levels).all(axis=1)
        x, y = (ends - levels).T
        if self.draw.random() < 0.5:
            return {"paraboloid": {"vertex": levels, "curvature": [1]}}, x >= y * y
        return {"cone": {"vertex": levels, "generators": [[1, 0], [1, 1]]}}, (y >= 0) & (x >= y)

    def _overshoot(self, ends):
        levels, power = [self._level() for _ in ends.T], self.draw.choice([1, 1, 2])
        excess = (ends - levels).clip(0).prod(axis=1)
        question = {"threshold": levels if len(levels) > 1 else levels[0], "power": power}
        return question, {"probability": excess > 0, "overshoot": excess**power}

    def _boundary(self, _):
        walks = self.walks[..., 0]
        k = np.arange(1, walks.shape[1] + 1)
        boundary, crossed = {}, np.zeros(PATHS, bool)
        for side in self.draw.choice([["upper"], ["lower"], ["upper", "lower"]]):
            shape = self.draw.choice(["0", "t", "-t", "k", "-k", "k / 2", "abs(t - 0.5)", "sqrt(k)"])
            sign, start = (1 if side == "upper" else -1), self.draw.choice([0, 0.5, 1, 1, 2])
            boundary[side] = f"{sign * start} + {shape}"
            levels = eval(boundary[side], _FUNCTIONS | {"k": k, "t": k / len(k)})
            crossed |= (sign * walks >= sign * levels).any(axis=1)
        return {"boundary": boundary}, {"probability": crossed}

import json
import math
from functools import reduce
from operator import add

import numpy as np
import pytest

from raresim_cli.engine.moments import Moments
from raresim_cli.engine.task import Streams
from raresim_cli.estimators.contract import Block
from raresim_cli.model.errors import NumericalFailure


@pytest.mark.parametrize("seed", range(20))
def test_merged_blocks_have_the_moments_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    depth = rng.choice([0.0, -2000.0, 900.0])
    parts = [rng.gamma(0.5, size=(size, 3)) - [0, 0.4, 0] for size in rng.integers(1, 60, 7)]
    parts[rng.integers(7)][:, 2] = 0
    scales = rng.uniform(-150, 150, (7, 3))
    blocks = [Block(part * np.exp(-scale), scale + depth) for part, scale in zip(parts, scales, strict=True)]
    merged, whole = reduce(add, map(Moments.of, blocks)), np.vstack(parts)
    unit, deviations = np.exp(merged.log_scale - depth), whole - whole.mean(axis=0)
    assert merged.count == len(whole)
    assert merged.hits.tolist() == np.count_nonzero(whole, axis=0).tolist()
    assert merged.mean * unit == pytest.approx(whole.mean(axis=0), rel=1e-9)
    assert merged.largest * unit == pytest.approx(np.abs(whole).max(axis=0), rel=1e-9)
    assert merged.products * np.outer(unit, unit) == pytest.approx(deviations.T @ deviations, rel=1e-8)
    assert merged.cubes * unit**3 == pytest.approx((deviations**3).sum(axis=0), rel=1e-8)
    assert merged.fourths * unit**4 == pytest.approx((deviations**4).sum(axis=0), rel=1e-8)


def test_blocks_without_a_hit_count_as_zeros():
    empty, full = (Moments.of(Block.from_logs(np.full(4, log))) for log in (-np.inf, -5000.0))
    for merged in (empty + empty + full, full + (empty + empty)):
        assert merged.summary().estimate("p").log_value == pytest.approx(-5000 - math.log(3), abs=1e-10)
    assert (empty + empty).summary().estimate("p").log_value == -math.inf


def test_a_large_mean_does_not_swamp_a_small_variance():
    values = 1 + 1e-10 * np.tile([-1.0, 1.0], 50)[:, None]
    merged = Moments.of(Block(values[:31], np.zeros(1))) + Moments.of(Block(values[31:], np.zeros(1)))
    assert merged.products[0, 0] / 1e-18 == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("value", "scale"), [(math.nan, 0), (math.inf, 0), (-math.inf, 0), (1, math.nan)])
def test_a_value_that_is_not_finite_is_refused(value, scale):
    with pytest.raises(NumericalFailure, match="NaN or infinite"):
        Moments.of(Block(np.array([[1.0], [value]]), np.array([scale])))


def test_moments_pass_through_json_unchanged():
    moments = Moments.of(Block(np.random.default_rng(0).random((9, 2)) * [1, 0], np.array([-1e5, 0])))
    copy = Moments.from_plain(json.loads(json.dumps(moments.to_plain())))
    assert all(np.array_equal(value, vars(copy)[name]) for name, value in vars(moments).items())


def test_streams_differ_by_seed_task_and_block():
    keys = [(1, "a", 0), (2, "a", 0), (1, "b", 0), (1, "a", 1), (1, "a", 2**32), (2**32 + 1, "a", 0)]
    draws = [Streams(seed, task).generator(block).random() for seed, task, block in keys + keys]
    assert draws[: len(keys)] == draws[len(keys) :]
    assert len(set(draws)) == len(keys)

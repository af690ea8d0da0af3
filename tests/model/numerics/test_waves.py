import numpy as np
import pytest

from raresim_cli.model.numerics.waves import fourier_series


@pytest.mark.parametrize("count", [1, 2, 50, 3000])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_each_point_has_the_plain_sum_and_its_own_digits(count, is_sparse):
    rng = np.random.default_rng(count)
    coefficients, phases = rng.normal(size=count) + 1j * rng.normal(size=count), rng.uniform(-1e-3, 1e-3, 700)
    numbers = np.sort(rng.choice(10 * count, count, replace=False)) if is_sparse else np.arange(count)
    totals, rounding = fourier_series(coefficients, phases, numbers if is_sparse else None)
    plain = (np.exp(-1j * phases[::50, None].astype(np.longdouble) * numbers) @ coefficients).real
    assert np.abs(totals[::50] - plain).max() <= rounding
    for index in (0, 333, 699):
        assert fourier_series(coefficients, phases[index : index + 1], numbers)[0] == totals[index]

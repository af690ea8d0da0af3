from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from raresim_cli.model.numerics.convolution import convolution_power, merged
from tests.truth import convolve


@pytest.mark.parametrize(
    ("values", "n", "work", "width"),
    [(["-0.3", "0.1", "0.7"], 6, 1e4, np.inf), (["-2", "-1", "0", "1", "3"], 21, 2e4, 5)],
    ids=["multinomial", "binary powers"],
)
def test_every_mass_keeps_its_relative_accuracy(values, n, work, width):
    chances = [mp.mpf(10) ** (-60 * k) for k in range(len(values))]
    true = convolve(dict(zip(map(Fraction, values), chances, strict=True)), n)
    table = np.array(values, float)[:, None], np.array([float(mp.log(chance)) for chance in chances])
    sums, logs = convolution_power(table, n, work, width)
    assert sums[:, 0].tolist() == [float(value) for value in sorted(true)]
    assert logs == pytest.approx([float(mp.log(true[value])) for value in sorted(true)], rel=1e-14, abs=1e-13)


def test_too_much_work_is_declined():
    assert convolution_power((np.sqrt(np.arange(30.0))[:, None], np.zeros(30)), 50, 1e6) is None


def test_only_rounding_is_merged():
    values, logs = merged(np.array([[0.1 + 0.2], [0.3 + 1e-14], [0.3]]), np.log([0.25, 0.5, 0.25]))
    assert values[:, 0].tolist() == [0.3, 0.3 + 1e-14] and np.exp(logs) == pytest.approx([0.5, 0.5])

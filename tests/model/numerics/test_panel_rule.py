import math

import numpy as np
import pytest

from raresim_cli.model.numerics.bounded_arrays import Bounded
from raresim_cli.model.numerics.panel_rule import panel_integrals

PLACES = np.random.default_rng(1).uniform(0.05, 0.95, 40)


def integrals(log_function, tolerance=1e-9, noise=0.0):
    """Over (0, 1), for each of the places."""

    def integrand(u, which):
        logs = log_function(u, PLACES[which])[:, None]
        return Bounded(np.ones(logs.shape), np.full(logs.shape, noise), logs)

    found = panel_integrals(integrand, np.array([0.0, 1.0]), len(PLACES), tolerance, lambda: np.full((40, 1), -np.inf))
    return found.take((slice(None), 0))


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
@pytest.mark.parametrize(
    "log_function, log_truths",
    [
        (lambda u, a: np.where(u > a, 0.0, -np.inf), np.log1p(-PLACES)),
        (lambda u, a: np.log(np.abs(u - a)), np.log((PLACES**2 + (1 - PLACES) ** 2) / 2)),
        (lambda u, a: np.log(np.abs(u - a)) / 2, np.log((PLACES**1.5 + (1 - PLACES) ** 1.5) / 1.5)),
        (lambda u, a: -5000 - ((u - a) / 1e-5) ** 2, -5000 + math.log(1e-5 * math.sqrt(math.pi))),
        (lambda u, a: -np.abs(u - a) * 1e4, math.log(2e-4)),
    ],
    ids=["jump", "kink", "cusp", "narrow and deep", "narrow tent"],
)
def test_the_bound_holds_and_is_tight(log_function, log_truths, tolerance):
    found = integrals(log_function, tolerance)
    assert (np.abs(found.log_value - log_truths) <= found.relative_error).all()
    assert (found.relative_error < 20 * tolerance).all()


def test_a_narrow_peak_is_found_far_from_a_broad_one():
    def log_function(u, a):
        return np.logaddexp(-((u / 1e-4) ** 2), -(((u - a) / 1e-4) ** 2))

    found = integrals(log_function)
    assert np.abs(found.log_value - math.log(1.5e-4 * math.sqrt(math.pi))).max() < 1e-9


def test_the_errors_of_the_values_are_carried():
    assert integrals(lambda u, a: u, noise=1e-3).relative_error == pytest.approx(1e-3, rel=1e-6)

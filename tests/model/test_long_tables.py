"""The fast transforms of long tables and of many counts, against sums in extended precision."""

import numpy as np
import pytest

from raresim_cli.model.laws.composites.terms import Terms
from raresim_cli.model.laws.families.counts import Binomial, NegativeBinomial, Poisson
from raresim_cli.model.laws.families.discrete import Discrete
from tests.truth import assert_holds, row


@pytest.mark.parametrize("theta", [-3.0, -1e-9, 0.0, 1e-4, 0.02, 50.0])
def test_a_long_table_has_the_cumulants_of_its_rows(theta):
    claims = np.round(np.random.default_rng(0).lognormal(3, 1, 6000), 2)
    law, x, at = Discrete(claims), claims.astype(np.longdouble), np.array([theta])
    top = (theta * x).max()
    weights = np.exp(theta * x - top)
    cgf, weights = top + np.log(weights.mean()), weights / weights.sum()
    mean = weights @ x
    found = [law.cgf(at), law.gradient(at)[0], law.hessian(at)[0, 0]]
    assert found == pytest.approx(np.array([cgf, mean, weights @ (x - mean) ** 2], float), rel=1e-10, abs=0)
    z = theta + 1e-3j * np.arange(400)[:, None]
    ratio = np.exp(law.cgf(z) - law.cgf(at))
    for k in (1, 17, 399):
        assert abs(ratio[k] - weights @ np.exp(1j * z[k, 0].imag * x)) <= law.cgf_error(z[k])


def test_a_phase_that_overflows_is_no_crash():
    values = [k**4 for k in range(1, 61)]
    assert Discrete(values).cgf(1e299j * np.arange(1.0, 1000)[:, None]).shape == (999,)
    law = {
        "type": "compound",
        "count": {"type": "poisson", "mean": 100},
        "severity": {"type": "discrete", "values": values},
    }
    assert_holds(row("tail", law, 1, event={"above": 0}), 1, 1e-6)


@pytest.mark.parametrize(
    "family", [lambda p: Binomial(3, p), lambda p: Poisson(2 * p), lambda p: NegativeBinomial(0.5, 0.3 + 0.7 * p)]
)
def test_the_power_series_of_many_counts_agrees_with_their_formulas(family):
    rng = np.random.default_rng(1)
    law = Terms(family(np.append(rng.random(98), [0.0, 1.0])), rng.uniform(-1, 1, 100))
    z = 0.3 + 1e-4j * np.arange(4096)[:, None]
    apart = np.abs(np.exp(law.cgf(z)[::200] - law.cgf(z[0].real)) - np.exp(law.cgf(z[::200]) - law.cgf(z[0].real)))
    assert law.run_cost < law.cost and 0 < apart.max() <= law.cgf_error(z[1]) < 1e-10

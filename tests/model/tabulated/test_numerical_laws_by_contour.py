import math

import numpy as np
import pytest
from scipy import special, stats

from raresim_cli.estimators.contract import Budget
from raresim_cli.estimators.sums.contour import Contour
from raresim_cli.model.laws.composites.compound import compound
from raresim_cli.model.laws.families.continuous import Gamma
from raresim_cli.model.laws.families.counts import Poisson
from raresim_cli.model.laws.tabulated.clipping import clipped
from raresim_cli.model.laws.tabulated.scipy_law import scipy_law
from raresim_cli.model.problems import TailProblem
from raresim_cli.model.sets.events import Polyhedron


def upper_tail(law, n, level):
    event = Polyhedron.closed(np.eye(1), np.array([level]), np.array([math.inf]))
    return Contour().build(TailProblem(law, n, "sum", event), Budget()).estimates[0]


@pytest.mark.parametrize("n", [1, 2, 30, 10**6])
def test_a_tail_near_1e_minus_1000(n):
    normal = scipy_law("gennorm", {"beta": 2, "scale": 1e-20})
    found = upper_tail(normal, n, 68e-20 * math.sqrt(n / 2))
    assert abs(found.log_value - special.log_ndtr(-68)) <= found.relative_error < 1e-7


def test_the_error_of_an_atom_is_reported():
    law, counts = clipped(compound(Poisson(3), Gamma(2, 1)), -math.inf, 10), np.arange(1, 100)
    found, true = upper_tail(law, 1, 10.0), stats.poisson.pmf(counts, 3) @ special.gammaincc(2 * counts, 10)
    assert abs(found.log_value - math.log(true)) <= found.relative_error
    assert law.cgf_error(np.zeros(1)) <= found.relative_error < 1e-5

"""`contour` on a batch of questions about one law, of whatever kind."""

from dataclasses import dataclass
from functools import lru_cache

from raresim_cli.estimators.rows.array_problems import Questions
from raresim_cli.estimators.rows.row_sums import RowSums
from raresim_cli.estimators.rows.shared.shared_sums import SharedSums
from raresim_cli.estimators.rows.together import Together
from raresim_cli.estimators.sums.auto import has_remote_limit
from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.laws.law import Law
from raresim_cli.model.problems import SumProblem
from raresim_cli.model.processes.process import Distribution, as_process


@dataclass(frozen=True)
class OneLaw(Together):
    """For rows that have the same law and the same n."""

    def sums_of(self, problem: Questions) -> RowSums | None:
        assert problem.laws is not None
        return _shared(problem.laws[0], int(problem.n[0]))


@lru_cache(maxsize=8)
def _shared(distribution: Distribution, n: int) -> SharedSums | None:
    """None where the general path has a better way than one contour along a line."""
    process = as_process(distribution)
    has_a_simpler_law = n == 1 and isinstance(distribution, Law) and distribution.before_limits is not None
    if has_a_simpler_law or not process.has_transform or len(process.branches()) > 1:
        return None
    problem = SumProblem(distribution, n, "sum")
    law = problem.transform
    is_summed_directly, may_bend = isinstance(law, Discrete), law.analytic_shift is not None
    if is_summed_directly or may_bend or len(law.components()) > 1 or has_remote_limit(problem):
        return None
    sums = SharedSums(law, process.cautions)
    return sums if sums.mean < float("inf") else None

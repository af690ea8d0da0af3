"""What `run` does to the process that calls it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from raresim_cli import SpecError, run
from raresim_cli.estimators.sums.oet import Oet
from tests.cli.running import spec_with


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def set_blas_threads(count):
    """On a thread that then ends, as if by the environment: threadpoolctl lets no other thread undo a live one's."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, count, "blas").result()


@pytest.fixture
def two_blas_threads():
    before = max(blas_threads(), default=1)
    set_blas_threads(2)
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no setting for the whole process")
    yield
    set_blas_threads(before)


def test_blas_is_pinned_within_the_callers_own_limit(two_blas_threads, monkeypatch):
    seen, prepare = [], Oet.prepare
    monkeypatch.setattr(Oet, "prepare", lambda *arguments: seen.append(blas_threads()) or prepare(*arguments))
    with threadpool_limits(3, "blas"):
        run(spec_with(samples=100))
        assert (seen, blas_threads()) == ([{1}], {3})
    assert blas_threads() == {2}


def test_blas_is_pinned_until_the_last_of_two_overlapping_runs_ends(two_blas_threads, monkeypatch):
    both_inside, first_done, seen, prepare = threading.Barrier(2), threading.Event(), [], Oet.prepare

    def watched(self, problem, budget):
        both_inside.wait(30)
        if problem.n == 20:
            first_done.wait(30)
        seen.append(blas_threads())
        return prepare(self, problem, budget)

    monkeypatch.setattr(Oet, "prepare", watched)
    with ThreadPoolExecutor(2) as pool:
        first, second = (pool.submit(run, spec_with(n=n, samples=100)) for n in (10, 20))
        first.result()
        first_done.set()
        second.result()
    assert (seen, blas_threads()) == ([{1}, {1}], {2})


def test_blas_is_restored_after_a_bad_spec(two_blas_threads):
    with pytest.raises(SpecError):
        run(spec_with(n=-1))
    assert blas_threads() == {2}


def test_runs_on_several_threads_leave_the_warning_filters_alone():
    specs = [
        spec_with(distribution={"type": "scipy", "name": "logistic", "loc": loc}, methods=["auto"]) for loc in (0, 1)
    ]
    run(spec_with(distribution={"type": "scipy", "name": "gumbel_r"}, methods=["auto"]))  # imports add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        statuses = [result.rows[0]["status"] for result in pool.map(run, specs)]
    assert (statuses, warnings.filters) == (["ok", "ok"], before)

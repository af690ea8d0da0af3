"""The pool of processes on its own: who makes a call, and what becomes of one that goes wrong."""

import os
import threading
import time
from contextlib import closing

import pytest

from raresim_cli.engine.processes import Processes


def _process(_, size=0):
    time.sleep(0.01)
    return os.getpid(), bytes(size)


def _fails(_):
    raise KeyError("in every process")


@pytest.fixture
def two():
    """Once the child has made a call."""
    with closing(Processes()) as workers:
        workers.grow(2)
        handle = workers.share(None)
        while {call.result()[0] for call in [workers.submit(_process, handle) for _ in range(4)]} == {os.getpid()}:
            assert workers._children[0].poll() is None
        yield workers


def test_subjects_and_replies_larger_than_a_pipe_do_not_block_each_other(two):
    calls = [two.submit(_process, two.share(bytes(2**20)), 2**20 + size) for size in range(12)]
    assert [len(call.result()[1]) - 2**20 for call in calls] == list(range(12))


def test_a_subject_that_cannot_travel_stays_here(two):
    handle = two.share(threading.Lock())
    assert {call.result()[0] for call in [two.submit(_process, handle) for _ in range(6)]} == {os.getpid()}


def test_a_fault_in_a_child_shows_again_here(two):
    call = two.submit(_fails, two.share(None))
    two._children[0].wait(30)
    with pytest.raises(KeyError, match="in every process"):
        call.result()
    assert two.submit(_process, two.share(None)).result()[0] == os.getpid()

"""Rows that a method gives beside its first: by look, exact among sampled ones, and infinite."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from raresim_cli import run
from raresim_cli.estimators.contract import Block, Estimate, Sampler
from raresim_cli.estimators.walks.method import WalkMethod
from raresim_cli.experiment.verify import gather, judge
from raresim_cli.report.table import estimates_text
from raresim_cli.report.writing import to_csv

WALK = {"command": "boundary", "distribution": {"type": "normal"}, "n": 3, "boundary": {"upper": 1}, "seed": 1}


@dataclass(kw_only=True, eq=False)
class ByLook(Sampler):
    """A look whose chance is 0 cannot be crossed."""

    chances: tuple
    algorithm: str = "toy"

    def draw(self, rng, size):
        return Block(1.0 * (rng.random((size, len(self.chances))) < self.chances), np.zeros(len(self.chances)))

    def conclude(self, summary):
        name, rows = "upper_by_look", []
        for j, chance in enumerate(self.chances):
            estimate = summary.estimate(name, j) if chance else Estimate.plain(name, 0.0, 0.0, "exact")
            rows.append(replace(estimate, columns={"look": j + 1, "time": j + 1, "level": math.pi}))
        return [*rows, Estimate("stopping_time", math.inf, -math.inf, "exact", value=math.inf)]


@pytest.fixture
def result_of(monkeypatch):
    def result(*chances, **keys):
        monkeypatch.setattr(WalkMethod, "prepare", lambda *_: ByLook(chances=chances))
        return run(WALK | {"methods": ["naive", "mixture"]} | keys)

    return result


def test_an_exact_first_row_neither_warns_nor_keeps_sampling_going(result_of):
    rows = result_of(0, 0.5, 0.2).rows
    assert [row["status"] for row in rows] == ["ok"] * 8
    assert list(rows[0])[:5] == ["quantity", "n", "look", "time", "level"]
    assert (rows[0]["estimate"], rows[0]["interval"], rows[0]["samples"] < 10**5) == (0, "exact", True)
    assert [row["vr_vs_naive"] for row in rows[1:3]] == pytest.approx([1, 1], rel=1e-3)
    assert [row["vr_vs_baseline"] for row in rows[5:7]] == pytest.approx([1, 1], rel=0.05)


def test_each_row_is_warned_for_itself(result_of):
    rows = result_of(0.9, 0.01, 1e-12, samples=20_000, precision=0.01).rows
    kinds = [[text.partition(":")[0] for text in row["warnings"]] for row in rows[:4]]
    assert kinds == [[], ["precision not reached"], ["no hits"], []]


def test_looks_and_an_infinite_mean_are_printed(result_of):
    result = result_of(0.5, 0.2)
    text = " ".join(estimates_text(result, 100).split())
    assert all(words in text for words in ("look level", "2 3.14159", "infinite exact"))
    assert result.rows[2]["estimate"] == "inf"
    assert ",toy,inf," in to_csv(result.cells)


def test_verify_pairs_rows_by_look_and_holds_their_levels(result_of):
    stored, fresh = result_of(0.5, 0.2), result_of(0.5, 0.2, seed=2)
    stored.rows.reverse()
    assert [check.faults for check in judge(gather(fresh, stored))] == [[]] * 6
    fresh.rows[0]["level"] += 1e-4
    fresh.rows[2]["estimate"], fresh.rows[2]["log10_estimate"] = 10.0, 1.0
    faults = [fault for check in judge(gather(fresh, stored)) for fault in check.faults]
    assert [fault.partition(" from")[0] for fault in faults] == ["level moved", "estimate moved"]

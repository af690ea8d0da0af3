"""Many thresholds of one law with no closed form: their truths, their ties, and their independence."""

from fractions import Fraction
from math import comb, factorial

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from raresim_cli.engine.outcome import from_answer
from raresim_cli.estimators.quadrature.goal import WORK, Goal
from raresim_cli.experiment import chunk_rows
from raresim_cli.spec.load import load_plan
from tests.experiment.batch_checks import assert_true, digits, run
from tests.truth import gamma_tail

EXPONENTIAL = {"type": "exponential", "rate": 1}


def compound(mean, severity):
    return {"type": "compound", "count": {"type": "poisson", "mean": mean}, "severity": severity}


def curve(law, thresholds, **keys):
    return run({"command": "overshoot", "distribution": law, "threshold": list(thresholds)} | keys)


def assert_independent(law, thresholds, rows, indices, **keys):
    for index in indices:
        assert digits(curve(law, [thresholds[index]], **keys)) == digits(rows[4 * index : 4 * index + 4])


def uniform_excess(n, x, power):
    """E(U_1 + ... + U_n - x)+^power, exactly."""
    gap = n - Fraction(x)
    terms = ((-1) ** k * comb(n, k) * (gap - k) ** (n + power) for k in range(n + 1) if gap > k)
    total = sum(terms, Fraction()) * factorial(power) / factorial(n + power)
    return mp.mpf(total.numerator) / total.denominator


@pytest.mark.parametrize("power", [1, 2])
def test_uniform_claims_from_below_the_mean_to_the_far_tail(power, only_together):
    law, thresholds = compound(12, {"type": "uniform", "low": 0, "high": 1}), np.arange(0.25, 40, 0.75).tolist()
    rows = curve(law, thresholds, power=power)
    for index in (0, 4, 7, 12, 30, 52):
        for row, order in zip(rows[4 * index :], (0, power), strict=False):
            terms = (
                mp.mpf(12) ** n / factorial(n) * uniform_excess(n, thresholds[index], order) for n in range(1, 120)
            )
            assert_true(row, mp.exp(-12) * mp.fsum(terms), 1e-8)
    assert_independent(law, thresholds, rows, (0, 8, 50), power=power)


def capped_tail(mean, cap, x, with_ties):
    """A capped exponential is X - B X', with B = [X > cap], so the transform is a sum of shifted gamma laws'."""
    below, capped, j = np.ogrid[1:45, 0:30, 0:45]
    counts = stats.poisson.pmf(capped, mean * np.exp(-cap)) * np.exp(mean * np.exp(-cap))
    terms = (-np.exp(-cap)) ** j * special.comb(below, j) * stats.gamma.sf(x - (capped + j) * cap, below)
    atoms = np.exp(-mean) * counts[capped * cap >= x if with_ties else capped * cap > x].sum()
    return atoms + (stats.poisson.pmf(below, mean) * counts * terms).sum()


@pytest.mark.parametrize("key", ["above", "at_least"])
def test_a_threshold_on_a_multiple_of_the_limit_counts_its_atom_or_not(key, only_together):
    law = compound(6, {"type": "clipped", "of": EXPONENTIAL, "high": 2})
    rows = run({"command": "tail", "distribution": law, "sweep": {f"event.{key}": [4, 8]}, "precision": 1e-5})
    for x, row in zip((4, 8), rows, strict=True):
        assert_true(row, capped_tail(6, 2, x, key == "at_least"), 1e-5, 1e-12)


def panjer(mean, chances, length):
    masses, sized = np.exp([-mean * (1 - chances[0])]), mean * chances[1:] * np.arange(1, len(chances))
    for total in range(1, length):
        recent = masses[: -len(sized) - 1 : -1]
        masses = np.append(masses, sized[: len(recent)] @ recent / total)
    return masses


def test_observed_claims_with_their_cautions_and_quantiles(tmp_path, only_together):
    tenths = np.ceil(np.random.default_rng(1).gamma(2, 10, 300)).astype(int)
    np.savetxt(tmp_path / "claims.csv", tenths / 10, "%.1f")
    law = compound(9, {"type": "empirical", "file": tmp_path / "claims.csv"})
    masses, k = panjer(9, np.bincount(tenths) / 300, 3000), np.arange(3000)
    thresholds = (np.arange(20, 1500, 35) / 10).tolist()
    rows = curve(law, thresholds)
    for x, chance, premium in zip(thresholds, rows[::4], rows[1::4], strict=True):
        excess = np.maximum(k - round(10 * x), 0)
        assert_true(chance, masses @ (excess > 0), 1e-9, 1e-13)
        assert_true(premium, masses @ excess / 10, 1e-9, 1e-13)
    assert not rows[0]["notes"] and "most extreme of the 300" in rows[-1]["notes"][0]
    for case, row in zip(
        load_plan({"command": "overshoot", "n": 1, "distribution": law, "threshold": thresholds[::6]}, None).cases,
        rows[::24],
        strict=True,
    ):
        assert (
            from_answer(case.methods[0][1].prepare(case.problem, case.budget), case.budget).findings[0].notes
            == row["notes"]
        )
    assert_independent(law, thresholds, rows, (0, 9, 42))
    levels = [0.1, 1e-3, 1e-9]
    tails = np.cumsum(masses[::-1])[::-1][1:]
    found = run({"command": "quantile", "distribution": law, "probability": levels})
    assert [row["estimate"] for row in found[::2]] == [np.argmax(tails <= p) / 10 for p in levels]


def test_claims_on_no_lattice_keep_their_bounds_and_digits(only_together):
    """Each of the values has a Poisson count of its own."""
    values, counts = np.sqrt([2.0, 3, 5, 7]), np.arange(36)
    totals = np.add.reduce(np.meshgrid(*(value * counts for value in values))).ravel()
    masses = np.multiply.reduce(np.meshgrid(*[stats.poisson.pmf(counts, 5)] * 4)).ravel()
    law, thresholds = compound(20, {"type": "discrete", "values": values.tolist()}), [52.0, 55.5, 58.0]
    rows = curve(law, thresholds, precision=0.01)
    for x, chance, premium in zip(thresholds, rows[::4], rows[1::4], strict=True):
        assert_true(chance, masses @ (totals > x), 0.01)
        assert_true(premium, masses @ np.maximum(totals - x, 0), 0.01)
    assert_independent(law, thresholds, rows, (1,), precision=0.01)


def test_a_numerical_law_at_several_n(only_together):
    law = {"type": "scipy", "name": "weibull_min", "c": 1}
    spec = {"distribution": law, "n": [8, 300], "statistic": "z"}
    for row in run(spec | {"command": "density", "at": [2, 20, 25]}):
        y, n = row["at"] * mp.sqrt(row["n"]), row["n"]
        assert_true(row, y ** (n - 1) * mp.exp(-y) / factorial(n - 1) * mp.sqrt(n), 1e-8)
    for row in run(spec | {"command": "quantile", "probability": [0.2, 1e-30]})[::2]:
        ends = (gamma_tail(row["n"], mp.mpf(row[end]) * mp.sqrt(row["n"])) for end in ("ci_low", "ci_high"))
        assert next(ends) > row["probability"] > next(ends) and row["relative_error"] < 1e-8


def test_a_long_curve_of_any_law_is_read_as_arrays(only_together):
    law = compound(12, {"type": "uniform", "low": 0, "high": 1})
    spec = {"command": "overshoot", "distribution": law, "n": [1, 2], "threshold": {"from": 7, "to": 20, "step": 0.125}}
    rows = run(spec)
    assert len(load_plan(spec, None).examples) == 1
    assert repr(digits(run(spec | {"n": 2, "threshold": 20}))) == repr(digits(rows[-4:]))


def test_a_batch_that_runs_out_of_time_fails_its_rows_once(monkeypatch, only_together):
    for module in ("engine.blocks", "experiment.batches"):
        monkeypatch.setattr(f"raresim_cli.{module}.GRACE_SECONDS", 0.0)
    rows = curve(compound(7, {"type": "uniform", "low": 0, "high": 1}), [5, 6], max_seconds=1e-9)
    assert [row["status"] for row in rows] == ["failed"] * 2 and "max_seconds (1e-09)" in rows[0]["warnings"][0]


@pytest.mark.parametrize(
    ("nodes", "is_shared", "bound"), [(11_000, True, 1e-10), (9500, False, 1e-10), (1500, True, 5e-3)]
)
def test_a_lattice_is_treated_as_none_only_if_no_contour_can_sum_it(nodes, is_shared, bound, monkeypatch):
    """The shared contour needs 10,386 nodes, and the threshold's own 8,967. A patient pass gets five times as many."""
    chances = np.bincount([int(600 / i**0.7) for i in range(1, 61)]) / 60
    law = compound(30, {"type": "discrete", "values": np.flatnonzero(chances), "weights": chances[chances > 0]})
    general, task = [], chunk_rows.case_task
    monkeypatch.setattr(chunk_rows, "case_task", lambda *case: general.append(case) or task(*case))
    monkeypatch.setattr(Goal, "nodes", lambda goal, cost: int(nodes * goal.work / WORK))
    (row,) = run({"command": "tail", "distribution": law, "event": {"above": 5000}})
    assert_true(row, panjer(30, chances, 16000)[5001:].sum(), bound, 1e-13)
    assert bool(general) != is_shared

"""What people write before they have read the manual."""

import json
import time

import pytest
from scipy import stats

from raresim_cli import SpecError, run
from raresim_cli.spec import combination
from raresim_cli.spec.load import load_plan

SOUND = {"distribution": "{type: normal}", "n": "10", "event": "{at_least: 1}"}


def faults(folder, **lines):
    (path := folder / "t.yaml").write_text("".join(f"{k}: {v}\n" for k, v in (SOUND | lines).items() if v))
    with pytest.raises(SpecError) as caught:
        load_plan(path, "tail")
    return str(caught.value).splitlines()


@pytest.mark.parametrize(
    ("lines", "remedies"),
    [
        ({"distribution": "{type: normal, mu: 0, sigma: 2}", "method": "oet"}, ["'mean'", "'sd'", "'methods'"]),
        ({"distribution": "{type: normal, std: 1, variance: 2}"}, ["'sd'", "square root"]),
        ({"distribution": "{type: poisson, lambda: 2}", "event": "{'>=': 2}"}, ["'mean'", "'at_least'"]),
        ({"distribution": "{type: exponential, lambda: 2}", "n": "1.5"}, ["'rate'", "whole number"]),
        ({"distribution": "{type: inverse_gaussian, mean: 1, lambda: 2}"}, ["'shape'"]),
        ({"distribution": "{type:normal}"}, ["'type: normal'"]),
        ({"distribution": "normal(0, 1)"}, ["{type: normal, mean:"]),
        ({"distribution": "{type: gamma, rat: 1}"}, ["'rate'", "shape: This key is missing"]),
        ({"distribution": "{type: mixture, components: [{type: normal, mu: 1}, chi2]}"}, ["'mean'", "chi_squared"]),
        ({"event": "{>=: 1.5}"}, ["at_least"]),
        ({"event": "'>= 1.5'"}, ["'mean >= 1.5'"]),
        ({"event": "{at_least: [1, 2]}", "seed": "-1"}, ["dimension 2", "out of range"]),
        ({"methods": "[nave, {name: oet, twst: 1}]", "baseline": "oet", "samples": "0"}, ["naive", "twist", "range"]),
        ({"n": None, "event": None, "steps": "9", "evnt": "{above: 1}"}, ["'n'", "'event'"]),
        ({"distribution": "{type: normal, mu: 1}", "event": "mean + 1"}, ["'mean'", "not a condition"]),
        ({"distribution": "{type: normal, mu: 1}", "event": "x1 + x3 > 1"}, ["'mean'"]),
        ({"confidence": "95"}, ["0.95 or 95%"]),
        ({"event": "{above: q}", "lets": "{q: 1}"}, ["'let'"]),
    ],
)
def test_every_fault_comes_at_once_and_none_that_only_follows(tmp_path, lines, remedies):
    found = faults(tmp_path, **lines)
    assert len(found) == len(remedies), found
    assert all(remedy in line for remedy, line in zip(remedies, found, strict=True)), found


@pytest.mark.parametrize(
    ("statistic", "event", "least", "most"),
    [
        ("mean", "sum > 15", 16, 49),
        ("mean", "sum >= 15", 15, 49),
        ("z", "1 < sum <= 3", 2, 3),
        ("sum", "mean < 3/49", 0, 2),
        ("z", "mean >= 29/49", 29, 49),
    ],
)
def test_a_bound_written_as_text_keeps_its_ties_and_suits_every_method(statistic, event, least, most):
    spec = {"command": "tail", "distribution": {"type": "bernoulli", "p": 0.1}, "n": 49, "statistic": statistic}
    [row] = run(spec | {"event": event, "methods": "contour"}).rows
    assert row["estimate"] == pytest.approx(stats.binom.pmf(range(least, most + 1), 49, 0.1).sum(), rel=1e-9, abs=0)


def test_a_long_list_of_faults_is_cut(tmp_path):
    assert len(faults(tmp_path, distribution=f"{{type: mixture, components: [{'{type: nope}, ' * 500}]}}")) == 12


def test_the_time_limit_covers_tabulating_a_law(tmp_path, monkeypatch):
    monkeypatch.setattr(combination, "_LOADING_SECONDS", -60)
    [found] = faults(tmp_path, distribution="{type: clipped, of: normal, high: 1.01}", max_seconds="1")
    assert "max_seconds: The limit of 1 s ran out" in found


def test_a_busy_machine_does_not_use_up_the_time_to_tabulate(monkeypatch):
    ticks = iter(range(0, 10**9, 60))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    law = {"type": "clipped", "of": "normal", "high": 1.02}
    assert load_plan({"distribution": law, "n": 9, "event": "mean > 1", "max_seconds": 0.1}, "tail").cases


def test_a_bad_level_comes_with_a_bad_law():
    with pytest.raises(SpecError, match=r"(?s)'trials'.*99\.5%"):
        load_plan({"distribution": {"type": "binomial", "n": 9, "p": 0.1}, "n": 9, "level": 99.5}, "quantile")


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(2.5, 1, scale=3),
        stats.norm,
        stats.hypergeom(50, 20, 30),
        stats.poisson(mu=2, loc=1),
        stats.rv_discrete(values=([1, 12], [0.75, 0.25]))(loc=2),
    ],
)
def test_a_frozen_law_stands_as_a_law_and_its_stored_spec_runs(law):
    result = run({"command": "tail", "distribution": law, "n": 1, "event": {"above": 13}})
    assert result.rows[0]["estimate"] == pytest.approx(law.sf(13), rel=1e-8, abs=0)
    assert run(json.loads(result.to_json())).rows[0]["estimate"] == result.rows[0]["estimate"]


def test_a_frozen_normal_vector():
    law = stats.multivariate_normal([0, 1], [[4, 1], [1, 1]])
    [row] = run({"command": "tail", "distribution": law, "n": 1, "event": {"above": [8, None]}}).rows
    assert row["estimate"] == pytest.approx(stats.norm.sf(4), rel=1e-8)


def test_a_law_of_ones_own_is_not_taken_for_its_namesake():
    class Own(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    with pytest.raises(SpecError, match="distribution: A spec cannot hold a Own"):
        run({"command": "tail", "distribution": Own(a=0, b=1, name="norm")(), "n": 1, "event": {"above": 0.5}})

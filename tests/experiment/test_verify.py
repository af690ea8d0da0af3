import json
import math
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from scipy.special import gammaincc, ndtr, ndtri

from raresim_cli import run
from raresim_cli.estimators.sums.oet import TwistedSampler
from raresim_cli.experiment.verify import gather, judge
from tests.cli.running import raresim, spec_with, stored, write_spec

KNOWN = [{"where": {"n": n}, "log10_truth": math.log10(gammaincc(n, 1.5 * n)), "uncertainty": 1e-12} for n in (10, 50)]


@pytest.fixture
def verify(tmp_path):
    """Stores a spec's result, and gives the command that verifies it."""

    def store(**changes):
        spec = write_spec(tmp_path / "t.yaml", **changes)
        assert raresim("run", spec, "--out", tmp_path / "tables").exit_code == 0
        return lambda *options: raresim("verify", spec, "--against", tmp_path / "tables", *options)

    return store


def edit(tmp_path, change):
    path = tmp_path / "tables" / "t.json"
    result = stored(path)
    change(result)
    path.write_text(json.dumps(result))


def distort(monkeypatch, factor):
    draw = TwistedSampler.draw

    def distorted(self, rng, size):
        block = draw(self, rng, size)
        return replace(block, values=block.values * factor(rng, size))

    monkeypatch.setattr(TwistedSampler, "draw", distorted)


def test_other_seeds_agree_also_where_rows_carry_warnings(verify, tmp_path):
    methods = ["auto", "oet", "naive", "sp-qmc", {"name": "oet", "twist": 0.1, "label": "weak"}]
    command = verify(n=[10, 50], methods=methods, known=KNOWN, samples=8192, seed=[1, 2])
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for seed in range(10, 22, 2):
        done = command("--seed", seed)
        assert done.exit_code == 0, done.stdout
    assert "false-alarm rate of 0.1%" in done.stdout
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_small_bias_is_caught(verify, monkeypatch):
    command = verify(n=10, samples=1_000_000, known=KNOWN[:1])
    distort(monkeypatch, lambda rng, size: 1.015)
    done = command("--seed", 2)
    assert done.exit_code == 1
    assert all(words in done.stdout for words in ("estimate moved", "the truth is", "standard errors"))
    assert "cov moved" not in done.stdout


def test_a_doubled_variance_is_caught(verify, monkeypatch):
    command = verify(samples=50_000)
    distort(monkeypatch, lambda rng, size: 1 + 0.92 * rng.choice([-1, 1], (size, 1)))
    done = command("--seed", 2)
    assert done.exit_code == 1
    assert "cov moved" in done.stdout
    assert "vr_vs_naive moved" in done.stdout
    assert "estimate moved" not in done.stdout


def test_an_inefficient_twist_is_held_to_its_stored_row_but_not_to_the_truth(verify, monkeypatch):
    event = {"any_of": [{"at_least": 1}, {"at_most": -1.001}]}
    known = [{"log10_truth": math.log10(ndtr(-10) + ndtr(-10.01))}]
    command = verify(distribution={"type": "normal"}, event=event, known=known)
    assert command("--seed", 2).exit_code == 0
    distort(monkeypatch, lambda rng, size: 1.5)
    done = command()
    assert (done.exit_code, "estimate moved" in done.stdout, "the truth is" in done.stdout) == (1, True, False)


def test_one_large_weight_is_no_disagreement(verify, monkeypatch, tmp_path):
    command = verify(samples=16384)
    draw = TwistedSampler.draw

    def with_outlier(self, rng, size):
        block = draw(self, rng, size)
        block.values[0] = 40
        return block

    monkeypatch.setattr(TwistedSampler, "draw", with_outlier)
    assert "heavy weight tail" in raresim("run", tmp_path / "t.yaml", "--out", tmp_path).stderr
    assert command("--seed", 2).exit_code == 0


def test_a_sampler_that_stops_hitting_cannot_hide_behind_its_warning(verify, monkeypatch):
    command = verify()
    distort(monkeypatch, lambda rng, size: 0.0)
    assert "status changed from ok to warning" in command().stdout


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.pop(), "extra row"),
        (lambda rows: rows.append(rows[0] | {"n": 7}), "missing row"),
        (lambda rows: rows[0].update(log10_estimate=rows[0]["log10_estimate"] + 1e-9), "error bounds"),
        (lambda rows: rows[1].update(warnings=["the twist is not efficient"]), "warnings changed"),
        (lambda rows: rows[2].update(log10_vr_vs_baseline=rows[2]["log10_vr_vs_baseline"] + 0.3), "vr_vs_baseline"),
    ],
)
def test_a_changed_row_is_caught(verify, tmp_path, change, words):
    command = verify(methods=["auto", "oet", "sp-is"])
    edit(tmp_path, lambda result: change(result["rows"]))
    done = command("--junit", tmp_path / "ci" / "report.xml")
    report = ElementTree.parse(tmp_path / "ci" / "report.xml").getroot()
    assert (done.exit_code, report.get("failures")) == (1, "1")
    assert words in done.stdout
    assert words in report.find(".//failure").text


def test_timings_are_ignored(verify, tmp_path):
    command = verify()
    edit(tmp_path, lambda result: result["rows"][0].update(seconds=1e3, speedup_vs_baseline=7))
    assert command().exit_code == 0


def test_a_deterministic_row_is_held_to_the_truth(verify):
    wrong = [KNOWN[0] | {"log10_truth": KNOWN[0]["log10_truth"] + 1e-8}]
    assert "beyond the error bound" in verify(n=10, methods=["auto"], known=wrong)().stdout


def test_a_changed_verdict_is_caught(verify, tmp_path):
    command = verify(command="check-efficiency")
    assert command().exit_code == 0
    edit(tmp_path, lambda result: result["rows"][0].update(verdict="inefficient", rate=0.1))
    done = command()
    assert "verdict changed from inefficient to efficient" in done.stdout
    assert "rate moved" in done.stdout


def test_a_stored_result_that_is_absent_or_unreadable_is_named(verify, tmp_path):
    command, path = verify(), tmp_path / "tables" / "t.json"
    edit(tmp_path, lambda result: result.update(format_version=2))
    assert (command().exit_code, "format_version 2" in command().stderr) == (2, True)
    path.write_text("{")
    assert (command().exit_code, "is not JSON" in command().stderr) == (2, True)
    path.unlink()
    assert (command().exit_code, f"there is no {path}" in command().stdout) == (1, True)


@pytest.mark.parametrize(("stored_cov", "fresh_cov", "exit_code"), [(1e-5, 3e-3, 0), (2e-3, 0.1, 0), (2e-3, 0.3, 1)])
def test_the_spread_of_a_few_replicates_fails_only_on_a_gross_change(stored_cov, fresh_cov, exit_code):
    old, new = (run(spec_with(methods=["sp-qmc"])) for _ in range(2))
    old.rows[0]["cov"], new.rows[0]["cov"] = stored_cov, fresh_cov
    (check,) = judge(gather(new, old))
    assert len(check.faults) == exit_code


def test_a_quantile_is_held_to_a_negative_truth(verify):
    truth = float(ndtri(1e-6))
    spec = {"command": "quantile", "event": None, "distribution": {"type": "normal"}, "n": 1, "probability": 1e-6}
    spec |= {"side": "lower", "methods": ["auto", "oet"]}
    known = {"where": {"quantity": "quantile"}, "uncertainty": 1e-15}
    assert verify(**spec, known=[known | {"truth": truth}])().exit_code == 0
    for wrong in (-truth, 1.05 * truth):
        assert verify(**spec, known=[known | {"truth": wrong}])().stdout.count("the truth is") == 2


def test_a_true_value_that_picks_no_row_is_no_pass(verify, tmp_path):
    done = verify(known=KNOWN[:1])()
    assert (done.exit_code, "known.0 is not used: no row has n 10" in done.stdout) == (1, True)
    assert "known.0 is not used" in raresim("run", tmp_path / "t.yaml", "--out", tmp_path).stderr

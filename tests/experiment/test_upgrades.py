"""Results that an earlier version stored. Those in released/ were made by 0.1.0, and are never made again."""

import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from raresim_cli import read_result, run
from raresim_cli.experiment.advice import stored_kind
from raresim_cli.experiment.verify import gather, judge
from raresim_cli.model.caveats import Kind
from tests.cli.running import raresim, spec_with, write_spec

RELEASED = Path(__file__).with_name("released")


@pytest.mark.parametrize("name", ["boundary-verdict", "curved-set", "efficiency", "quantile", "ruin", "tail"])
def test_a_released_result_opens_verifies_and_runs_again(name):
    path = RELEASED / "results" / f"{name}.json"
    done = raresim("verify", RELEASED / "specs" / f"{name}.yaml", "--against", path.parent)
    assert (done.exit_code, f"All {len(read_result(path).rows)} rows agree" in done.stdout) == (0, True), done.stdout
    assert [row["method"] for row in run(path).rows] == [row["method"] for row in read_result(path).rows]


def test_released_warnings_keep_their_kinds():
    rows = read_result(RELEASED / "results" / "tail.json").rows
    assert {stored_kind(text) for row in rows for text in row["warnings"]} == {Kind.NO_HITS, Kind.DOUBTFUL_SAMPLER}
    assert stored_kind("The error bound is 2.0e-02, short of the precision asked for.") is Kind.NOT_PRECISE
    assert stored_kind("Component 1 of the mixture: no hits: none") is Kind.OTHER


def as_auto(method, **changes):
    """The result that `auto` would give, were this method its choice."""
    result = run(spec_with(**{"methods": [method], "samples": 8192} | changes))
    result.rows[0]["method"] = "auto"
    return result


def scaled(result, factor, **changes):
    row = result.rows[0]
    moved = {"estimate": row["estimate"] * factor, "log10_estimate": row["log10_estimate"] + math.log10(factor)}
    return replace(result, rows=[row | moved | changes])


def check(fresh, stored):
    (found,) = judge(gather(fresh, stored))
    return found


@pytest.mark.parametrize(
    ("old", "new"), [("oet", "contour"), ("contour", "oet"), ("oet", "sp-qmc"), ("sp-qmc", "contour")]
)
def test_another_algorithm_is_a_note_unless_the_value_is_wrong(old, new):
    stored, fresh = as_auto(old), as_auto(new)
    found = check(fresh, stored)
    assert (found.faults, found.skipped, "algorithm changed from" in found.notes[0]) == ([], None, True)
    error = math.hypot(*(result.rows[0]["relative_error"] for result in (stored, fresh)))
    for factor in (math.exp(12 * error), math.exp(-12 * error)):
        assert "estimate moved" in check(scaled(fresh, factor), stored).faults[0]


@pytest.mark.parametrize(("factor", "agrees"), [(1.9, True), (2.1, False), (0.68, True), (0.65, False)])
def test_a_loose_stored_bound_holds_a_tight_answer_to_its_interval(factor, agrees):
    """The truth lies within 50% of the stored value, which is so from 2/3 of the truth to twice it."""
    fresh = as_auto("contour")
    stored = scaled(fresh, factor, algorithm="rough", relative_error=0.5)
    assert (not check(fresh, stored).faults) == agrees


@pytest.mark.parametrize("warning", ["set not covered: a part may be missed", "few effective samples: fewer than 40"])
def test_a_sample_that_carried_a_warning_does_not_hold_back_a_better_algorithm(warning):
    warned, sound = scaled(as_auto("oet"), 0.3, status="warning", warnings=[warning]), as_auto("contour")
    found = check(sound, warned)
    assert (found.faults, "not compared" in found.skipped) == ([], True)
    assert "warnings changed" in check(scaled(warned, 1 / 0.3), sound).faults[0]


@pytest.mark.parametrize("old", ["oet", "sp-qmc"])
def test_an_estimate_outside_its_bounds_cannot_hide_behind_its_wide_error(old):
    wrong = scaled(as_auto("oet"), 3, relative_error=0.6, status="warning", warnings=["outside its bounds: by"])
    assert "warnings changed" in check(wrong, as_auto(old)).faults[0]


def test_a_bound_so_loose_that_it_warns_agrees_with_nothing():
    sound = as_auto("contour")
    loose = scaled(
        sound, 1, algorithm="rough", relative_error=2, status="warning", warnings=["precision not reached: "]
    )
    assert "warnings changed" in check(loose, sound).faults[0]


@pytest.mark.parametrize("choice", ["contour", "sp-qmc"])
def test_ratios_to_a_baseline_that_changed_are_left_out(choice):
    stored, fresh = (
        run(spec_with(methods=[{"name": name, "label": "auto"}, "sp-is", "bgl"], distribution={"type": "normal"}))
        for name in ("oet", choice)
    )
    assert abs(fresh.rows[2]["log10_vr_vs_baseline"] - stored.rows[2]["log10_vr_vs_baseline"]) > 0.3
    assert [found.faults for found in judge(gather(fresh, stored))] == [[], [], []]


def test_a_row_that_had_failed_may_now_answer_with_all_its_quantities():
    fresh = run(spec_with(command="overshoot", event=None, threshold=1.5, methods=["auto"]))
    failed = {
        "method": "auto",
        "quantity": "overshoot",
        "n": 100,
        "threshold": 1.5,
        "status": "failed",
        "warnings": [""],
    }
    checks = judge(gather(fresh, replace(fresh, rows=[dict.fromkeys(fresh.rows[0]) | failed])))
    assert len(checks) == len(fresh.rows) > 1
    assert all(not found.faults and "had failed" in found.notes[0] for found in checks)


def test_a_verdict_that_was_undetermined_may_be_decided_but_not_the_reverse():
    decided = run(spec_with(command="check-efficiency", nu=[2]))
    open_ = replace(decided, rows=[decided.rows[0] | {"verdict": "undetermined", "moment_rate": None}])
    assert (check(decided, open_).faults, len(check(decided, open_).notes)) == ([], 1)
    assert "verdict changed" in check(open_, decided).faults[0]


def test_the_note_is_printed_and_reaches_junit(tmp_path):
    spec = write_spec(tmp_path / "t.yaml", methods=["auto"])
    (tmp_path / "t.json").write_text(as_auto("oet").to_json())
    done = raresim("verify", spec, "--against", tmp_path, "--junit", tmp_path / "report.xml")
    assert (done.exit_code, "note: algorithm changed from oet (statistical) to" in done.stdout) == (0, True)
    assert "algorithm changed" in ElementTree.parse(tmp_path / "report.xml").find(".//system-out").text
    assert raresim("verify", spec, "--against", tmp_path, "--quiet").stdout == ""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaincc, log_ndtr

import raresim_cli
from raresim_cli import run
from raresim_cli.estimators.sums.oet import Oet
from raresim_cli.experiment.cost_growth import fit_growth
from raresim_cli.model.errors import NumericalFailure
from raresim_cli.report.rows import EfficiencyRow, Row
from tests.cli.running import digits, spec_with

NORMAL = {"type": "normal"}


def test_run_writes_nothing_and_its_rows_make_a_data_frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(run(spec_with(n=[50, 100], methods=["auto", "oet"])).rows)
    assert list(frame.columns[: len(Row.__annotations__)]) == list(Row.__annotations__)
    assert (abs(frame.estimate - gammaincc(frame.n, 1.5 * frame.n)) < 5 * frame.std_error).all()
    assert not list(tmp_path.iterdir())


def test_the_resolved_spec_reproduces_a_run_with_a_drawn_seed():
    result = run(spec_with(seed=None))
    assert digits(run(result.spec).rows) == digits(result.rows)


def test_other_rows_leave_a_rows_digits_alone():
    (alone,) = run(spec_with()).rows
    among = run(spec_with(n=[30, 100], methods=["naive", "oet", {"name": "oet", "label": "twin"}])).rows
    assert among[4]["estimate"] == alone["estimate"] != among[5]["estimate"]


def variance(row):
    return (row["cov"] * row["estimate"]) ** 2


def test_ratios_follow_from_the_variances():
    auto, oet, naive = run(spec_with(n=5, methods=["auto", "oet", "naive"], baseline="naive")).rows
    p = oet["estimate"]
    assert oet["vr_vs_naive"] == pytest.approx(p * (1 - p) / (oet["cov"] * p) ** 2)
    assert oet["vr_vs_baseline"] == pytest.approx(variance(naive) / variance(oet))
    assert oet["speedup_vs_baseline"] == pytest.approx(oet["vr_vs_baseline"] * naive["seconds"] / oet["seconds"])
    assert oet["samples_for_10pct"] == math.ceil(100 * oet["cov"] ** 2)
    assert naive["vr_vs_naive"] == pytest.approx(1, rel=1e-3)
    assert auto["cov"] is auto["vr_vs_naive"] is auto["vr_vs_baseline"] is auto["speedup_vs_baseline"] is None


def test_the_naive_variance_comes_from_theory_or_else_from_the_naive_row(monkeypatch):
    spec = spec_with(command="overshoot", event=None, threshold=1.5, n=5, methods=["oet", "naive"])
    monkeypatch.setattr("raresim_cli.estimators.sums.method.log_naive_variances", lambda _: {"overshoot": 0.0})
    rows = {(row["method"], row["quantity"]): row for row in run(spec).rows}
    oet, naive = rows["oet", "conditional_overshoot"], rows["naive", "conditional_overshoot"]
    assert oet["vr_vs_naive"] == pytest.approx(variance(naive) / variance(oet))
    oet = rows["oet", "overshoot"]
    assert oet["vr_vs_naive"] == pytest.approx(1 / variance(oet))


def test_below_a_doubles_range_only_logarithms_are_given():
    (row,) = run(spec_with(distribution=NORMAL, n=10_000, event={"at_least": 1})).rows
    assert abs(row["log10_estimate"] * math.log(10) - log_ndtr(-100)) < 5 * row["relative_error"]
    for column in ("estimate", "std_error", "ci_low", "ci_high", "asymptotic", "vr_vs_naive"):
        assert row[column] is None
        assert abs(row[f"log10_{column}"]) > 2000


def test_an_impossible_event_is_an_exact_zero():
    (row,) = run(spec_with(event={"at_most": -1})).rows
    assert (row["estimate"], row["log10_estimate"], row["relative_error"], row["status"]) == (0, None, 0, "ok")


def test_known_values_reach_only_their_rows():
    known = [{"where": {"n": 50}, "log10_truth": -3.0, "printed": {"cov": 2.0}, "note": "As printed."}]
    first, second = run(spec_with(n=[50, 100], known=known)).rows
    assert (first["truth"], first["printed_cov"], first["notes"]) == (pytest.approx(1e-3), 2.0, ["As printed."])
    assert (second["truth"], second["printed_cov"], second["notes"]) == (None, None, [])


def efficiency(**changes):
    base = {"command": "check-efficiency", "distribution": NORMAL, "event": {"at_least": 0.5}, "samples": None}
    return run(spec_with(**base | changes)).rows


def test_measured_growth_brackets_the_predicted_growth():
    rows = efficiency(n=[8, 16, 24, 32], methods=["oet", "naive"])
    assert list(rows[0])[: len(EfficiencyRow.__annotations__)] == list(EfficiencyRow.__annotations__)
    assert [(row["method"], row["nu"], row["n"]) for row in rows] == [
        (method, nu, 32) for method in ("oet", "naive") for nu in (2, 4)
    ]
    for row, growth in zip(rows, [0, 0, 0.125, 0.125], strict=True):
        assert row["sample_growth"] == pytest.approx(growth)
        assert growth - 0.08 < row["measured_growth_low"] < growth < row["measured_growth_high"] < growth + 0.08


def test_one_n_is_not_simulated_and_each_swept_value_is_judged():
    rows = efficiency(nu=[2], methods=["naive"], sweep={"event.at_least": [1, 2]})
    assert [row["sample_growth"] for row in rows] == pytest.approx([0.5, 2])
    assert {row["measured_growth"] for row in rows} == {None}


def test_a_search_that_fails_is_undetermined(monkeypatch):
    def give_up(*_):
        raise NumericalFailure("the search was not conclusive")

    monkeypatch.setattr(Oet, "judge", give_up)
    (row,) = efficiency(nu=[2])
    assert (row["verdict"], row["reason"], row["status"]) == ("undetermined", "the search was not conclusive", "ok")


@pytest.mark.parametrize("power", [0, 0.5, 1.5])
def test_a_polynomial_prefactor_is_not_taken_for_growth(power):
    points = [(n, 1 + 0.02 * n + power * np.log(n), 0.01) for n in (10, 30, 100, 200, 400)]
    growth, low, high = fit_growth(points, 1, 0.95)
    assert growth == pytest.approx(0.02, abs=2e-4)
    assert 0.019 < low < 0.02 < high < 0.021


def test_auto_is_not_advised_to_use_auto():
    event = {"where": "x1 * x2 * x3 >= 1"}
    law = {"type": "independent", "components": [NORMAL] * 3}
    methods = [{"name": "auto", "label": "best"}, "naive"]
    best, naive = run(spec_with(distribution=law, event=event, methods=methods, samples=30, precision=0.01)).rows
    assert [warning.rpartition("; ")[2] for warning in best["warnings"]][-2:] == ["use more samples", "raise samples"]
    assert "auto" not in " ".join(best["warnings"])
    assert "use method auto" in naive["warnings"][0]


def test_a_baseline_that_does_not_sample_is_pointed_out():
    _, row = run(spec_with(methods=["auto", "oet"], baseline="auto")).rows
    assert (row["vr_vs_baseline"], "baseline drew no samples" in row["notes"][-1]) == (None, True)


def test_a_method_is_not_advised_to_use_itself():
    (row,) = run(spec_with(methods=[{"name": "oet", "twist": 0.3}])).rows
    assert row["warnings"][0].endswith("; use oet with its default options")


def test_the_public_names(tmp_path):
    result = run(spec_with(), methods=None)
    (tmp_path / "r.json").write_text(result.to_json())
    assert raresim_cli.read_result(str(tmp_path / "r.json")) == result
    assert isinstance(result, raresim_cli.Result)
    with pytest.raises(raresim_cli.SpecError, match="Did you mean 'samples'"):
        run(spec_with(sampels=3))
    with pytest.raises(TypeError, match="a path or a mapping"):
        run([spec_with()])
    with pytest.raises(TypeError, match="names only"):
        run(spec_with(), methods=[{"name": "oet"}])


def test_a_method_that_fails_points_to_auto():
    spec = {
        "command": "tail",
        "distribution": {"type": "multivariate_normal", "mean": [0, 0], "cov": [[1, 0], [0, 1]]},
        "n": 16,
        "event": {"matrix": [[1, 0], [1, 0.625], [1, 1.125]], "at_least": [0.46, 0.62, 0.71]},
    }
    failed, answered = raresim_cli.run(spec, methods=["contour", "auto"], seed=1).rows
    assert (failed["status"], answered["status"]) == ("failed", "ok")
    assert failed["warnings"][0].endswith("; try method auto")

import csv
import io
import re
from dataclasses import replace
from pathlib import Path

import pytest

from raresim_cli import read_result, run
from raresim_cli.estimators.registry import METHOD_NAMES
from raresim_cli.report.numbers import from_log10, significant
from raresim_cli.report.table import estimates_text
from raresim_cli.report.verdict_table import verdicts_text
from raresim_cli.report.words import METHODS
from raresim_cli.report.writing import to_csv
from tests.cli.running import spec_with

NORMAL = {"type": "normal"}


def csv_rows(result):
    return list(csv.DictReader(io.StringIO(to_csv(result.cells))))


@pytest.mark.parametrize(
    ("log10", "text"), [(-217150.64016, "2.29e-217151"), (-400.00001, "1.00e-400"), (400.5, "3.16e+400")]
)
def test_a_number_is_printed_from_its_logarithm(log10, text):
    assert from_log10(log10, 3) == text


@pytest.mark.parametrize(
    ("value", "text"), [(0.09996, "0.100"), (-152.7, "-153"), (28569.0, "28600"), (1.234e-7, "1.23e-07"), (0, "0")]
)
def test_significant_digits(value, text):
    assert significant(value, 3) == text


def test_an_exact_value_and_a_given_one_keep_every_digit():
    law = {"type": "discrete", "values": [0, 1234567890123]}
    result = run({"command": "quantile", "distribution": law, "n": 1, "level": [0.9, 0.9999999999999]})
    assert re.search(r"0\.9999999999999 +quantile +1234567890123 +exact", estimates_text(result, 80))


@pytest.mark.parametrize(("steps", "titles"), [({"n": 7}, ["case.n", "probability"]), ({}, ["n", "probability"])])
def test_a_column_n_of_a_table_is_not_mistaken_for_the_steps(steps, titles):
    spec = {"command": "tail", "distribution": NORMAL, "event": "mean > c", "cases": {"n": [2, 3], "c": [1, 1]}}
    assert estimates_text(run(spec | steps), 200).splitlines()[2].split()[:2] == titles


def test_swept_keys_with_the_same_words_keep_their_own_names():
    law = {"type": "affine", "of": {"type": "laplace"}}
    sweep = {"distribution.scale": [1, 2], "distribution.of.scale": [3, 4]}
    result = run({"command": "tail", "distribution": law, "n": 1, "event": "x > 9", "sweep": sweep})
    assert estimates_text(result, 200).splitlines()[2].split()[:2] == list(sweep)


def test_the_csv_and_the_terminal_print_what_a_double_cannot_hold():
    result = run(spec_with(distribution=NORMAL, n=10**6, event={"at_least": 1}, methods=["auto"]))
    (row,) = csv_rows(result)
    for text in (row["estimate"], row["ci_high"], row["asymptotic"]):
        assert (text[:4], text[-8:]) == ("2.29", "e-217151")
    assert "e-217151" in estimates_text(result, 80)


def test_the_csv_holds_the_rows_exactly():
    result = run(spec_with(command="overshoot", event=None, distribution=NORMAL, n=1, threshold=-9, samples=[30, 999]))
    for row, cells in zip(result.rows, csv_rows(result), strict=True):
        assert list(cells) == list(row)
        assert (float(cells["estimate"]), cells["warnings"]) == (row["estimate"], " | ".join(row["warnings"]))
        assert (cells["threshold"][:2], cells["samples_requested"]) == ("-9", str(row["samples"]))


@pytest.mark.parametrize("label", ["=1+1", "+SUM(A1)", "-2+3", "@cmd"])
def test_a_label_is_no_formula_in_the_csv(label):
    result = run(spec_with(methods=[{"name": "oet", "label": label}], samples=100))
    (row,) = csv_rows(result)
    assert (row["method"], row["baseline"], result.rows[0]["method"]) == (f"'{label}", f"'{label}", label)
    assert float(row["log10_estimate"]) < 0


def test_a_users_text_is_no_markup_in_the_terminal():
    result = run(spec_with(methods=[{"name": "oet", "label": "[red]x[/]"}]))
    assert "[red]x[/]" in estimates_text(result, 80)
    result.rows[0]["method"] = "\x1b[2J"
    assert "\\x1b[2J" in estimates_text(result, 80)


def test_one_table_fits_80_columns_and_details_add_the_rest():
    known = [{"where": {"n": 100, "quantity": "probability"}, "log10_truth": -5.0, "printed": {"cov": 0.4321}}]
    spec = spec_with(command="overshoot", event=None, threshold=[1.5, 9], n=[100, 10**5], known=known, samples=3000)
    result = run(spec | {"methods": ["auto", "oet", "sp-is"]})
    text, details = estimates_text(result, 80), estimates_text(result, 80, details=True)
    assert max(map(len, details.splitlines())) <= 80
    assert len(re.findall("^---", text, re.M)) == 1
    assert details.startswith(text)
    for words in ("5.92454033548e-06", "tail mean", "[1]", "VR: variance reduction", "oet: optimal", "A twist"):
        assert words in " ".join(text.split())
    assert [(part in text, part in details) for part in ("1.000000000e-05", "0.4321")] == [(False, True)] * 2


@pytest.mark.parametrize(("bound", "text"), [(1.01e-9, "2e-09"), (3e-5, "3e-05"), (9.4e-3, "1e-02"), (9.6e-3, "1e-02")])
def test_a_printed_bound_is_never_below_the_true_one(bound, text):
    result = run(spec_with(methods=["auto"]))
    stored = replace(result, rows=[result.rows[0] | {"relative_error": bound}])
    assert f"rel. error < {text}" in estimates_text(stored, 80)


def test_verdicts_explain_themselves():
    event = {"any_of": [{"at_least": 1}, {"at_most": -3.5}]}
    result = run(spec_with(command="check-efficiency", distribution=NORMAL, event=event))
    text, details = verdicts_text(result, 80), verdicts_text(result, 80, details=True)
    assert max(map(len, (text + "\n" + details).splitlines())) <= 80
    for words in ("The rate is 0.5", "oet efficient inefficient mixture", "bars are unstable", "S_n / n near -3.5."):
        assert words in " ".join(text.split())
    assert ("Varadhan" in text, "Varadhan" in details) == (False, True)
    assert "<td>inefficient</td>" in result._repr_html_()


def test_wide_swept_values_become_headings():
    laws = [NORMAL, {"type": "gamma", "shape": 2, "rate": 3}]
    text = estimates_text(run(spec_with(sweep={"distribution": laws, "statistic": ["sum", "mean"]})), 80)
    assert re.search(r"^distribution = type gamma, shape 2, rate 3:\nsum .*\nmean +\d\.\d+e-", text, re.M)


def test_a_long_table_is_summarised():
    result = run(spec_with(distribution=NORMAL, n=1, event={"at_least": 0}, methods=["auto"]))
    rows = [result.rows[0] | {"n": n, "estimate": 1 / n} for n in range(1, 301)]
    rows[200] |= {"estimate": None, "log10_estimate": -400.0, "status": "warning"}
    text = estimates_text(replace(result, rows=rows), 80)
    assert len(text.splitlines()) < 24
    assert "of 300 rows: 299 ok, 1 with a warning. The probability runs from 1.00e-400 to 1.00." in " ".join(
        text.split()
    )


def test_a_summary_shows_a_value_that_only_later_rows_change():
    spec = {"command": "density", "distribution": NORMAL, "n": [7, 9], "at": {"from": 1, "to": 2, "points": 150}}
    text = estimates_text(run(spec), 80)
    assert "first 10 of 300 rows" in text
    assert re.search(r"^n +point +density", text, re.M) and len(re.findall(r"^7 ", text, re.M)) == 10


def test_a_notebook_shows_the_question_and_the_table_with_no_markup_of_the_users():
    html = run(spec_with(methods=["naive", {"name": "oet", "label": "<b>"}], samples=200))._repr_html_()
    for part in ("P(mean of 100 steps &gt;= 1.5)", "<th>probability</th>", "<td>&lt;b&gt;</td>", "[1] no hits"):
        assert part in html


def test_a_result_of_the_first_release_prints():
    stored = read_result(Path(__file__).parents[2] / "results/tables/dey-table-3.json")
    assert estimates_text(replace(stored, question=""), 80).startswith("dey-table-3: tail\n")


def test_every_method_has_plain_words():
    assert set(METHODS) == set(METHOD_NAMES)


@pytest.mark.parametrize(
    ("keys", "title"),
    [({"confidence": 0.99}, "99% interval"), ({"sweep": {"confidence": [0.9, 0.99]}}, "confidence interval")],
)
def test_an_interval_is_titled_with_no_other_level_than_its_own(keys, title):
    text = estimates_text(run(spec_with(**keys)), 80)
    assert (title in text, "95%" in text) == (True, False)

import csv
import io
import re

import pytest

from raresim_cli import run
from raresim_cli.report.numbers import from_log10, significant
from raresim_cli.report.table import estimates_text
from raresim_cli.report.verdict_table import verdicts_text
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


@pytest.mark.parametrize(("value", "text"), [(0.09996, "0.100"), (-152.7, "-153"), (1.234e-7, "1.23e-07"), (0, "0")])
def test_significant_digits(value, text):
    assert significant(value, 3) == text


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


def test_the_table_fits_80_columns_and_shows_known_values():
    known = [{"where": {"n": 100, "quantity": "probability"}, "log10_truth": -5.0, "printed": {"cov": 0.4321}}]
    spec = spec_with(command="overshoot", event=None, threshold=[1.5, 9], n=[100, 10**5], known=known, samples=3000)
    text = estimates_text(run(spec | {"methods": ["auto", "oet", "sp-is"]}), 80)
    assert max(map(len, text.splitlines())) <= 80
    assert all(part in text for part in ("5.92454033548e-06", "1.000000000e-05", "0.4321", "tail_mean", "[1]"))


def test_verdicts_explain_themselves():
    event = {"any_of": [{"at_least": 1}, {"at_most": -3.5}]}
    text = verdicts_text(run(spec_with(command="check-efficiency", distribution=NORMAL, event=event)), 80)
    assert max(map(len, text.splitlines())) <= 80
    for words in ("The rate is 0.5", "2-EFFICIENT BUT NOT 4-EFFICIENT", "S_n / n near -3.5.", "Use instead: mixture"):
        assert words in " ".join(text.split())


def test_wide_swept_values_are_listed_once():
    laws = [NORMAL, {"type": "gamma", "shape": 2, "rate": 3}]
    text = estimates_text(run(spec_with(sweep={"distribution": laws, "statistic": ["sum", "mean"]})), 80)
    assert text.count("type gamma, shape 2, rate 3") == 2
    assert re.search(r"^ +4 +type gamma.* mean$", text, re.M)
    assert re.search(r"^ +4 +oet +\d\.\d+e-", text, re.M)


def test_a_lone_reference_value_takes_one_line():
    assert "\nasymptotic: 6.2567e-06\n" in estimates_text(run(spec_with(methods=["auto", "oet"])), 80)


@pytest.mark.parametrize(
    ("keys", "title"),
    [({"confidence": 0.99}, "99% interval"), ({"sweep": {"confidence": [0.9, 0.99]}}, "confidence interval")],
)
def test_an_interval_is_titled_with_no_other_level_than_its_own(keys, title):
    text = estimates_text(run(spec_with(**keys)), 80)
    assert (title in text, "95%" in text) == (True, False)

"""`cases`: every source, bad rows, the other keys beside it, its files, and resuming."""

import csv
import json
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from scipy import stats

from raresim_cli import Result, SpecError, read_result, run
from raresim_cli.engine import executors
from raresim_cli.engine.executors import Threads
from raresim_cli.estimators.rows.together import Together
from raresim_cli.experiment import batches
from raresim_cli.experiment.batch import load_job
from raresim_cli.experiment.execute import execute
from raresim_cli.experiment.output import run_to_files
from raresim_cli.report.writing import to_csv
from raresim_cli.spec import case_grid
from raresim_cli.spec.load import Overrides, load_plan
from tests.cli.running import digits, raresim, spec_with, stored, write_spec

GENES = {
    "command": "tail",
    "distribution": {"type": "sum", "of": {"type": "chi_squared", "df": 1}, "weights": "eigenvalues"},
    "n": 1,
    "event": {"at_least": "score"},
    "seed": 1,
}
COLUMNS = {"gene": ["A", "B"], "score": [90, 600], "eigenvalues": [[2, 2, 2], [3, 3, 1, 1]]}
LOG10 = [-9.033731419939771, -43.2533569312695]
SITES = GENES | {"distribution": {"type": "bernoulli", "p": "rate"}, "n": "size", "statistic": "sum"}
SITES["event"] = {"at_least": "seen"}
AS_FILE = {"methods": None, "samples": None}


def from_text(tmp_path, text, spec=GENES, **options):
    (tmp_path / "t.csv").write_text(text)
    return run(spec | {"cases": {"file": tmp_path / "t.csv", **options}})


def assert_genes(result):
    assert [(row["case.gene"], row["case.score"], row["status"]) for row in result.rows] == [
        ("A", 90, "ok"),
        ("B", 600, "ok"),
    ]
    assert [row["log10_estimate"] for row in result.rows] == pytest.approx(LOG10, abs=1e-10)
    assert result.swept == ["case.gene", "case.score"]
    assert digits(run(json.loads(result.to_json())["spec"]).rows) == digits(result.rows)


@pytest.mark.parametrize(
    "text",
    [
        'gene,score,eigenvalues\nA,90,"[2, 2, 2]"\nB,600,"[3, 3, 1, 1]"\n',
        'A scan of 2024\n\n,Gene,Score,Eigenvalues\n# two\n0,A,90,[2. 2. 2.]\n\n1,B,600,"[3,3,1,1]"\n,Total,690,\n',
        "gene\tscore\teigenvalues\nA\t90\t[2, 2, 2]\nB\t6e2\t[3, 3, 1, 1]",
        'gene;score;eigenvalues\nA;90,0;"[2,0; 2; 2]"\nB;600,0;[3, 3, 1, 1]',
    ],
)
def test_a_text_file(tmp_path, text):
    assert_genes(from_text(tmp_path, text))


def test_a_bound_written_as_text_is_read_as_arrays():
    spec = GENES | {"cases": COLUMNS, "event": "x >= score"}
    assert_genes(run(spec))
    assert [chunk.built for chunk in load_plan(spec, None).sources[0].chunks()] == [{}]


def test_a_workbook_and_a_parquet_file(tmp_path):
    pandas = pytest.importorskip("pandas")
    pandas.DataFrame(COLUMNS).to_parquet(tmp_path / "t.parquet")
    assert_genes(run(GENES | {"cases": {"file": tmp_path / "t.parquet"}}))
    pandas.DataFrame(COLUMNS).to_excel(tmp_path / "t.xlsx", index=False)
    assert_genes(run(GENES | {"cases": {"file": tmp_path / "t.xlsx"}}))


def test_lists_arrays_and_data_frames():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(COLUMNS)
    arrays = {"gene": np.array(["A", "B"]), "score": np.array([90.0, 600]), "eigenvalues": [[2, 2, 2, 0], [3, 3, 1, 1]]}
    for cases in (COLUMNS, frame, frame.set_index("gene"), frame.to_dict("records"), arrays):
        assert_genes(run(GENES | {"cases": cases}))


def test_a_matrix_is_stored_as_it_was_when_the_run_began():
    weights = np.array([[2, 2, 2, 0], [3, 3, 1, 1]])
    result = run(GENES | {"cases": COLUMNS | {"eigenvalues": weights}})
    expected, weights[:] = weights.tolist(), 9
    assert (
        json.loads(result.to_json())["spec"]["cases"]["eigenvalues"] == result.spec["cases"]["eigenvalues"] == expected
    )
    assert_genes(result)
    assert digits(run(result.spec).rows) == digits(result.rows)


def test_changing_a_results_spec_does_not_change_its_question():
    result = run(GENES | {"cases": COLUMNS})
    result.spec["event"]["at_least"] = 3
    assert ">= score" in result.question and result.spec["event"]["at_least"] == 3


def test_a_bad_value_fails_its_own_row_and_names_its_line(tmp_path):
    rows = ["0.01,50,10", "2,50,10", "0.01,50.5,10", ",50,10", "0.01,50,ten", "0.001,1000,30", "0.5,4,0", "0.5,4,9"]
    result = from_text(tmp_path, "\n".join(["id,rate,size,seen", *(f"00{i},{r}" for i, r in enumerate(rows))]), SITES)
    assert [row["case.id"] for row in result.rows] == [f"00{i}" for i in range(8)]
    causes = ["distribution.p: p must be from 0 to 1", "n: Expected a whole", "rate: the cell is empty", "'ten' is not"]
    for line, row, cause in zip(range(3, 7), result.rows[1:5], causes, strict=True):
        assert (
            row["status"] == "failed" and f"t.csv, line {line}: " in row["warnings"][0] and cause in row["warnings"][0]
        )
    truths = [stats.binom.sf(9, 50, 0.01), stats.binom.sf(29, 1000, 0.001), 1, 0]
    assert [row["estimate"] for row in result.rows if row["status"] == "ok"] == pytest.approx(truths, rel=1e-9, abs=0)


def test_bad_lists_and_a_table_with_no_good_row(tmp_path):
    result = from_text(tmp_path, 'score,eigenvalues\n9,"[1, x]"\n9,[]\n9,"[1, nan]"\n9,\n9,2\n9,[2]\n')
    assert [row["status"] for row in result.rows] == ["failed"] * 4 + ["ok"] * 2
    assert result.rows[4]["estimate"] == result.rows[5]["estimate"] == pytest.approx(stats.chi2.sf(4.5, 1), rel=1e-9)
    spec = write_spec(tmp_path / "s.yaml", **SITES | AS_FILE, cases=[{"rate": 2, "size": 5, "seen": 1}])
    (row,) = run(spec).rows
    assert row["status"] == "failed" and "s.yaml, line 2: distribution.p" in row["warnings"][0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event": {"at_least": "scores"}}, "Did you mean 'score'"),
        ({"event": {"atleast_": "score"}}, "Unknown key"),
        ({"distribution": {"type": "chi_squared", "df": "eigenvalues"}}, "Expected one number"),
        ({"let": {"score": 1}}, "has a column 'score' too"),
        ({"cases": []}, "no rows"),
        ({"cases": [1]}, "Expected a case"),
        ({"cases": "genes.csv"}, "Expected a table"),
        ({"cases": {"score": [1], "Score": [2]}}, "both called"),
        ({"cases": {"score": [1], "eigenvalues": [1, 2]}}, "an entry for every case"),
        ({"cases": {"score": range(10**6 + 1)}}, "limit of 1,000,000"),
        ({"sweep": {"cases.file": ["a"]}}, "no file a|cannot be swept"),
    ],
)
def test_a_fault_of_the_spec_is_no_failed_row(changes, message):
    with pytest.raises(SpecError, match=message):
        run(GENES | {"cases": COLUMNS} | changes)


def test_a_table_combines_with_let_sweeps_lists_and_methods():
    spec = {
        "command": "overshoot",
        "cases": {"a": [1, 2.5]},
        "let": {"b": "a * k", "k": 1},
        "sweep": {"let.k": [1, 2]},
        "distribution": {"type": "gamma", "shape": "b", "rate": 1},
        "n": [2, 3],
        "threshold": [8, 9],
        "seed": 1,
    }
    for changes in ({}, {"methods": ["oet", "auto"], "samples": 200}):
        rows = run(spec | changes).rows
        assert [row["method"] for row in rows[:8:4]] == changes.get("methods", ["auto", "auto"])
        rows = [row for row in rows if (row["quantity"], row["method"]) == ("probability", "auto")]
        cases = [(k, a, n, x) for k in (1, 2) for a in (1, 2.5) for n in (2, 3) for x in (8, 9)]
        assert [(row["let.k"], row["case.a"], row["n"], row["threshold"]) for row in rows] == cases
        truths = [stats.gamma.sf(n * x, n * a * k) for k, a, n, x in cases]
        assert [row["estimate"] for row in rows] == pytest.approx(truths, rel=1e-9, abs=0)


def test_every_command_takes_a_table():
    spec = {"distribution": {"type": "normal", "sd": "s"}, "cases": {"n": [4, 4, 9], "s": [1, -1, 3]}, "seed": 1}
    z = stats.norm.isf(1e-9)

    def found(**keys):
        rows = run(spec | keys).rows
        assert [row["case.s"] for row in rows if row["status"] == "failed"] == [-1]
        return [row for row in rows if row["status"] == "ok" and row.get("quantity") == rows[0].get("quantity")]

    assert [row["estimate"] for row in found(command="quantile", probability=1e-9)] == pytest.approx([z / 2, z])
    solve = {"for": "x", "between": [0, 9], "target": 1e-9}
    solved = found(command="tail", event={"above": "x"}, solve=solve)
    assert [row["estimate"] for row in solved] == pytest.approx([z / 2, z])
    assert len(found(command="boundary", boundary={"upper": "3 * s"})) == 2
    verdicts = found(command="check-efficiency", event={"above": 2}, methods=["oet"], nu=2)
    assert [row["rate"] for row in verdicts] == pytest.approx([2, 2 / 9])


def test_files_written_by_column_are_those_written_by_row():
    names = ["=1+1", 'a "b", 50%', "café\n", None]
    cases = {"gene": names, "score": [90, 6000.5, -1, None], "eigenvalues": [[2, 2, 2]] * 4, "depth": [1.5, None, 2, 3]}
    result = run(GENES | {"cases": cases})
    texts = to_csv(result.table), result.to_json()
    assert type(result.rows) is list and result.rows[0]["warnings"] is not result.rows[1]["warnings"]
    assert texts == (to_csv(result.rows), Result(**vars(result)).to_json())
    written = list(csv.DictReader(texts[0].splitlines()))
    assert [row["case.gene"] for row in written] == ["'=1+1", 'a "b", 50%', "café ", ""]
    assert written[1]["estimate"].endswith("e-650") and json.loads(texts[1])["rows"] == result.rows


def test_a_broken_run_goes_on_and_verifies(tmp_path, monkeypatch):
    monkeypatch.setattr(case_grid, "CASES_AT_ONCE", 40)
    monkeypatch.setattr(batches, "_ROWS_A_TASK", 20)
    cases = [{"rate": 0.01, "size": 100 + i, "seen": i % 30} for i in range(100)]
    path = write_spec(tmp_path / "t.yaml", **SITES | AS_FILE, cases=cases)
    job, prepare, calls = load_job(path, None, Overrides()), Together.prepare, []

    def interrupted(self, questions, budget):
        calls.extend([len(questions)] if type(self) is Together else [])
        if type(self) is Together and len(calls) == 4:
            raise KeyboardInterrupt
        return prepare(self, questions, budget)

    monkeypatch.setattr(Together, "prepare", interrupted)
    shares = []
    with closing(Threads(1)) as executor:
        with pytest.raises(KeyboardInterrupt):
            run_to_files(job, tmp_path, executor, False, None, print)
        run_to_files(job, tmp_path, executor, False, shares.append, print)
    assert len(calls) == 6 and shares == sorted(shares) and shares[-1] == pytest.approx(1)
    assert digits(read_result(tmp_path / "t.json").rows) == digits(run(path).rows)
    assert raresim("verify", path, "--against", tmp_path, "--seed", 5).exit_code == 0
    document = stored(tmp_path / "t.json")
    document["rows"][7]["log10_estimate"] += 1e-6
    document["rows"][7]["estimate"] *= 10**1e-6
    (tmp_path / "t.json").write_text(json.dumps(document))
    assert raresim("verify", path, "--against", tmp_path).exit_code == 1


def test_rows_on_other_processes_have_the_same_digits(monkeypatch):
    monkeypatch.setattr(executors, "_SECONDS_A_WORKER", 1e-6)
    plan = load_plan(spec_with(seed={"from": 1, "to": 60}, samples=500), None)
    with closing(Threads(1)) as one, closing(Threads(2)) as two:
        expected = digits(execute(plan, one).rows)
        assert digits(execute(plan, two).rows) == expected
        (child,), workers = two._processes._children, two._processes
        here = workers.share(None)
        while child.pid not in [call.result() for call in [workers.submit(_process, here) for _ in range(2)]]:
            assert child.poll() is None
        assert digits(execute(plan, two).rows) == expected
        child.kill()
        assert digits(execute(plan, two).rows) == expected


def _process(_):
    import os
    import time

    time.sleep(0.02)
    return os.getpid()


def test_a_script_needs_no_main_guard(tmp_path):
    script = f"""
import raresim_cli
from raresim_cli.engine import executors
executors._SECONDS_A_WORKER = 1e-6
print(len(raresim_cli.run({spec_with(seed={"from": 1, "to": 200}, samples=500)!r}, workers=2).rows))
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("200\n", "")


@pytest.mark.parametrize(
    ("spec", "column", "truth"),
    [
        ({"event": {"above": "normal_quantile(1 - v)"}}, [0.05, 1e-15], 1e-15),
        ({"let": {"level": "1 - v"}, "event": "x > normal_quantile(level)"}, [0.05, 1e-15], 1e-15),
        ({"distribution": {"type": "binomial", "trials": 2, "p": "1 - v"}}, [0.9, 0.999999999999], 1e-24),
        ({"distribution": {"type": "binomial", "trials": 2, "p": "1 - normal_cdf(v)"}}, [1, 7], stats.norm.sf(7) ** 2),
    ],
)
def test_formulas_over_columns_keep_the_digits_that_cancel(spec, column, truth):
    spec = GENES | {"distribution": {"type": "normal"}, "event": {"at_least": 2}} | spec
    assert run(spec | {"cases": {"v": column}}).rows[1]["estimate"] == pytest.approx(truth, rel=1e-10, abs=0)
    overshoot = {"command": "overshoot", "distribution": spec["distribution"], "n": 1, "threshold": 1.5}
    if "v" in str(spec["distribution"]):
        assert run(overshoot | {"cases": {"v": column}}).rows[4]["estimate"] == pytest.approx(truth, rel=1e-10, abs=0)


@pytest.mark.parametrize(("name", "event"), [("e", "x > 9"), ("exp", "x > 9"), ("mean", "mean > 9")])
def test_a_column_with_a_second_meaning_stops_the_run(name, event):
    spec = GENES | {"distribution": {"type": "poisson", "mean": name}, "event": event, "cases": {name: [1.5, 2.5]}}
    with pytest.raises(SpecError, match=f"(writes|table of cases gives the name) '{name}'"):
        run(spec)


def test_a_table_that_no_formula_uses_is_noted():
    result = run(GENES | {"distribution": {"type": "normal"}, "event": "x > 1e0", "cases": {"e": ["a", "b"]}})
    assert [row["estimate"] for row in result.rows] == pytest.approx([stats.norm.sf(1)] * 2)
    assert "all alike" in result.notes[0]


def test_codes_and_lists_in_a_file_with_decimal_commas(tmp_path):
    text = "gene;score;eigenvalues\n2310009E13;7,5;[1,5 1,5]\n1E5;9;[2,5]\n2E5;9;[1,5, 2]\n"
    first, *others = from_text(tmp_path, text).rows
    assert (first["case.gene"], first["estimate"]) == ("2310009E13", pytest.approx(np.exp(-2.5)))
    assert ["two ways" in row["warnings"][0] for row in others] == [True, True]
    assert_genes(from_text(tmp_path, "gene;score;eigenvalues\nA;90;[2,2,2]\nB;600;[3,3,1,1]\n"))


def test_a_failed_walk_is_named_for_what_was_asked():
    walk = {"command": "boundary", "distribution": {"type": "normal"}, "n": 3, "boundary": {"upper": "h"}}
    rows = run(walk | {"quantities": ["survival"], "cases": {"h": [1, None]}}).rows
    assert [(row["quantity"], row["status"]) for row in rows] == [("survival", "ok"), ("survival", "failed")]


def test_a_resumed_run_keeps_its_rows_apart_after_a_batch_failed(monkeypatch):
    """A failure is not journalled, so the second run leaves fewer rows to the general path than the first."""
    plan = load_plan(SITES | {"cases": {"rate": [0.1, 0.1], "size": [10, 10], "seen": [5, 10]}}, None, Overrides())
    saved = {}

    def record(number, state):
        if state.failure is None:
            saved[number] = state

    with closing(Threads(1)) as executor:
        with monkeypatch.context() as patch:
            patch.setattr(Together, "prepare", lambda *_: 1 / 0)
            execute(plan, executor, record=record)
        rows = execute(plan, executor, saved=saved).rows
    assert [row["log10_estimate"] for row in rows] == pytest.approx([np.log10(0.0016349374), -10])


def test_a_fault_in_the_only_key_that_uses_the_table_is_the_only_one_shown(tmp_path):
    with pytest.raises(SpecError, match="shadow") as caught:
        from_text(tmp_path, "x,level\n1,3\n", GENES | {"distribution": {"type": "normal"}, "event": "x > level"})
    assert "uses none" not in str(caught.value)


@pytest.mark.parametrize("name", ["quantity", "side", "name"])
def test_a_name_that_is_also_a_key_of_the_spec_is_still_read(name):
    law = {"type": "sum", "for": {name: ["lam", "2 * lam"]}, "of": {"type": "poisson", "mean": name}}
    spec = {"command": "tail", "cases": {"lam": [1, 2]}, "distribution": law, "n": 4, "statistic": "sum", "seed": 1}
    for level, levels in (("20 * lam", [20, 40]), (40, [40, 40])):
        found = [row["estimate"] for row in run(spec | {"event": {"at_least": level}}).rows]
        assert found == pytest.approx(stats.poisson.sf(np.subtract(levels, 1), [12, 24]), rel=1e-9, abs=0)


def test_a_sampler_that_refuses_one_case_of_a_long_sweep_stops_it_before_any_work():
    spec = {"command": "tail", "distribution": {"type": "gamma", "shape": 2, "rate": 1}, "event": {"at_least": 5}}
    with pytest.raises(SpecError, match="asmussen-kroese"):
        load_plan(spec | {"n": [*range(1, 201), 10**9], "methods": ["asmussen-kroese"]}, None)

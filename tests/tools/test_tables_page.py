from dataclasses import replace

import pytest

import raresim_cli
from tools.tables_page import comparison_page, main

TAIL = {"command": "tail", "distribution": {"type": "normal"}, "n": 100, "event": {"at_least": 1}, "seed": 1}
KNOWN = [
    {"truth": 7.619853024e-24},
    {"where": {"method": "oet"}, "printed": {"estimate": 7.7e-24, "cov": 3.4, "seconds": 12.5}, "note": "|v| is *off*"},
]


@pytest.fixture(scope="module")
def paper():
    spec = TAIL | {"name": "paper", "description": "A table.", "methods": ["auto", "oet"], "samples": 1000}
    result = raresim_cli.run(spec | {"known": KNOWN})
    sampled = {"estimate": 7.5912e-24, "relative_error": 0.01, "cov": 3.4567}
    return replace(result, rows=[result.rows[0], result.rows[1] | sampled])


def test_printed_true_and_our_values_stand_side_by_side(paper):
    lines = comparison_page([paper]).splitlines()
    assert "| quantity | true | auto, ours | oet, printed | oet, ours |" in lines
    assert "| probability | 7.619853e-24 | 7.619853e-24 | 7.7e-24 | 7.591(76)e-24 |" in lines
    assert "| probability | 3.4 / 3.46 |" in lines
    assert {"A table.", r"- \|v\| is \*off\*"} <= set(lines)


@pytest.mark.parametrize(
    ("change", "cell"),
    [
        ({"estimate": None, "log10_estimate": -2000.5}, "3.162(32)e-2001"),
        ({"estimate": -1.25, "status": "warning"}, "-1.250(12) †"),
        ({"estimate": 0.0, "relative_error": None, "ci_high": 3.7e-3}, "under 0.0037"),
        ({"status": "failed"}, "failed"),
        ({"interval": "numerical", "relative_error": 3e-4}, "7.59e-24"),
    ],
)
def test_every_kind_of_estimate(paper, change, cell):
    assert f"| {cell} |\n" in comparison_page([replace(paper, rows=[paper.rows[1] | change])])


def test_the_page_ignores_order_and_timings_and_puts_papers_first(paper):
    verdicts = raresim_cli.run(TAIL | {"name": "b", "methods": ["naive"], "nu": [2]}, command="check-efficiency")
    true, bare = raresim_cli.run(TAIL | {"name": "c", "known": KNOWN[:1]}), raresim_cli.run(TAIL | {"name": "a"})
    page = comparison_page([bare, verdicts, true, paper])
    slower = replace(paper, rows=[row | {"seconds": 99.0} for row in paper.rows])
    assert page == comparison_page([slower, true, verdicts, bare])
    assert [line[3:] for line in page.splitlines() if line.startswith("## ")] == ["paper", "c", "b", "Other results"]
    assert "| naive | 0.5 | inefficient: samples grow like exp(0.5 n) |" in page
    assert page.endswith("printed values: a.\n")


def test_a_bad_result_leaves_the_page_as_it_was(paper, tmp_path, capsys):
    stored, page = tmp_path / "paper.json", tmp_path / "docs" / "tables.md"
    stored.write_text(paper.to_json())
    main([str(stored), "--out", str(page)])
    with pytest.raises(SystemExit, match="2"):
        main([str(stored), str(tmp_path / "absent.json"), "--out", str(page)])
    assert "absent.json: cannot be read" in capsys.readouterr().err
    assert page.read_text(encoding="utf-8") == comparison_page([paper])

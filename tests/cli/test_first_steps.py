"""Asking without a file, and finding out what there is."""

import re

import pytest

from raresim_cli.cli.examples import example_paths
from raresim_cli.estimators.registry import METHOD_NAMES
from raresim_cli.spec.laws.building import law_types
from raresim_cli.spec.load import load_plan
from tests.cli.running import raresim, stored, write_spec

QUESTION = "P(mean of 100 steps >= 1.5); each step is exponential(rate 1)"
KEYS = {"distribution": "{type: exponential, rate: 1}", "n": 100, "event": "mean >= 1.5"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_question_needs_no_file(tmp_path):
    piped = raresim("tail", "-", piped="".join(f"{key}: {value}\n" for key, value in KEYS.items()))
    by_options = raresim("run", "--set=command=tail", *(f"--set={key}={value}" for key, value in KEYS.items()))
    assert piped.stdout == by_options.stdout
    assert piped.stdout.startswith(QUESTION) and "5.924540335" in piped.stdout
    assert stored(tmp_path / "results/tail.json")["question"] == QUESTION


@pytest.mark.parametrize(
    ("arguments", "piped", "words"),
    [
        (["tail"], None, "raresim init tail"),
        (["run", "-"], "", "standard input: A spec is a mapping"),
        (["tail", "-"], "n: 1\nsampels: 2", "standard input, line 2: sampels"),
        (["tail", "--set", "n=2"], None, "distribution: This key is missing"),
        (["init", "riun"], None, "Did you mean 'ruin'?"),
    ],
)
def test_slips(arguments, piped, words):
    done = raresim(*arguments, piped=piped)
    assert (done.exit_code, words in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(("topic", "names"), [("laws", law_types()), ("methods", METHOD_NAMES), ("examples", None)])
def test_a_list_has_every_name(topic, names):
    text = raresim("list", topic).stdout
    assert re.findall(r"^(\S+)  +\S", text, re.M) == list(names or example_paths())
    assert max(map(len, text.splitlines())) <= 80


def test_an_example_with_data_loads_wherever_it_is_saved(tmp_path):
    names = [name for name, path in example_paths().items() if "file:" in path.read_text()]
    assert names
    for name in names:
        (tmp_path / "mine.yaml").write_text(raresim("init", name).stdout)
        assert load_plan(tmp_path / "mine.yaml", None).data_files


def test_notes_that_differ_in_their_numbers_are_told_once(tmp_path):
    known = [{"where": {"n": n}, "note": f"Off by {n / 7:.2e}."} for n in (20, 30, 40)]
    spec = write_spec(tmp_path / "t.yaml", n=[20, 30, 40], methods=["auto"], known=known)
    brief, full = (raresim("tail", spec, *flag).stderr for flag in ([], ["--details"]))
    assert (brief.count("Off by"), "2 more like it" in brief, full.count("Off by")) == (1, True, 3)


@pytest.mark.parametrize(
    ("words", "offered"), [("init ru", "ruin"), ("tail --method sp-i", "sp-is"), ("list me", "methods")]
)
def test_completion(words, offered, monkeypatch):
    monkeypatch.setenv("_ROOT_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"root {words}")
    monkeypatch.setenv("COMP_CWORD", str(len(words.split())))
    assert raresim().stdout.split() == [offered]

"""Every example in the manual runs, and every link leads somewhere."""

import contextlib
import json
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import raresim_cli
from tests.cli.running import raresim
from tests.truth import assert_holds, poisson_mass

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPE = "# raresim_cli/"


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{index}")
        for page in PAGES
        for index, text in enumerate(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))
    ]


@pytest.mark.parametrize("text", [block for block in blocks("yaml") if "tutorial" not in block.id])
def test_specs(text, tmp_path):
    (tmp_path / "spec.yaml").write_text(text)
    for block in blocks("csv"):
        (tmp_path / block.values[0].splitlines()[0].removeprefix("# ")).write_text(block.values[0])
    rows = raresim_cli.run(tmp_path / "spec.yaml").rows
    assert rows
    assert [row["warnings"] for row in rows if row["method"] == "auto" and row["status"] != "ok"] == []
    assert all(row["status"] != "failed" for row in rows)


@pytest.mark.parametrize("text", [block for block in blocks("python") if not block.values[0].startswith(RECIPE)])
def test_python(text):
    done = subprocess.run([sys.executable, "-c", text], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def sessions():
    """The commands in the manual, each with what it is shown to print."""
    shown = [block for block in blocks("console") if block.id.startswith(("tutorial", "README"))]
    return [pytest.param(*block.values[0].split("\n", 1), id=block.id) for block in shown]


def printed_by(command, folder):
    for block in blocks("yaml") + blocks("csv"):
        first, _, rest = block.values[0].partition("\n")
        if "tutorial" in block.id:
            (folder / first.removeprefix("# ")).write_text(rest)
    with contextlib.chdir(folder):
        done = raresim(*shlex.split(command)[2:])
    told = [textwrap.fill(line, 80, subsequent_indent="  ") + "\n" for line in done.stderr.splitlines()]
    return done.stdout + "".join(line for line in told if not line.startswith("Wrote"))


@pytest.mark.parametrize(("command", "shown"), sessions())
def test_the_tutorial_shows_what_is_printed(command, shown, tmp_path):
    """The words are the same. A bound, and with it the digits shown, may move with the platform's rounding."""
    printed = printed_by(command, tmp_path)
    ours, theirs = (
        re.split(r"(\d+\.?\d*)", " ".join(re.sub(r"< \de-\d+|--+", "", text).split())) for text in (shown, printed)
    )
    assert ours[::2] == theirs[::2], printed
    for one, other in zip(ours[1::2], theirs[1::2], strict=True):
        decimals = min(len(number.partition(".")[2]) for number in (one, other))
        assert float(one) == pytest.approx(float(other), rel=1e-7, abs=2 * 10.0**-decimals * (decimals > 0)), printed


def test_a_new_law_and_a_new_method_touch_only_the_places_named(tmp_path):
    shutil.copytree(ROOT / "raresim_cli", tmp_path / "raresim_cli")
    for block in blocks("python"):
        if (text := block.values[0]).startswith(RECIPE):
            with (tmp_path / text.splitlines()[0].removeprefix("# ")).open("a") as file:
                file.write(text)
    with (tmp_path / "raresim_cli/estimators/registry.py").open("a") as registry:
        registry.write("from raresim_cli.estimators.sums.partial import Partial\n_method('partial')(lambda: Partial)\n")
    (tmp_path / "new.yaml").write_text(
        "distribution: {type: skellam, up: 1, down: 2}\nn: 10\nevent: {at_least: 2}\nseed: 1\n"
        "methods: [auto, oet, sp-is, {name: partial, share: 0.95}]\n"
    )
    command = [sys.executable, "-m", "raresim_cli", "tail", "new.yaml", "--format", "json"]
    rows = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)["rows"]
    truth = sum(poisson_mass(20, down) * poisson_mass(10, up) for down in range(60) for up in range(down + 20, 100))
    assert len(rows) == 4
    for row in rows:
        assert_holds(row, truth, 0.011)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

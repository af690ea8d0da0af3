"""How long specs and data files take to load."""

import tempfile
import time
from pathlib import Path

import numpy as np

from raresim_cli.spec.load import load_plan

TAIL = "n: 1\nstatistic: sum\nevent: {at_least: 5000}\ndistribution: "


def seconds_to_load(folder, spec):
    (folder / "spec.yaml").write_text(spec)
    start = time.process_time()
    load_plan(folder / "spec.yaml", "tail")
    return time.process_time() - start


def measure():
    rng = np.random.default_rng(1)
    paid, p = rng.gamma(2, 600, 10**6).tolist(), rng.uniform(0, 0.02, 10**5).tolist()
    european = str.maketrans(",.", ".,")
    files = {
        "plain.csv": "id,region,paid\n" + "".join(f"{i},north,{x:.2f}\n" for i, x in enumerate(paid)),
        "commas.csv": "id;paid\n" + "".join(f"{i};{x:,.2f}\n" for i, x in enumerate(paid)).translate(european),
        "totals.csv": "id,paid\n" + "".join(f"{i},USD {x:.2f}\n" for i, x in enumerate(paid)) + f",USD {sum(paid):.2f}",
        "p.csv": "p\n" + "\n".join(map(str, p)),
    }
    sweep = "n: {from: 1, to: 100}\nsweep: {event.at_least: {from: 1.1, to: 2, points: 100}}\n"
    trials = [
        ("A million-row CSV", TAIL + "{type: empirical, file: plain.csv, column: paid}", 3),
        ("A million rows with decimal commas", TAIL + "{type: empirical, file: commas.csv, column: paid}", 3),
        ("A million rows with a currency and a sum", TAIL + "{type: empirical, file: totals.csv, column: paid}", 4),
        ("100,000 terms in the spec", TAIL + f"{{type: sum, of: {{type: bernoulli, p: {p}}}}}", 1),
        ("100,000 terms in a file", TAIL + "{type: sum, of: {type: bernoulli, p: {file: p.csv}}}", 1),
        ("A sweep of 10,000 rows", sweep + "distribution: {type: exponential, rate: 1}", 1),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in files.items():
            (folder / file).write_text(text)
        seconds_to_load(folder, TAIL + "{type: normal}")  # imports
        for what, spec, target in trials:
            seconds = seconds_to_load(folder, spec)
            yield f"{what}: loading", f"{seconds:.2f} s", f"under {target} s", seconds < target

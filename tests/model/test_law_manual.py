"""The manual has a working example of every type of law."""

import re
from pathlib import Path

import numpy as np

from raresim_cli.spec.laws.building import law_types
from raresim_cli.spec.load import load_plan

MANUAL = Path(__file__).parents[2] / "docs" / "laws.md"


def test_every_type_has_an_example_that_loads(tmp_path):
    examples = re.findall(r"`(\{type: (\w+).*\})` \|$", MANUAL.read_text(), re.MULTILINE)
    assert {name for _, name in examples} == set(law_types())
    np.savetxt(tmp_path / "claims.csv", [100, 250, 900], header="paid", comments="")
    for example, name in examples:
        bound = "[9, 9]" if name in ("multivariate_normal", "independent") else "9"
        (tmp_path / "spec.yaml").write_text(f"distribution: {example}\nn: 5\nevent: {{at_least: {bound}}}\n")
        load_plan(tmp_path / "spec.yaml", "tail")

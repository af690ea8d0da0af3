import math

import mpmath
import numpy as np
import pytest
import yaml

from raresim_cli import run
from raresim_cli.model.boundaries.shapes import Boundary
from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.formula import parse_formula


def spec(upper, let):
    keys = {"command": "boundary", "distribution": "normal", "n": 2, "statistic": "z", "seed": 1}
    return keys | {"let": let, "boundary": {"upper": yaml.safe_load(upper)}}


@pytest.mark.parametrize(
    "upper", ["c", "[c, c]", "c * one", "{times: [0, 1], values: [c, c]}", "{from: c, to: c, points: 2}"]
)
def test_z_along_a_walk(upper):
    later = mpmath.quad(lambda x: mpmath.npdf(x) * mpmath.ncdf(x - 5 * mpmath.sqrt(2)), [-10, 0, 3, 5])
    (row,) = run(spec(upper, {"c": 5, "one": [1, 1]})).rows
    assert row["status"] == "ok"
    miss = row["log10_estimate"] * math.log(10) - mpmath.log(mpmath.ncdf(-5) + later)
    assert abs(miss) <= 5 * row["relative_error"] + 1e-12


def test_a_name_cannot_shadow_the_time():
    with pytest.raises(SpecError, match=r"boundary\.upper: `let` gives the name 'k'"):
        run(spec("k", {"k": 1}))


@pytest.mark.parametrize(
    ("text", "jumps"), [("floor(k / 3.5)", [3.5, 7]), ("round(k / 5)", [2.5, 7.5]), ("mod(k + 1, 4.5)", [3.5, 8])]
)
def test_roundings_have_kinks(text, jumps):
    kinks = Boundary.formula(parse_formula(text, ["k"])).kinks(10)
    assert np.unique(kinks.round(9)).tolist() == jumps

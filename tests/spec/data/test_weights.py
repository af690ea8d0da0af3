import math

import numpy as np
import pytest

from raresim_cli import run
from raresim_cli.model.laws.families.empirical import Empirical
from raresim_cli.spec.errors import SpecError

COUNTS = "amount,count\n120,7\n1340,7\n87,7\n2210,3\n2210,4\n455,7\n990,7\n5000,0\n"
SHARES = "amount,count\n" + "".join(f"{amount},0.25\n" for amount in (120, 1340, 87, 2210, 455, 990))
TRUE_LOG10 = -7.296185691029394
"""Of a mean of 20 draws from the six claims reaching 1800, by exact convolution."""


@pytest.fixture
def tail(tmp_path):
    def tail(content=None, **law):
        if content is not None:
            (tmp_path / "d.csv").write_text(content)
            law = {"type": "empirical", "file": str(tmp_path / "d.csv"), "weights": "count"} | law
        (row,) = run({"command": "tail", "distribution": law, "n": 20, "event": {"at_least": 1800}, "seed": 1}).rows
        return row

    return tail


@pytest.mark.parametrize(
    ("content", "keys"),
    [(COUNTS, {"column": "amount"}), (COUNTS, {}), (COUNTS + "Total,42", {"weights": 2}), (SHARES, {})],
)
def test_a_column_of_weights(tail, content, keys):
    assert tail(content, **keys)["log10_estimate"] == pytest.approx(TRUE_LOG10, abs=1e-9)


@pytest.mark.parametrize("scale", [1, 0.01, 4e307])
def test_discrete_weights_are_scaled(tail, scale):
    row = tail(type="discrete", values=[0, 1800, 9], weights=[3 * scale, 2 * scale, 0])
    assert row["log10_estimate"] == pytest.approx(20 * math.log10(2 / 5), abs=1e-9)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("amount,count\n1,2\n3,-1\n", {}, "line 3: -1 in column count is negative"),
        ("amount,count\n1,2\n3,\n5,9\n", {}, "line 3: This row has a value but nothing in column count"),
        ("amount,count\n1,0\n3,0\n", {}, "Every weight"),
        (COUNTS, {"weights": "cuont"}, "weights.*Did you mean 'count'"),
        (COUNTS, {"column": "count"}, "the same column"),
        (COUNTS, {"weights": [1, 2]}, "Name a column"),
        (None, {"weights": [1, 2], "probabilities": [0.5, 0.5]}, "not both"),
        (None, {"weights": [1, -2]}, "0 or more"),
        (None, {"weights": [0, 0]}, "all 0"),
        (None, {"weights": [1, 2, 3]}, "dimension 3"),
    ],
)
def test_bad_weights(tail, content, keys, message):
    with pytest.raises(SpecError, match=f"(?s){message}"):
        tail(content, **(keys if content else {"type": "discrete", "values": [0, 1]} | keys))


@pytest.mark.parametrize(("top", "is_thin"), [(1, True), (5, True), (6, False)])
def test_counts_get_the_caution_of_the_rows_that_they_stand_for(top, is_thin):
    values, counts, theta = np.array([0.0, 1, 10]), np.array([900, 100, top]), np.ones(1)
    cautions = Empirical(values, counts.astype(float)).cautions(theta)
    assert cautions == Empirical(np.repeat(values, counts)).cautions(theta)
    assert bool(cautions) == is_thin


@pytest.mark.parametrize("scale", [1e-6, 1.5, 1000.001])
def test_with_fractional_weights_a_row_is_one_observation(scale):
    values, theta = np.linspace(0, 1, 1000), np.ones(1)
    weights = np.full(1000, scale)
    assert not Empirical(values, weights).cautions(theta)
    law = Empirical(np.append(values, 10), np.append(weights, 50 * scale))
    for mapped in (law, law.absorb(np.array([[2.0]]), np.ones(1))):
        assert "the most extreme of the 1,001 observations" in mapped.cautions(theta)[0]
    weights[500] *= 2000
    assert "the most influential of the 1,000 observations" in Empirical(values, weights).cautions(theta)[0]

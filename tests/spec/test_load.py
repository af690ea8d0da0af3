import json
import math
from pathlib import Path

import numpy as np
import pytest
import yaml

from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.laws.building import _OTHER_NAMES
from raresim_cli.spec.load import Overrides, load_plan

NORMAL, EXPONENTIAL = {"type": "normal"}, {"type": "exponential", "rate": 1}
PLANE = {"type": "independent", "components": [NORMAL, EXPONENTIAL]}
BASE = {"distribution": EXPONENTIAL, "n": 10, "seed": 1}


def plan(command="tail", overrides=None, **keys):
    question = {"event": {"at_least": 2}} if command == "tail" else {}
    return load_plan(BASE | question | keys, command, Overrides(**overrides or {}))


def problem(command="tail", **keys):
    (case,) = plan(command, **keys).cases
    return case.problem


def sum_of(of, **keys):
    return {"type": "sum", "of": of, **keys}


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        ({"type": "normal", "mean": 2, "sd": 3}, 2, 9),
        ({"type": "exponential", "mean": 4}, 4, 16),
        ({"type": "gamma", "shape": 3, "rate": 2}, 1.5, 0.75),
        ({"type": "gamma", "scale": 2, "shape": 3}, 6, 12),
        ({"type": "Chi-Squared", "df": 3, "noncentrality": 2}, 5, 14),
        ({"type": "laplace", "scale": 3, "loc": 1}, 1, 18),
        ({"type": "uniform", "low": 1, "high": 7}, 4, 3),
        ({"type": "inverse_gaussian", "mean": 2, "shape": 4}, 2, 2),
        ({"type": "multivariate_normal", "mean": [1], "cov": [[4]]}, 1, 4),
        ({"type": "bernoulli", "p": 0.2}, 0.2, 0.16),
        ({"type": "binomial", "trials": 10, "p": 0.2}, 2, 1.6),
        ({"type": "poisson", "mean": 3}, 3, 3),
        ({"type": "negative_binomial", "r": 2, "p": 0.25}, 6, 24),
        ({"type": "discrete", "values": [0, 4], "probabilities": [0.75, 0.25]}, 1, 3),
        ({"type": "scipy", "name": "exponnorm", "K": 2}, 2, 5),
        ({"type": "affine", "of": EXPONENTIAL, "scale": -2, "shift": 5}, 3, 4),
        ({"type": "affine", "of": PLANE, "matrix": [[2, 3]]}, 3, 13),
        ({"type": "clipped", "of": NORMAL, "low": 0}, (2 * math.pi) ** -0.5, 0.5 - 0.5 / math.pi),
        ({"type": "truncated", "of": EXPONENTIAL, "low": 3, "high": "inf"}, 4, 1),
        ({"type": "sum", "terms": [EXPONENTIAL, NORMAL, 3], "weights": [2, 1, -1]}, -1, 5),
        ({"type": "sum", "terms": [{"type": "poisson", "mean": k} for k in range(1, 31)]}, 465, 465),
        (sum_of({"type": "gamma", "shape": [1, 2], "scale": 3}, weights=[1, -2]), -9, 81),
        (sum_of({"type": "chi_squared", "df": 1}, weights=[1, 2, 3]), 6, 28),
        (sum_of({"type": "bernoulli", "p": [0.5, 0.1]}, weights=2), 1.2, 1.36),
        (sum_of({"type": "discrete", "values": [0, 2]}, weights=[1, 2]), 3, 5),
        (sum_of({"type": "compound", "count": {"type": "poisson", "mean": [1, 2]}, "severity": EXPONENTIAL}), 3, 6),
        ({"type": "mixture", "components": [0, EXPONENTIAL], "weights": [0.5, 0.5]}, 0.5, 0.75),
        ({"type": "markov", "transition": [[0.75, 0.25], [0.75, 0.25]], "increments": [0, 4]}, 1, 3),
        ({"type": "markov", "transition": [[0.5, 0.5], [0.5, 0.5]], "increments": [[0, 2], [2, 0]]}, 1, 1),
    ],
    ids=lambda value: value["type"] if isinstance(value, dict) else "",
)
def test_each_key_reaches_its_parameter(law, mean, variance):
    built = problem(distribution=law, methods="naive").limit
    assert (built.mean[0], built.hessian(np.zeros(1))[0, 0]) == pytest.approx((mean, variance), rel=1e-6)


def test_a_chain_starts_before_step_one_and_pays_on_arrival():
    chain = {"type": "markov", "transition": [[0.9, 0.1], [0.4, 0.6]], "increments": [0, 1]}
    assert problem(distribution=chain | {"initial": [0, 1]}, n=1).total.mean[0] == pytest.approx(0.6)
    assert problem(distribution=chain | {"initial": "Stationary"}, n=1).total.mean[0] == pytest.approx(0.2)


def test_a_mixture_per_path_keeps_its_component():
    law = {"type": "mixture", "per": "path", "components": [NORMAL, NORMAL | {"mean": 2}]}
    assert problem(distribution=law).total.hessian(np.zeros(1))[0, 0] == pytest.approx(10 + 100)


@pytest.mark.parametrize(
    ("event", "inside", "outside"),
    [
        ({"at_least": [1, None], "below": [None, "n / 5"]}, [[1, 1.9]], [[0.9, 0], [1, 2]]),
        ({"at_least": [1, None], "above": [None, 1]}, [[1, 1.1]], [[1, 1]]),
        ({"matrix": [[1, -1]], "at_most": -1}, [[0, 1]], [[1, 1]]),
        ({"cone": {"vertex": [1, 1], "generators": [[1, 0], [1, 1]]}}, [[1, 1], [3, 2]], [[2, 3], [2, 0.9]]),
        ({"cone": {"vertex": [1, 1], "generators": [[1, 0]], "free": [[1, 1]]}}, [[-4, -5]], [[2, 3]]),
        ({"paraboloid": {"vertex": [1, 2], "curvature": 3}}, [[4, 3]], [[3.9, 1]]),
        ({"where": "x1 * x2 >= n and x1 > 0"}, [[2, 5]], [[-2, -5], [3, 3]]),
        ({"any_of": [{"above": [1, 1]}, {"any_of": [{"where": "x1 < -1"}]}]}, [[2, 2], [-2, 0]], [[0, 2]]),
    ],
)
def test_events(event, inside, outside):
    built = problem(distribution=PLANE, event=event, methods="naive").event
    assert built.contains(np.array(inside, float)).all()
    assert not built.contains(np.array(outside, float)).any()


def test_x_is_the_scalar_statistic():
    event = problem(event={"where": "1 < x <= 2"}, methods="naive").event
    assert event.contains(np.array([[1.0], [2.0]])).tolist() == [False, True]


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ({"from": 0.1, "to": 0.7, "step": 0.2}, [0.1, 0.3, 0.5, 0.7]),
        ({"from": 3, "to": 1}, [3, 2, 1]),
        ({"from": 0, "to": 0.3, "points": 4}, [0, 0.1, 0.2, 0.3]),
        ({"from": 1e-300, "to": 1, "points": 4, "spacing": "log"}, [1e-300, 1e-200, 1e-100, 1]),
        ({"from": "n", "to": "2 * n", "step": 4}, [10, 14, 18]),
        (["1e0", "1.5 * n"], [1, 15]),
    ],
)
def test_ranges(written, values):
    assert [case.swept["at"] for case in plan("density", at=written).cases] == values


def test_whole_ranges_are_rounded_once():
    assert [case.n for case in plan(n={"from": 1, "to": 4, "points": 9, "spacing": "log"}).cases] == [1, 2, 3, 4]


def test_a_sweep_is_a_product_that_shares_its_objects():
    sweep = {"distribution.rate": [1, 2], "event.at_least": [3, 4, 5]}
    cases = plan(n=[5, 6], samples=[100, 200], seed=[1, 2], sweep=sweep).cases
    assert len(cases) == 48
    for case in cases:
        assert case.problem.distribution.mean[0] == 1 / case.swept["distribution.rate"]
        assert case.problem.event.low[0] == case.swept["event.at_least"]
        assert (case.problem.n, case.budget.samples) == (case.n, case.swept["samples_requested"])
    parts = [(c.problem.distribution, c.problem.event, c.problem, c.methods[0][1]) for c in cases]
    assert [len(set(map(id, objects))) for objects in zip(*parts, strict=True)] == [2, 3, 12, 1]


def test_a_formula_follows_n_across_a_sweep():
    cases = plan(n=[2, 4], event={"at_least": "1.5 * n"}, sweep={"statistic": ["mean", "sum"]}).cases
    assert [case.problem.event.low[0] for case in cases] == [3, 6, 3, 6]


def test_vector_points_and_powers():
    overshoot = problem("overshoot", distribution=PLANE, threshold=[None, "n / 5"], power=2)
    assert (overshoot.threshold.tolist(), overshoot.power.tolist()) == ([-math.inf, 2], [0, 2])
    cases = plan("density", distribution=PLANE, at=[[1, 2], [3, 4]]).cases
    assert [case.swept for case in cases] == [{"at": [1, 2]}, {"at": [3, 4]}]


def test_method_options():
    methods = ["SP_IS", {"name": "oet", "twist": 0.5, "label": "=weak"}, {"name": "proposal", "distribution": NORMAL}]
    built = dict(plan(distribution=NORMAL, methods=methods).cases[0].methods)
    assert list(built) == ["sp-is", "=weak", "proposal"]
    assert built["=weak"].twist == (0.5,)
    assert built["proposal"].distribution.mean[0] == 0


def test_options_win_over_the_spec():
    spec = {
        "methods": ["naive", {"name": "oet", "label": "mine"}],
        "baseline": "naive",
        "sweep": {"distribution.rate": [1, 2], "methods.1.twist": [0.1, 0.2], "seed": [4, 5]},
    }
    flags = {"methods": ("oet", "auto"), "samples": "1e3", "seed": "010", "assignments": ("distribution.rate=4",)}
    loaded = plan(overrides=flags, **spec)
    assert loaded.baseline is None
    assert [dict(case.methods)["mine"].twist for case in loaded.cases] == [(0.1,), (0.2,)]
    case = loaded.cases[0]
    assert (case.budget.samples, case.seed, case.problem.distribution.mean[0], case.methods[1][0]) == (
        1000,
        10,
        0.25,
        "auto",
    )


def test_null_removes_a_key():
    flags = {"assignments": ("distribution.rate=null", "distribution.mean=3")}
    assert plan(overrides=flags).resolved["distribution"] == {"type": "exponential", "mean": 3}


def test_a_drawn_seed_is_recorded():
    drawn = plan(seed=None)
    assert drawn.seed_drawn and 0 <= drawn.cases[0].seed == drawn.resolved["seed"] < 2**31
    resumed = plan(seed=None, overrides={"default_seed": 7})
    assert resumed.seed_drawn and resumed.cases[0].seed == 7
    assert plan(overrides={"default_seed": 7}).cases[0].seed == 1


def test_check_efficiency_takes_other_specs():
    tail = {"command": "tail", "distribution": NORMAL, "event": {"at_least": 1}}
    (case,) = load_plan(tail, "check-efficiency").cases
    assert (case.n, case.problem.n) == (None, 1000)
    assert "oet" in dict(case.methods) and all(method.is_twisting for _, method in case.methods)
    listed = {"distribution": NORMAL, "statistic": "sum", "boundary": {"upper": [3, None, "inf", 4]}, "methods": "auto"}
    (case,) = load_plan(listed, "check-efficiency").cases
    assert (case.n, case.problem.n, case.methods[0][0]) == (None, 4, "auto")
    with pytest.raises(SpecError, match="Add n"):
        load_plan(tail | {"statistic": "sum"}, "check-efficiency")


@pytest.mark.parametrize("upper", ["1 + t", "1 + k / n", [1.25, 1.5, 1.75, 2], {"times": [0, 1], "values": [1, 2]}])
def test_boundary_forms(upper):
    (side,) = problem("boundary", distribution=NORMAL, n=4, boundary={"upper": upper}).sides
    assert side.stated(np.arange(1.0, 5)) == pytest.approx([5, 6, 7, 8])


def test_infinities_survive_strict_json():
    ruin = plan("boundary", distribution=NORMAL | {"mean": -1}, n=math.inf, statistic="sum", boundary={"upper": 5})
    stored = json.loads(json.dumps(ruin.resolved, allow_nan=False))
    assert stored["n"] == "inf"
    assert load_plan(stored, None).cases[0].n == math.inf


def test_known_values():
    known = [{"where": {"n": 10}, "truth": "2.29e-217151", "printed": {"cov": 1.5}}, {"log10_truth": -3}]
    first, second = plan(known=known).known
    assert first.log10_truth == pytest.approx(math.log10(2.29) - 217151, abs=1e-9)
    assert (first.where, first.printed, second.log10_truth) == ({"n": 10}, {"cov": 1.5}, -3)


def test_a_mapping_may_hold_arrays_tuples_and_paths(tmp_path):
    (tmp_path / "p.txt").write_text("0.25\n0.75\n")
    law = {"type": "discrete", "values": np.array([0, 4]), "probabilities": {"file": tmp_path / "p.txt"}}
    loaded = plan(distribution=law, n=(np.int64(3), np.float32(4)), seed=range(2))
    assert [(case.n, case.seed) for case in loaded.cases] == [(3, 0), (3, 1), (4, 0), (4, 1)]
    assert loaded.cases[0].problem.distribution.mean[0] == pytest.approx(3)
    assert json.loads(json.dumps(loaded.resolved)) == loaded.resolved


def test_a_stored_spec_finds_its_data_again(tmp_path, monkeypatch):
    for folder in ("project/specs", "project/out/specs", "elsewhere"):
        (tmp_path / folder).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "project")
    Path("specs/x.csv").write_text("1\n2\n6\n")
    Path("out/specs/x.csv").write_text("100\n200\n")
    Path("specs/s.yaml").write_text("distribution: {type: empirical, file: x.csv}\nn: 5\nevent: {at_least: 4}")
    first = load_plan(Path("specs/s.yaml"), "tail")
    assert str(tmp_path) not in json.dumps([first.resolved, first.data_files, first.notes])
    assert any("independent" in note for note in first.notes)
    Path("out/s.json").write_text(json.dumps({"format_version": 1, "spec": first.resolved, "rows": []}))
    (tmp_path / "elsewhere/copy.json").write_text(json.dumps(first.resolved))
    for source in (first.resolved, tmp_path / "elsewhere/copy.json", Path("out/s.json")):
        assert load_plan(source, None).resolved == first.resolved
    monkeypatch.chdir(tmp_path / "elsewhere")
    again = load_plan(tmp_path / "project/out/s.json", None)
    assert again.cases[0].problem.distribution.mean[0] == pytest.approx(3)
    assert (again.name, again.cases[0].seed) == ("s", first.cases[0].seed)


@pytest.mark.parametrize(
    ("assignment", "kept"),
    [("seed=2", [1, 2]), ("n=[10, 20]", [1]), ("distribution.rate=2", []), ("sweep.statistic=[sum, mean]", [])],
)
def test_known_values_do_not_outlive_their_question(assignment, kept):
    loaded = plan(known=[{"where": {"n": 10}, "truth": 1}, {"truth": 2}], overrides={"assignments": [assignment]})
    assert [known.truth for known in loaded.known] == kept
    assert len(loaded.notes) == (len(kept) < 2)


def test_a_fraction_is_a_number():
    law = problem(
        distribution={"type": "discrete", "values": ["-1/2", 4], "probabilities": ["2/3", "1 / 3"]}
    ).distribution
    assert law.mean[0] == pytest.approx(1)


@pytest.mark.parametrize(("name", "example"), _OTHER_NAMES.items())
def test_the_law_offered_for_another_name_is_valid(name, example):
    with pytest.raises(SpecError) as error:
        plan(distribution=name)
    assert example in str(error.value)
    assert problem(distribution=yaml.safe_load(example), methods="naive").distribution.dim == 1

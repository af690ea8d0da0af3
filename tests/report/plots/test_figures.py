"""What the figures show, read back from their artists."""

import itertools
import math
from dataclasses import replace

import matplotlib.style
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import raresim_cli
from raresim_cli.experiment.figures import MOST_PAGES, drawings
from raresim_cli.model.laws.families.continuous import Gamma, Normal
from raresim_cli.model.laws.families.gaussian import multivariate_normal
from raresim_cli.model.processes.joint import stacked
from raresim_cli.report.plots.line import variance_rates
from raresim_cli.report.plots.powers import power_axis
from raresim_cli.report.plots.rates import rate_function
from raresim_cli.report.plots.style import render
from tests.model.building import mapped, per_path

TAIL = {"command": "tail", "distribution": {"type": "normal"}, "n": 10, "event": {"at_least": 1}, "seed": 1}
TWO_SIDED = {"command": "check-efficiency", "distribution": {"type": "normal"}, "methods": ["oet"], "nu": [2]}


@pytest.fixture
def pages(tmp_path):
    def build(spec, warn=pytest.fail):
        result = raresim_cli.run(spec, workers=1) if isinstance(spec, dict) else spec
        (path := tmp_path / "result.json").write_text(result.to_json())
        return {drawing.tag: drawing for drawing in drawings(result, path, warn)}

    return build


def drawn(drawing):
    figures = []
    render(lambda: figures.append(drawing.draw()) or figures[0], "svg")
    return figures[0]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def marked(axes, marker):
    return np.concatenate([line.get_xydata() for line in axes.lines if line.get_marker() == marker])


def assert_legible(figure):
    """No text leaves the page or meets another, and the legend covers no axes."""
    with matplotlib.style.context({"font.size": 9}):
        FigureCanvasAgg(figure).draw()
    texts = [figure.legends[0].get_title(), *figure.texts, *figure.legends[0].get_texts()]
    for axes in figure.axes:
        assert not figure.legends[0].get_window_extent().overlaps(axes.bbox)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            texts += [axis.label, *(tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high)]
    boxes = [(t.get_text(), t.get_window_extent().padded(-1)) for t in texts if t.get_visible() and t.get_text()]
    assert len(boxes) > 4
    assert [text for text, box in boxes if not all(figure.bbox.contains(*corner) for corner in box.corners())] == []
    assert [(a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)] == []


def test_values_below_a_double_and_rows_without_hits(pages):
    label = "_costs $5 or $6"
    methods = ["auto", {"name": "oet", "label": label}, "naive"]
    figure = drawn(pages(TAIL | {"n": [100, 10_000, 1_000_000], "methods": methods, "samples": 2000})[""])
    top = figure.axes[0]
    # The normal tail at 10, 100 and 1000 standard deviations
    assert marked(top, "o") == pytest.approx(np.array([[2, -23.118053], [4, -2173.871543], [6, -217150.640042]]))
    limits = [line.get_ydata() for line in top.lines if isinstance(line.get_marker(), list)]
    assert limits[0] == pytest.approx([math.log10(1 - 0.025 ** (1 / 2000))] * 3)
    assert {label.replace("$", r"\$"), "upper limit", "asymptotic"} <= set(legend(figure))
    assert "$10^{-100000}$" in [tick.get_text() for tick in top.get_yticklabels()]
    assert_legible(figure)


def test_the_lower_panel_shows_intervals_against_the_true_value(pages):
    truth = 7.827011290012744e-4
    result = raresim_cli.run(
        TAIL | {"methods": ["oet"], "n": [10, 20], "samples": 2000, "known": [{"where": {"n": 10}, "truth": truth}]}
    )
    figures, row = pages(result), result.rows[0]
    bottom = drawn(figures[""]).axes[1]
    assert marked(bottom, "o")[0, 1] == pytest.approx(row["estimate"] / truth - 1)
    assert bottom.lines[0].get_ydata()[:2] == pytest.approx([row["ci_low"] / truth - 1, row["ci_high"] / truth - 1])
    assert "true or best value" in bottom.get_ylabel()
    cov, reduction = drawn(figures[".variance"]).axes
    assert 10 ** marked(cov, "o")[0, 1] == pytest.approx(row["cov"])
    assert 10 ** marked(reduction, "o")[0, 1] == pytest.approx(row["vr_vs_naive"])


def test_failed_and_negative_rows_are_told_apart(pages):
    result = raresim_cli.run(TAIL | {"n": [10, 20], "methods": ["oet", "sp-is"], "samples": 500})
    blank = dict.fromkeys(["estimate", "log10_estimate", "ci_low", "log10_ci_low", "cov"])
    rows = [
        result.rows[0] | blank | {"ci_high": None, "log10_ci_high": None, "status": "failed"},
        result.rows[1] | blank | {"estimate": -1e-5, "ci_low": 0.0, "status": "warning"},
        *result.rows[2:],
    ]
    figure = drawn(pages(replace(result, rows=rows))[""])
    assert "oet failed" in figure.get_supxlabel().replace("\n", " ")
    assert marked(figure.axes[0], "o")[:, 0].tolist() == marked(figure.axes[0], "s")[:, 0].tolist() == [20]
    assert "upper limit" in legend(figure)


def test_an_impossible_event_and_a_negative_quantile_go_on_a_linear_axis(pages):
    impossible = TAIL | {"distribution": {"type": "uniform", "low": 0, "high": 0.5}}
    assert marked(drawn(pages(impossible)[""]).axes[0], "o").tolist() == [[0, 0]]
    quantile = {
        "command": "quantile",
        "distribution": {"type": "normal"},
        "n": 1,
        "probability": [0.025, 0.01],
        "side": "lower",
    }
    assert marked(drawn(pages(quantile)[""]).axes[0], "o")[1, 1] == pytest.approx(-1.959964)


def test_a_single_case_is_marked_on_its_tail_curve_under_its_question(pages):
    result = raresim_cli.run(TAIL | {"event": "sum < -2 * n"})
    figures = pages(replace(result, question=""))
    assert list(figures) == [""]
    [axes] = (figure := drawn(figures[""])).axes
    assert figure.legends[0].get_title().get_text() == result.question
    assert axes.get_xlabel() == "sum of 10 steps"
    x, y = np.concatenate([marked(axes, "o"), marked(axes, ".")]).T
    assert x[0] == -20 and x.min() < -20 < 0 < x.max()
    assert y == pytest.approx(stats.norm.logcdf(x / math.sqrt(10)) / math.log(10), abs=1e-6)
    assert_legible(figure)


@pytest.mark.parametrize(
    ("keys", "x_words"),
    [
        ({"command": "quantile", "level": 0.999}, "mean of 10 steps"),
        ({"command": "density", "at": 3, "distribution": {"type": "poisson", "mean": 1}}, "mean of 10 steps"),
        ({"command": "expectation", "payoff": "x^2"}, "number of steps"),
        ({"command": "boundary", "n": 2, "boundary": {"upper": [2, 3]}}, "multiple of the boundary"),
        ({"event": "x > c", "solve": {"for": "c", "between": [0, 5], "target": 1e-9}}, "c"),
    ],
)
def test_the_curve_passes_through_the_answer(pages, keys, x_words):
    [axes] = drawn(pages(TAIL | {"event": None} | keys)[""]).axes
    [(x, y)] = marked(axes, "o")
    assert axes.get_xlabel() == x_words
    assert np.interp(x, *marked(axes, ".").T) == pytest.approx(y, abs=1e-5)


def test_a_curve_stays_coarse_once_its_time_is_spent(pages, monkeypatch):
    monkeypatch.setattr("raresim_cli.experiment.curves._TIMES_THE_ANSWER", -1e9)
    assert len(marked(drawn(pages(TAIL)[""]).axes[0], ".")) == 5


def test_a_long_table_of_cases_is_drawn_by_rank(pages):
    levels = np.random.default_rng(1).permutation(40).tolist()
    cases = [{"gene": f"G{level}", "z": level} for level in levels]
    figure = drawn(pages(TAIL | {"n": 1, "cases": cases, "event": {"above": "z"}})[""])
    assert marked(figure.axes[0], "o")[:, 1] == pytest.approx(stats.norm.logsf(range(39, -1, -1)) / math.log(10))
    assert "gene = G39, G38" in figure.get_supxlabel()
    assert_legible(figure)


def test_further_keys_split_panels_and_pages(pages):
    sweep = {"distribution.sd": [1, 2], "distribution.mean": [0, -1], "event.at_least": [1, 2, 3]}
    figures = pages(TAIL | {"n": [10, 20], "sweep": sweep})
    assert list(figures) == ["", ".estimates-2"]
    figure = drawn(figures[".estimates-2"])
    assert figure.axes[0].get_xlabel() == "threshold"
    assert figure.axes[1].get_title("left").replace("\n", " ") == "n = 20, sd = 2, mean = -1"
    assert_legible(figure)


def test_pages_beyond_the_limit_are_announced(pages):
    result, said = raresim_cli.run(TAIL), []
    rows = [result.rows[0] | {"n": n, "a": a} for n in range(1, 81) for a in range(80)]
    assert len(pages(replace(result, swept=["a"], rows=rows), said.append)) == MOST_PAGES
    assert "12 of 14" in said[0]


@pytest.mark.parametrize("low", [-217151.3, -5.2, -0.01, 2.0])
@pytest.mark.parametrize("span", [0, 1e-3, 0.3, 1.2, 4, 1e5])
def test_power_ticks_say_where_they_stand(low, span):
    axes = Figure().add_subplot()
    axes.plot([low, low + span])
    power_axis(axes.yaxis)
    assert 2 <= len(axes.get_yticks()) <= 9
    for place, label in zip(axes.get_yticks(), map(Text.get_text, axes.get_yticklabels()), strict=True):
        mantissa, _, exponent = label.strip("$}").replace(r"{\times}", "").partition("10^{")
        assert math.log10(float(mantissa or 1)) + int(exponent or 0) == pytest.approx(place, abs=1e-7, rel=0)


def test_twisted_paths_stop_at_the_boundary(pages):
    spec = {"command": "boundary", "distribution": {"type": "normal"}, "n": [10, 40], "seed": 1}
    figure = drawn(pages(spec | {"boundary": {"upper": "1 + abs(2*t - 1)"}})[".paths"])
    [axes] = figure.axes
    assert marked(axes, "*") == pytest.approx(np.array([[0, 0], [0.5, 1]]))
    paths = [line.get_xydata().T for line in axes.lines if line.get_marker() == "o"]
    assert len(paths) == 6
    for t, value in paths:
        crossed = value >= 1 + np.abs(2 * t - 1)
        assert t[1] == 1 / 40 and not crossed[:-1].any() and (crossed[-1] or t[-1] == 1)
    assert_legible(figure)


def test_the_path_to_blame(pages):
    spec = TWO_SIDED | {"boundary": {"upper": "1 + abs(t - 0.5)"}, "methods": ["path-twist"]}
    figures = pages(spec)
    assert marked(drawn(figures[""]).axes[0], "o") == pytest.approx(np.array([[0, 0], [0.5, 0.25], [1, 1.5]]), abs=1e-4)
    assert marked(drawn(figures[".growth"]).axes[0], "o")[-1, 0] == pytest.approx(0.875)


def test_a_scalar_set_with_its_variance_rate_function(pages):
    figure = drawn(pages(TWO_SIDED | {"event": {"any_of": [{"at_least": 1}, {"at_most": -1.2}]}})[""])
    top, bottom = figure.axes
    assert marked(top, "*") == pytest.approx(np.array([[1, 0.5]]))
    assert marked(top, "o") == pytest.approx(np.array([[-1.2, 0.72]]))
    x, values = marked(bottom, "o").T
    assert values == pytest.approx(x * x / 2 + x - 0.5, abs=1e-7)
    assert_legible(figure)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_level_curve_touches_the_set_at_the_most_likely_point(pages, dim):
    law, free = {"type": "independent", "components": [{"type": "normal"}] * dim}, [None] * (dim - 1)
    event = {"any_of": [{"at_least": [1, *free]}, {"at_most": [*free, -1.2]}]}
    [axes] = drawn(pages(TWO_SIDED | {"distribution": law, "event": event})[""]).axes
    assert marked(axes, "*") == pytest.approx(np.array([[1, 0]]), abs=1e-6)
    assert np.abs(marked(axes, "o")) == pytest.approx(np.array([[1, 1.2]]))
    region, _, touching = axes.collections
    assert np.hypot(*touching.get_paths()[0].vertices.T) == pytest.approx(1, abs=1e-3)
    assert region.get_paths()[0].contains_points([[1.05, 0], [0.95, 0]]).tolist() == [True, False]


def test_rate_functions_match_closed_forms():
    rng = np.random.default_rng(1)
    x, cov = rng.normal(size=(50, 2)), np.array([[1, 0.6], [0.6, 2]])
    exact = np.sum(x @ np.linalg.inv(cov) * x, axis=1) / 2
    assert rate_function(multivariate_normal(np.zeros(2), cov), x) == pytest.approx(exact, rel=1e-5)
    y, matrix = rng.uniform(0.1, 4, (50, 2)), np.array([[1e-20, 1e-20], [0, 1e15]])
    mixed = mapped(stacked([Gamma(1, 1), Gamma(1, 1)]), matrix)
    assert rate_function(mixed, y @ matrix.T) == pytest.approx(np.sum(y - 1 - np.log(y), axis=1), rel=1e-5)
    either = per_path([Normal(0, 1), Normal(1, 1)], np.array([0.5, 0.5]))
    assert rate_function(either.limit, x[:, :1]) == pytest.approx(np.minimum(x[:, 0] ** 2, (x[:, 0] - 1) ** 2) / 2)


def test_a_twist_and_the_same_law_as_a_proposal_have_one_curve():
    x, law = np.linspace(-1, 2, 7), Normal(0, 1)
    by_twist = variance_rates(law, None, 1.0, x, x * x / 2)
    assert variance_rates(law, Normal(1, 1), None, x, x * x / 2) == pytest.approx(by_twist, abs=1e-6)


def test_a_most_likely_point_at_the_end_of_the_support_is_marked(pages):
    law = {"type": "markov", "transition": [[0.9, 0.1], [0.3, 0.7]], "initial": "stationary", "increments": [0, 1]}
    top, _ = drawn(pages(TWO_SIDED | {"distribution": law, "event": {"at_least": 1}})[""]).axes
    assert marked(top, "*") == pytest.approx(np.array([[1, -math.log(0.7)]]))


def test_two_far_apart_probabilities_lie_on_a_logarithmic_axis(pages):
    spec = {key: value for key, value in TAIL.items() if key != "event"}
    low, high = drawn(pages(spec | {"command": "quantile", "probability": [1e-6, 1e-20]})[""]).axes[0].get_xlim()
    assert -25 < low < -20 < -6 < high < 0

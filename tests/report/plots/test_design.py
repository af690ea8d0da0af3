import numpy as np
import pytest
from scipy.special import ndtr

from raresim_cli.report.plots.axes_of_keys import Panel
from raresim_cli.report.plots.walks import walks_figure
from raresim_cli.spec.load import load_plan
from tests.estimators.walks.oracles import normal_outcomes

DESIGN = {"command": "boundary", "distribution": {"type": "normal"}, "looks": [0.4, 1], "statistic": "z", "seed": 1}


def figure_of(spec, rows=()):
    return walks_figure(load_plan(spec, "boundary").cases[0].problem, Panel("", list(rows)), 1)


def test_a_design_shows_its_boundaries_and_the_chance_of_stopping_at_each_look():
    levels, chances = figure_of(DESIGN | {"boundary": {"upper": [3, 2], "lower": [0, 2]}}).axes
    assert [line.get_xydata().tolist() for line in levels.lines] == [[[0.4, 3], [1, 2]], [[0.4, 0], [1, 2]]]
    truth = normal_outcomes([0.4, 1], [0, 2], [3 * 0.4**0.5, 2])[:2]
    assert np.array([line.get_ydata() for line in chances.lines]) == pytest.approx(truth / np.log(10), abs=1e-6)
    assert truth[0, 0] == pytest.approx(np.log(ndtr(-3)))


def test_the_chances_of_the_rows_come_first():
    rows = [{"quantity": "upper_by_look", "log10_estimate": value} for value in (None, -700.0)]
    assert figure_of(DESIGN | {"boundary": {"upper": 2}}, rows).axes[1].lines[0].get_xydata().tolist() == [[1, -700]]


@pytest.mark.parametrize(("drift", "floor"), [(-0.5, 0), (-0.5, -1), (0.1, 0)])
def test_a_run_length_shows_paths_that_keep_above_the_floor_until_they_cross(drift, floor):
    chart = {"distribution": {"type": "normal", "mean": drift}, "n": "inf", "statistic": "sum", "floor": floor}
    [axes] = figure_of(chart | {"boundary": {"upper": 4}, "quantities": "stopping_time"}).axes
    paths = [line.get_ydata() for line in axes.lines if line.get_marker() == "o"]
    assert len(paths) == 6
    assert all(path.min() >= floor - 1e-12 and path[:-1].max() < 4 <= path[-1] for path in paths)

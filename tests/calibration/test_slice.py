"""A slice of the calibration, and proof that its harness can fail."""

import mpmath as mp
import pytest

from tests import truth
from tests.calibration import judge, problems, report, tables
from tests.calibration.draws import Truth
from tests.calibration.totals import Erlangs, Gamma, Point, TiltedUniforms, gamma_difference

pytestmark = pytest.mark.skipif(not tables.HAS_RANGE, reason="the true answers need an extended long double")

SPEC = {"command": "tail", "distribution": {"type": "normal"}, "n": 10**4, "event": {"at_least": 0.5}, "seed": 1}
TRUE_VALUE = truth.normal_tail(50)


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_the_first_short_problem_of_each_family_has_no_wrong_answer(family):
    runs = judge.attempt(1, next(i for i in problems.indices(50, family) if problems.draw(1, i)[0].work <= 100))
    assert [(run.spec, mark) for run in runs for mark in run.marks if mark.silent or mark.holds is False] == []
    assert {mark.status for mark in runs[0].marks} == {"ok"}, runs[0]


def _runs(method, bias, seeds=(1,)):
    specs = [SPEC | {"methods": [method], "samples": 10**4, "seed": seed} for seed in seeds]
    truths = {"probability": Truth.within(TRUE_VALUE * (1 + mp.mpf(bias)), 1e-20)}
    return [judge.Run(0, spec, judge.marks_of(spec, truths)) for spec in specs]


def _missed(runs):
    return [text for text, _, met in report.targets(runs) if not met]


@pytest.mark.parametrize(("method", "bias"), [("oet", 1.0), ("contour", 1e-6)])
def test_a_biased_row_is_a_silent_miss_with_its_spec(method, bias):
    assert _missed(_runs(method, 0)) == []
    biased = _runs(method, bias)
    assert "No silent miss" in _missed(biased)
    assert '"at_least": 0.5' in "".join(report.report(biased))


def test_a_bias_too_small_for_a_silent_miss_spoils_coverage():
    assert _missed(_runs("oet", 0.12, range(60))) == ["Coverage of `oet`: 93% to 97%"]


def test_a_refusal_is_no_failure_but_a_rejected_spec_is():
    assert [mark.status for mark in judge.marks_of(SPEC | {"methods": ["cmc"]}, {})] == ["refused"]
    assert [mark.status for mark in judge.marks_of(SPEC | {"n": -1}, {})] == ["failed"]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("x", [3, 420, 2500])
def test_two_routes_to_a_gamma_law_agree(x, power, side):
    assert abs(Erlangs(Point(400)).part(x, power, side) / Gamma(400).part(mp.mpf(x), power, side) - 1) < 1e-15


def test_the_oracles_match_closed_forms():
    x = mp.mpf(0.75)
    assert mp.almosteq(gamma_difference((1, 1), (1, 3)).part(x, 0, 1), mp.exp(-x) / 4, 1e-15)
    assert mp.almosteq(TiltedUniforms(1, -2).part(x, 0, -1), mp.expm1(-2 * x) / mp.expm1(-2), 1e-30)
    assert mp.almosteq(TiltedUniforms(9).part(9 - 3 * x, 1, 1), truth.uniform_sum_below(9, 3 * x, 1), 1e-30)

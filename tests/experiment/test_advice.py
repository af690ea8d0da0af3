import doctest

import pytest

from raresim_cli.experiment.advice import sentence
from raresim_cli.model import caveats
from raresim_cli.model.caveats import USE_DEFAULT_METHOD, Caveat, Kind, Use
from raresim_cli.spec.load import load_plan
from tests.cli.running import spec_with

NO_HITS = Caveat("none hit", USE_DEFAULT_METHOD, "use more samples", kind=Kind.NO_HITS)


def worded(caveat, method, algorithm=None, **changes):
    (case,) = load_plan(spec_with(methods=[method], **changes), None).cases
    return sentence(caveat, case.problem, case.methods[0][1], algorithm)


@pytest.mark.parametrize(
    ("caveat", "method", "algorithm", "expected"),
    [
        (NO_HITS, "naive", "naive", "no hits: none hit; use method auto, or more samples"),
        (NO_HITS, "auto", "oet", "no hits: none hit; use more samples"),
        (Caveat("slow", Use("contour", "oet")), "sp-qmc", None, "slow; use contour or oet"),
        (Caveat("slow", Use("contour", "oet")), "auto", "oet", "slow; use contour"),
        (Caveat("slow", Use("oet")), "oet", "oet", "slow"),
        (Caveat("slow", Use("oet")), {"name": "oet", "twist": 0.1}, "oet", "slow; use oet with its default options"),
        (Caveat("slow", Use("recursion"), "lower n"), "oet", "oet", "slow; lower n"),
        (Caveat("It is slow.", Use("mixture")).about("Part 1"), "oet", "oet", "Part 1: It is slow. Use mixture."),
    ],
)
def test_advice_fits_the_row(caveat, method, algorithm, expected):
    assert worded(caveat, method, algorithm) == expected


def test_a_method_that_would_refuse_is_not_advised():
    heavy = {"type": "scipy", "name": "lognorm", "s": 1}
    assert (
        worded(Caveat("slow", Use("oet"), "lower n"), "naive", distribution=heavy, event={"at_least": 5})
        == "slow; lower n"
    )


def test_the_examples_in_the_docstring_hold():
    failed, attempted = doctest.testmod(caveats)
    assert (failed, attempted > 0) == (0, True)


def test_a_method_that_cannot_even_be_asked_is_not_advised(monkeypatch):
    monkeypatch.setattr("raresim_cli.estimators.sums.oet.Oet.refusal", lambda *_: 1 / 0)
    assert worded(Caveat("slow", Use("contour", "oet")), "naive") == "slow; use contour"

"""Rows that are computed together: their truths, their likeness to the general path, and their independence."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import raresim_cli
from raresim_cli.engine.outcome import from_answer
from raresim_cli.model.laws.families.gamma_product import log_product
from raresim_cli.spec import case_grid
from raresim_cli.spec import cases as spec_cases
from raresim_cli.spec.load import load_plan
from tests.experiment.batch_checks import assert_true, digits, run
from tests.truth import gamma_tail

GAMMA = {"type": "gamma", "shape": 2, "rate": 1}
POISSON = {"type": "poisson", "mean": 3}
LAWS = {
    "gamma": GAMMA,
    "normal": {"type": "normal", "mean": 1, "sd": 2},
    "laplace": {"type": "laplace", "loc": 1},
    "inverse gaussian": {"type": "inverse_gaussian", "mean": 2, "shape": 3},
    "poisson": POISSON,
    "negative binomial": {"type": "negative_binomial", "r": 2, "p": 0.4},
    "signed weights": {"type": "sum", "of": {"type": "chi_squared", "df": 1}, "weights": [3, -1, 0.5, 2, -0.2]},
    "noncentral": {"type": "sum", "of": {"type": "chi_squared", "df": 1, "noncentrality": [0, 2]}, "weights": [1, 2]},
    "lattice of halves": {"type": "sum", "of": {"type": "binomial", "trials": 40, "p": 0.05}, "weights": [0.5, 1.5]},
    "two families": {"type": "sum", "terms": [GAMMA, {"type": "normal"}], "weights": [1, -2]},
    "compound": {"type": "compound", "count": POISSON, "severity": GAMMA},
    "overdispersed": {"type": "compound", "count": {"type": "negative_binomial", "r": 2, "p": 0.5}, "severity": GAMMA},
    "tabled claims": {
        "type": "compound",
        "count": POISSON,
        "severity": {"type": "discrete", "values": [-1, 0, 1.5, 4]},
    },
    "mixed claims": {
        "type": "compound",
        "count": POISSON,
        "severity": {"type": "mixture", "weights": [0.9, 0.1], "components": [GAMMA, GAMMA | {"rate": 0.3}]},
    },
    "compound of counts": {"type": "compound", "count": POISSON, "severity": {"type": "poisson", "mean": 2}},
    "shifted": {"type": "affine", "of": GAMMA, "scale": 2, "shift": -1.5},
    "uniform claims": {"type": "compound", "count": POISSON, "severity": {"type": "uniform", "low": 0, "high": 3}},
    "shifted counts": {"type": "affine", "of": POISSON, "scale": 0.7, "shift": -0.2},
    "markov": {"type": "markov", "transition": [[0.8, 0.2], [0.5, 0.5]], "increments": [POISSON, 7]},
}
QUESTIONS = {
    "upper": {"command": "tail", "sweep": {"event.at_least": [1, 7, 30]}},
    "lower": {"command": "tail", "sweep": {"event.below": [0.5, 7]}, "statistic": "z"},
    "density": {"command": "density", "at": [1, 12]},
    "overshoot": {"command": "overshoot", "threshold": [1.1, 20], "power": 2},
    "interval": {"command": "tail", "sweep": {"event.above": [0.5, 6.5]}, "event": {"at_most": 8}},
    "low interval": {"command": "tail", "event": {"at_least": 0.25, "below": 0.75}},
    "two tails": {"command": "tail", "event": "x <= 0.5 or x > 9"},
    "quantile": {"command": "quantile", "probability": [0.3, 1e-12]},
    "lower quantile": {"command": "quantile", "probability": 0.01, "side": "lower", "statistic": "sum"},
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("law", LAWS)
def test_every_cell_is_that_of_the_general_path(law, question):
    spec = {"distribution": LAWS[law], "n": 4, "seed": 1} | QUESTIONS[question]
    rows = iter(run(spec))
    for case in load_plan(spec, None).cases:
        outcome = from_answer(case.methods[0][1].prepare(case.problem, case.budget), case.budget)
        for finding, row in zip(outcome.findings, rows, strict=False):
            assert (row["algorithm"], row["notes"], row["warnings"]) == (outcome.algorithm, finding.notes, [])
            for name, cell in finding.columns.items():
                if "error" not in name:
                    rel = 1e-5 if "asymptotic" in name else 1e-7
                    # An interval's ends move with its bound.
                    rel += (
                        ("ci_" in name) * 2 * ((row["relative_error"] or 0) + finding.columns.get("relative_error", 0))
                    )
                    assert row[name] == (
                        pytest.approx(cell, rel=rel, abs=1e-9 * ("log" in name)) if isinstance(cell, float) else cell
                    ), name


def test_weighted_chi_squares_at_every_depth(only_together):
    """With each weight twice, the law is a sum of exponentials, whose tail is a sum of residues."""
    rng, cases = np.random.default_rng(1), []
    for size in rng.integers(1, 40, 40):
        weights = rng.lognormal(0, 1.5, size) * rng.choice([1, 1, 1, -1], size)
        weights[0] = abs(weights[0])
        cases.append({"w": np.repeat(weights, 2), "x": weights.max() * rng.choice([0.01, 1, 10, 100, 3000])})
    law = {"type": "sum", "of": {"type": "chi_squared", "df": 1}, "weights": "w"}
    rows = run({"command": "tail", "distribution": law, "event": {"above": "x"}, "cases": cases})
    with mp.workdps(120):
        for case, row in zip(cases, rows, strict=True):
            w = [mp.mpf(weight) for weight in case["w"][::2]]
            assert_true(
                row, sum(mp.exp(-case["x"] / a / 2) * mp.fprod(a / (a - b) for b in w if b != a) for a in w if a > 0)
            )


def compound_tail(masses, shape, x, power=0):
    terms = (
        mass
        * (
            k * shape * gamma_tail(k * shape + 1, x) - x * gamma_tail(k * shape, x)
            if power
            else gamma_tail(k * shape, x)
        )
        for k, mass in masses
    )
    return mp.fsum(terms)


def poisson_masses(mean, most):
    return [(k, mp.exp(-mean) * mp.mpf(mean) ** k / mp.factorial(k)) for k in range(1, most)]


def test_a_stop_loss_curve(only_together):
    law = {"type": "compound", "count": POISSON, "severity": GAMMA}
    rows = run({"command": "overshoot", "distribution": law, "threshold": {"from": 0.5, "to": 150, "points": 300}})
    for index in (0, 9, 12, 100, 299):
        probability, premium, excess, tail_mean = rows[4 * index : 4 * index + 4]
        x = mp.mpf(probability["threshold"])
        tail, loss = (compound_tail(poisson_masses(3, 90), 2, x, power) for power in (0, 1))
        for row, truth in ((probability, tail), (premium, loss), (excess, loss / tail), (tail_mean, x + loss / tail)):
            assert_true(row, truth)


def test_a_compound_of_nearly_equal_claims_keeps_its_bound():
    """Its transform falls and rises again, where a contour cut short would miss the ripple of the tail."""
    cases = [{"m": m, "a": a, "x": a * (m + k)} for m in (2, 30) for a in (0.3, 40, 400) for k in (0.3, 14.2)]
    law = {"type": "compound", "count": {"type": "poisson", "mean": "m"}, "severity": GAMMA | {"shape": "a"}}
    rows = run({"command": "tail", "distribution": law, "event": {"above": "x"}, "cases": cases})
    k = np.arange(1, 200)
    for case, row in zip(cases, rows, strict=True):
        assert_true(row, stats.poisson.pmf(k, case["m"]) @ stats.gamma.sf(case["x"], k * case["a"]), 1e-6, 1e-12)


@pytest.mark.parametrize(
    "law",
    [
        {"type": "sum", "of": {"type": "gamma", "shape": "a / 3", "rate": 1}, "weights": "w"},
        {"type": "sum", "for": {"v": "w"}, "of": {"type": "bernoulli", "p": "v / (v + 9 * a)"}},
        {"type": "compound", "count": {"type": "negative_binomial", "r": "a", "p": 0.5}, "severity": GAMMA},
    ],
)
def test_digits_do_not_depend_on_the_other_rows(law, only_together):
    rng = np.random.default_rng(2)
    cases = [
        {"w": rng.random(rng.integers(17, 23)), "a": rng.uniform(1, 9), "x": rng.uniform(1, 15)} for _ in range(150)
    ]
    spec = {"command": "overshoot", "distribution": law, "threshold": "x", "statistic": "sum", "n": 2}
    rows = digits(run(spec | {"cases": cases}))
    for index in (0, 70, 149):
        assert digits(run(spec | {"cases": [cases[index]]})) == rows[4 * index : 4 * index + 4]
    spoilt = digits(run(spec | {"cases": [*cases[:5], cases[5] | {"a": -1e9}, *cases[6:]]}))
    assert spoilt[:20] + spoilt[21:] == rows[:20] + rows[24:] and spoilt[20]["status"] == "failed"


def test_a_long_sweep_has_the_rows_of_its_cases_run_alone(only_together):
    spec = {"command": "density", "distribution": GAMMA, "n": [3, 5], "at": {"from": 1, "to": 30}}
    rows = run(spec | {"sweep": {"distribution.rate": [1, 2, 2.5, 7]}})
    assert len(load_plan(spec | {"sweep": {"distribution.rate": [1, 2, 2.5, 7]}}, None).examples) == 1
    assert [(row["distribution.rate"], row["n"], row["at"]) for row in rows[59:61]] == [(1, 5, 30.0), (2, 3, 1.0)]
    for row in rows[::41]:
        alone = run(spec | {"sweep": {"distribution.rate": [row["distribution.rate"]]}, "n": row["n"], "at": row["at"]})
        assert repr(digits(alone)) == repr(digits([row]))
    with pytest.raises(raresim_cli.SpecError, match=r"sweep.distribution.rate: rate must be positive"):
        run(spec | {"sweep": {"distribution.rate": [1, 2, 2.5, -7]}})


def test_the_log_of_a_product_finds_its_branch():
    rng = np.random.default_rng(3)
    for terms in (1, 2, 7, 33, 300):
        slopes = rng.normal(1, 2, (5, terms)) * (rng.random((5, terms)) < 0.9)
        z = rng.normal(0, 3, (5, 9)) + 1j * rng.exponential(3, (5, 9))
        expected = np.log(1 - slopes[:, None, :] * z[:, :, None]).sum(axis=2)
        assert np.abs(log_product(slopes, z) - expected).max() < 1e-11


def test_thresholds_that_share_a_contour_keep_their_own_digits_and_bounds(only_together):
    """The tail of the tabled claims is Panjer's recursion; the mixed ones are 1 or 3 exponential phases."""
    chances = 1 / np.arange(1, 41) ** 2 / (1 / np.arange(1, 41) ** 2).sum()
    tabled = {"type": "discrete", "values": list(range(1, 41)), "probabilities": chances.tolist()}
    mixed = {"type": "mixture", "weights": [0.5, 0.5], "components": [GAMMA | {"shape": 1}, GAMMA | {"shape": 3}]}
    thresholds, k = np.arange(1.25, 60, 0.5), np.arange(1, 900)

    def panjer(claims):
        masses, sized = np.exp([-3.0]), 3 * claims * k[: len(claims)]
        for total in k:
            recent = masses[: -len(claims) - 1 : -1]
            masses = np.append(masses, sized[: len(recent)] @ recent / total)
        return masses[1:]

    masses, phases = panjer(chances), panjer(np.array([0.5, 0, 0.5]))
    for claims, tail in ((tabled, lambda x: masses[k > x].sum()), (mixed, lambda x: phases @ stats.gamma.sf(x, k))):
        spec = {"command": "overshoot", "distribution": {"type": "compound", "count": POISSON, "severity": claims}}
        rows = run(spec | {"threshold": thresholds.tolist()})
        for x, row in zip(thresholds, rows[::4], strict=True):
            assert_true(row, tail(x), 1e-9, 1e-13)
        for index in (3, 61, 110):
            assert digits(run(spec | {"threshold": [thresholds[index]]})) == digits(rows[4 * index : 4 * index + 4])


def test_quantiles_of_many_laws(only_together):
    rng = np.random.default_rng(4)
    cases = {"a": rng.lognormal(1, 1, 40), "p": 10 ** -rng.uniform(1, 250, 40)}
    spec = {"command": "quantile", "distribution": GAMMA | {"shape": "a"}, "probability": "p", "cases": cases}
    rows = run(spec)
    for a, p, quantile, mean in zip(*cases.values(), rows[::2], rows[1::2], strict=True):
        x = mp.findroot(lambda x, a=a, p=p: mp.log(gamma_tail(a, x) / p), quantile["estimate"])
        for row, truth in ((quantile, x), (mean, a * gamma_tail(mp.mpf(a) + 1, x) / p)):
            assert row["status"] == "ok" and abs(row["estimate"] - truth) <= row["std_error"] < 1e-9 * truth
    assert digits(run(spec | {"cases": {name: column[7:8] for name, column in cases.items()}})) == digits(rows[14:16])


def test_quantiles_of_counts_are_exact(only_together):
    means, k = np.geomspace(0.5, 5000, 30), np.arange(8000)
    law = {"type": "sum", "of": POISSON | {"mean": "m"}, "weights": [0.1]}
    rows = run({"command": "quantile", "distribution": law, "level": "99.9999%", "cases": {"m": means}})
    for mean, quantile, tail_mean in zip(means, rows[::2], rows[1::2], strict=True):
        least = int(np.argmax(stats.poisson.sf(k, mean) <= 1e-6))
        assert (quantile["estimate"], quantile["interval"], quantile["std_error"]) == (least / 10, "exact", 0)
        assert_true(
            tail_mean, mean * stats.poisson.sf(least - 1, mean) / stats.poisson.sf(least, mean) / 10, 1e-9, 1e-12
        )


def test_a_tail_that_equals_the_probability_is_left_to_the_search():
    quantile, _ = run(
        {"command": "quantile", "distribution": {"type": "bernoulli", "p": 0.5}, "n": 5, "probability": 3 / 16}
    )
    assert quantile["estimate"] == 0.6


@pytest.mark.parametrize(
    ("event", "holds"),
    [
        ({"at_least": "c", "below": "c + 3"}, lambda k, c: (k >= c) & (k < c + 3)),
        ({"above": "-c - 2", "at_most": "-c"}, lambda k, c: (k > -c - 2) & (k <= -c)),
        ("abs(x) >= c", lambda k, c: abs(k) >= c),
        ({"any_of": [{"above": "2 * c"}, "x <= -c"]}, lambda k, c: (k > 2 * c) | (k <= -c)),
    ],
)
def test_two_sided_events_are_read_as_arrays(event, holds, only_together):
    law, k, levels = (
        {"type": "sum", "of": POISSON | {"mean": [6, 4]}, "weights": [1, -1]},
        np.arange(-90, 90),
        range(1, 25),
    )
    spec = {"command": "tail", "distribution": law, "event": event, "cases": {"c": list(levels)}, "n": 1, "seed": 1}
    masses = np.array(
        [stats.poisson.pmf(each + np.arange(200), 6) @ stats.poisson.pmf(np.arange(200), 4) for each in k]
    )
    for c, row in zip(levels, run(spec), strict=True):
        assert_true(row, masses[holds(k, c)].sum(), 1e-9, 1e-13)
    assert [chunk.built for chunk in load_plan(spec, None).sources[0].chunks()] == [{}]


def test_a_long_sampled_sweep_is_built_as_it_runs_and_has_the_same_rows(monkeypatch):
    spec = {"command": "tail", "distribution": GAMMA, "n": 3, "methods": ["oet", "auto"], "samples": 50, "seed": 1}
    spec |= {"sweep": {"event.above": [3, 4.5, 6], "distribution.rate": [1, 1.5]}}
    listed = digits(run(spec))
    monkeypatch.setattr(spec_cases, "_MOST_LISTED", 2)
    monkeypatch.setattr(case_grid, "_BUILT_FIRST", 2)
    assert len(load_plan(spec, None).examples) == 1 and digits(run(spec)) == listed
    with pytest.raises(raresim_cli.SpecError, match="infinite at this twist"):
        run(
            spec
            | {
                "methods": [{"name": "oet", "twist": 1.2}],
                "sweep": {"distribution.rate": [2, 1.5, 1]},
                "event": {"above": 3},
            }
        )

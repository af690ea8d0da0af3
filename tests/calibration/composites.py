"""Random scalar laws that are made from other laws, or whose transform has no closed form."""

import math
from functools import reduce
from typing import NamedTuple

import mpmath as mp
import numpy as np

from tests.calibration import tables
from tests.calibration.draws import law
from tests.calibration.laws import MOST_STEPS, Law, count, table_of
from tests.calibration.tables import LONG, Table
from tests.calibration.totals import (
    Affine,
    Erlangs,
    Gamma,
    Mix,
    Normal,
    Point,
    Single,
    TiltedUniforms,
    gamma_difference,
)
from tests.truth import EXPONENTIAL, normal_tail


def _scipy(name, **keys):
    return law("scipy", name=name, **keys)


def scipy_sums(draws):
    n, few, scale, shape = draws.steps(10**5), draws.steps(40), draws.scale(), draws.size(0.4, 8)
    top = draws.randint(2, 9)
    urn = [mp.binomial(top, k) * mp.binomial(12, 6 - k) for k in range(min(top, 6) + 1)]
    choices = [
        lambda: (_scipy("gamma", a=shape, scale=scale), n, Affine(Gamma(n * mp.mpf(shape)), scale)),
        lambda: (_scipy("gengamma", a=shape, c=1, scale=scale), n, Affine(Gamma(n * mp.mpf(shape)), scale)),
        lambda: (_scipy("weibull_max", c=1, scale=scale), n, Affine(Gamma(n), -scale)),
        lambda: (_scipy("gennorm", beta=2, scale=scale), n, Normal(0, n * mp.mpf(scale) ** 2 / 2)),
        lambda: (_scipy("dgamma", a=1, scale=scale), n, Affine(gamma_difference((n, n), (1, 1)), scale)),
        lambda: (_scipy("triang", c=0.5, scale=scale), few, Affine(TiltedUniforms(2 * few), scale / 2)),
        lambda: (_scipy("truncexpon", b=shape), few, Affine(TiltedUniforms(few, -shape), shape)),
        lambda: (_scipy("geom", p=top / 10), n, tables.negative_binomial(n, top / 10).shifted(n)),
        lambda: (
            _scipy("hypergeom", M=12 + top, n=top, N=6),
            few,
            table_of(range(len(urn)), [*map(int, urn)]).times(few),
        ),
    ]
    return Law(*draws.choice(choices)(), stepwise=True)


def scipy_single(draws):
    c, scale = draws.size(1.2, 5), draws.scale()
    choices = [
        ("logistic", {}, lambda x: mp.sigmoid(-x), mp.sigmoid, lambda x: mp.sigmoid(x) * mp.sigmoid(-x), 0),
        ("hypsecant", {}, lambda x: mp.acot(mp.exp(x)) * 2 / mp.pi, lambda x: mp.atan(mp.exp(x)) * 2 / mp.pi,
         lambda x: mp.sech(x) / mp.pi, 0),
        ("weibull_min", {"c": c}, lambda x: mp.exp(-(x**c)), lambda x: -mp.expm1(-(x**c)),
         lambda x: c * x**c / x * mp.exp(-(x**c)), 0.9, 0),
        ("halfnorm", {}, lambda x: 2 * normal_tail(x), lambda x: mp.erf(x / mp.sqrt(2)),
         lambda x: 2 * mp.npdf(x), 0.7, 0),
        ("beta", {"a": c, "b": 1}, lambda x: 1 - x**c, lambda x: x**c, lambda x: c * x**c / x, c / (c + 1), 0, 1),
    ]  # fmt: skip
    name, shapes, *oracle = draws.choice(choices)
    return Law(_scipy(name, **shapes, scale=scale), 1, Affine(Single(*oracle), scale))


def _limited_count(draws, kind):
    n, mean, top = draws.steps(200), draws.size(0.3, 8), draws.randint(1, 8)
    masses = tables.poisson(mean).masses
    kept = np.append(masses[:top], masses[top:].sum() if kind == "clipped" else masses[top])
    return Law(law(kind, of=law("poisson", mean=mean), high=top), n, Table(0, kept / kept.sum()).times(n), True)


def _limited_exponential(draws):
    """Its spec, a limit, and that limit over the mean."""
    mean = draws.scale()
    limit = mean * draws.size(0.2, 6)
    return law("exponential", mean=mean), limit, mp.mpf(limit) / mean


def clipped(draws):
    if draws.chance(0.2):
        return _limited_count(draws, "clipped")
    inner, limit, ratio = _limited_exponential(draws)
    if draws.chance(0.5):
        n = draws.steps(10**5)
        total = Affine(Erlangs(tables.binomial(n, mp.exp(-ratio))), inner["mean"], n * mp.mpf(limit))
        return Law(law("clipped", of=inner, low=limit), n, total, True)
    n = draws.steps(12)
    total = Mix.given(
        tables.binomial(n, mp.exp(-ratio)), lambda k: Affine(TiltedUniforms(n - k, -ratio), 1, k) if k < n else Point(n)
    )
    return Law(law("clipped", of=inner, high=limit), n, Affine(total, limit), True)


def capped_claim(draws):
    """One lognormal step, whose heavy tail a limit cuts off."""
    s, scale = draws.size(0.3, 2.5), draws.scale()
    limit = scale * math.exp(s * draws.uniform(0.5, 8))

    def score(x):
        return mp.log(mp.mpf(x) * limit / scale) / s

    atom = normal_tail(score(1))
    below = Single(
        lambda x: (normal_tail(score(x)) - atom) / (1 - atom), lambda x: normal_tail(-score(x)) / (1 - atom),
        lambda x: mp.npdf(score(x)) / (s * x * (1 - atom)), scale / limit, 0, 1,
    )  # fmt: skip
    kind = draws.choice(["clipped", "truncated"])
    total = Mix([1 - atom, atom], [below, Point(1)]) if kind == "clipped" else below
    return Law(law(kind, of=_scipy("lognorm", s=s, scale=scale), high=limit), 1, Affine(total, limit))


def truncated(draws):
    inner, limit, ratio = _limited_exponential(draws)
    match draws.randrange(4):
        case 0:
            return _limited_count(draws, "truncated")
        case 1:
            n = draws.steps(10**5)
            return Law(
                law("truncated", of=inner, low=limit), n, Affine(Gamma(n), inner["mean"], n * mp.mpf(limit)), True
            )
        case 2:
            n = draws.steps(40)
            return Law(law("truncated", of=inner, high=limit), n, Affine(TiltedUniforms(n, -ratio), limit), True)
    low = round(draws.uniform(-2, 10), 2)
    kept = normal_tail(low)
    total = Single(
        lambda x: normal_tail(x) / kept, lambda x: 1 - normal_tail(x) / kept, lambda x: mp.npdf(x) / kept,
        mp.npdf(low) / kept, low,
    )  # fmt: skip
    return Law(law("truncated", of=law("normal"), low=low), 1, total)


def weighted_sum(draws):
    scale, terms = draws.scale(), range(draws.randint(2, 5))
    match draws.randrange(4):
        case 0:
            n, many = draws.steps(MOST_STEPS), range(round(draws.size(2, 30)))
            sds, weights = [draws.size(0.1, 10) for _ in many], [draws.sign() * draws.size(0.1, 10) for _ in many]
            total = Normal(0, n * mp.fsum((mp.mpf(sd) * weight) ** 2 for sd, weight in zip(sds, weights, strict=True)))
            return Law(law("sum", of=law("normal", sd=sds), weights=weights), n, total).mapped(scale)
        case 1:
            n, shapes, weights = draws.steps(3000), draws.choices([1, 2, 3], k=2), [scale, scale * draws.size(0.2, 5)]
            spec = law("sum", of=law("gamma", shape=shapes, rate=1), weights=[weights[0], -weights[1]])
            return Law(spec, n, gamma_difference([n * shape for shape in shapes], weights))
        case 2:
            n, slower = draws.steps(1000), draws.size(1.1, 6)
            phases = tables.negative_binomial(n, 1 / mp.mpf(slower)).shifted(2 * n)
            return Law(law("sum", terms=[EXPONENTIAL] * 2, weights=[1, slower]), n, Erlangs(phases)).mapped(scale)
    n, losses, chances = draws.steps(100), [draws.randint(1, 9) for _ in terms], [draws.size(1e-4, 0.5) for _ in terms]
    step = reduce(Table.plus, (table_of([0, k], [1 - LONG(p), p]) for k, p in zip(losses, chances, strict=True)))
    return Law(law("sum", of=law("bernoulli", p=chances), weights=losses), n, step.times(n)).mapped(scale)


def compound(draws):
    if draws.chance(0.7):
        claims, mean = count(draws, draws.steps(10**4)), draws.scale()
        spec = law("compound", count=claims.spec, severity=law("exponential", mean=mean))
        return Law(spec, claims.n, Affine(Erlangs(claims.total), mean))
    n, mean, p = draws.steps(10**5), draws.size(0.05, 10), draws.size(0.01, 0.9)
    spec = law("compound", count=law("poisson", mean=mean), severity=law("bernoulli", p=p))
    return Law(spec, n, tables.poisson(n * mp.mpf(mean) * p))


def _two_normals(draws):
    """Their specs, and the law of a sum of so many of each."""
    scale = draws.scale()
    means, sds = [scale * draws.uniform(-3, 3) for _ in "ab"], [scale * draws.size(0.3, 3) for _ in "ab"]
    specs = [law("normal", mean=mean, sd=sd) for mean, sd in zip(means, sds, strict=True)]
    return specs, lambda *times: Normal(mp.fdot(times, means), mp.fdot(times, [mp.mpf(sd) ** 2 for sd in sds]))


def step_mixture(draws):
    weights = draws.shares(2)
    if draws.chance(0.5):
        n, (specs, total) = draws.steps(60), _two_normals(draws)
        mixed = Mix.given(tables.binomial(n, weights[1]), lambda k: total(n - k, k))
        return Law(law("mixture", components=specs, weights=weights), n, mixed)
    n, shape = draws.steps(10**5), draws.randint(0, 2)
    specs = [law("gamma", shape=k, rate=1) if k else law("discrete", values=[0]) for k in (shape, shape + 1)]
    total = Erlangs(tables.binomial(n, weights[1]).shifted(n * shape))
    return Law(law("mixture", components=specs, weights=weights), n, total).mapped(draws.scale())


def path_mixture(draws):
    n, weights, (specs, total) = draws.steps(MOST_STEPS), draws.shares(2), _two_normals(draws)
    parts = [total(n, 0), total(0, n)]
    if draws.chance(0.5):
        mean = specs[0]["sd"] * draws.size(0.2, 5)
        specs[1], parts[1] = law("exponential", mean=mean), Affine(Gamma(n), mean)
    return Law(law("mixture", per="path", components=specs, weights=weights), n, Mix(weights, parts))


class Chain(NamedTuple):
    spec: dict
    initial: np.ndarray
    kernel: np.ndarray
    lowest: int


def chain(draws, increments):
    """A random chain with these whole increments, by arrival state or by transition."""
    states = len(increments)
    transition = [draws.shares(states) for _ in range(states)]
    spec = law("markov", transition=transition, increments=increments)
    spec["initial"] = draws.choice(["stationary", draws.shares(states), [1] + [0] * (states - 1)])
    initial = spec["initial"]
    if initial == "stationary":
        balance = mp.matrix(transition).T - mp.eye(states)
        balance[0, :] = mp.ones(1, states)
        initial = [tables.to_long(share) for share in mp.lu_solve(balance, mp.eye(states)[:, 0])]
    steps = np.broadcast_to(increments, (states, states))[..., None]
    kernel = np.array(transition, LONG)[..., None] * (steps == np.arange(steps.min(), steps.max() + 1))
    return Chain(spec, np.array(initial, LONG), kernel, int(steps.min()))


def markov(draws):
    n, states = draws.steps(500), draws.randint(2, 3)
    match draws.randrange(4):
        case 0:
            n, shares = draws.steps(MOST_STEPS), draws.shares(2)
            spec = law("markov", transition=[shares, shares], increments=[0, 1])
            return Law(spec, n, tables.binomial(n, shares[1]), True)
        case 1:
            n, visits, (specs, total) = draws.steps(60), chain(draws, [0, 1]), _two_normals(draws)
            mixed = Mix.given(tables.chain_total(*visits[1:], n), lambda k: total(n - k, k))
            return Law(visits.spec | {"increments": specs}, n, mixed, True)
        case 2:
            phases = chain(draws, draws.sample(range(1, 5), states))
            specs = [law("gamma", shape=shape, rate=1) for shape in phases.spec["increments"]]
            total = Erlangs(tables.chain_total(*phases[1:], n))
            return Law(phases.spec | {"increments": specs}, n, total, True).mapped(draws.scale())
    walk = chain(draws, [draws.sample(range(-2, 4), states) for _ in range(states)])
    return Law(walk.spec, n, tables.chain_total(*walk[1:], n), True).mapped(draws.scale())

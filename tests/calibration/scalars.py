"""Random questions about a scalar sum."""

import math

import mpmath as mp

from tests.calibration.draws import BOUNDS, Problem, Truth, deepest
from tests.calibration.totals import EPS, Affine, Total, tail

SUM_METHODS = {
    "tail": ["naive", "oet", "bgl", "sp-is", "sp-qmc", "contour", "mixture"],
    "overshoot": ["naive", "oet", "bgl", "sp-is", "sp-qmc", "contour", "mixture"],
    "density": ["oet", "cmc", "sp-is", "sp-qmc", "contour"],
    "quantile": ["naive", "oet", "bgl", "sp-is", "sp-qmc", "contour"],
}
UNION_METHODS = ["naive", "oet", "mixture", "partition"]


def level(draws, total, side, depth, ties=0.6):
    """A double beyond which lies about 10^-depth, as far as the support allows. `ties` is the chance of an atom."""
    edge, centre = total.high if side > 0 else total.low, total.centre
    if mp.isfinite(edge):
        # Beside an edge other than 0, doubles run out after a few digits.
        most = 500 if edge == 0 else max(1, math.log(abs(edge - centre) / abs(edge) * 1e9))
        place, least = (lambda u: edge - (edge - centre) * mp.exp(-u)), min(0.1, total.spread / abs(edge - centre) / 9)
    else:
        place, least, most = (lambda u: centre + side * total.spread * mp.sinh(u)), 0.1, total.farthest
    x = place(deepest(lambda u: tail(total, place(u), side), depth, float(least), most))
    nearest = mp.nint(total.source(x))
    if total.atoms == "all":
        x = total.image(
            nearest if draws.chance(ties) else nearest - side * mp.sign(total.scale) * draws.uniform(0.1, 0.9)
        )
    elif total.atoms == "some" and draws.chance(ties / 2) and total.inner.mass(nearest):
        x = total.image(nearest)
    return float(x)


def _probability(value, total, gross=None):
    """`gross` is the largest term of a difference."""
    return {"probability": Truth(value, (gross or value) * total.error)}


def half_line(draws, total):
    side, closed = draws.sign(), draws.chance(0.5)
    x = level(draws, total, side, draws.depth())
    if draws.chance(0.06):
        side = -side
    return "tail", {"event": {BOUNDS[side, closed]: x}}, _probability(tail(total, x, side, closed), total)


def interval(draws, total):
    side, depth, closed = draws.sign(), draws.depth(), [draws.chance(0.5), draws.chance(0.5)]
    near = level(draws, total, side, depth)
    far = level(draws, total, side, depth * 1.05 + draws.size(0.05, 5))
    if draws.chance(0.2) and total.atoms == "none":
        far = near + (far - near) * draws.size(1e-4, 1)
    if not side * far > side * near:
        far = float(near + side * max(total.spread, abs(near) / 1e6))
    gross = tail(total, near, side, closed[0])
    event = {BOUNDS[side, closed[0]]: near, BOUNDS[-side, closed[1]]: far}
    value = gross - tail(total, far, side, not closed[1])
    return "tail", {"event": event}, _probability(value if value > gross * total.error else 0, total, gross)


def two_sided(draws, total):
    depth, as_formula = draws.depth(), draws.chance(0.35)
    ends = [(side, level(draws, total, side, depth + draws.size(0.01, 3)), draws.chance(0.5)) for side in (1, -1)]
    if ends[0][1] <= ends[1][1]:
        return half_line(draws, total)
    event = {"any_of": [{BOUNDS[side, closed]: x} for side, x, closed in ends]}
    if as_formula:
        event = {"where": " or ".join(f"x {'>' if side > 0 else '<'}{'=' * closed} {x!r}" for side, x, closed in ends)}
    return "tail", {"event": event}, _probability(sum(tail(total, x, side, closed) for side, x, closed in ends), total)


def density(draws, total):
    if total.atoms == "some":
        return half_line(draws, total)
    x = level(draws, total, draws.sign(), draws.depth(), ties=1)
    value = total.mass(x) if total.atoms == "all" else total.density(x)
    return "density", {"at": x}, {"density": Truth.within(value, total.error)}


def _slack(total, x):
    """How far the rounding of a spec's decimals can move an atom."""
    span = abs(total.scale) if total.atoms == "all" else 0
    return 0 if total.atoms == "none" else 4 * EPS * (abs(x) + abs(total.shift) + span)


def _tail_mean(total, x, side):
    beyond = tail(total, x, side)
    excess = total.part(x, 1, side) / beyond if beyond else 0
    return Truth(x + side * excess, 2 * total.error * excess + _slack(total, x))


def overshoot(draws, total):
    x = level(draws, total, 1, draws.depth())
    if not total.powers or not (beyond := tail(total, x, 1)):
        return half_line(draws, total)
    power = draws.choice(total.powers)
    moment = total.part(x, power, 1)
    error = 2 * total.error + power * _slack(total, x) / (moment / beyond) ** (1 / mp.mpf(power))
    truths = _probability(beyond, total) | {
        "overshoot": Truth.within(moment, error),
        "conditional_overshoot": Truth.within(moment / beyond, error),
        "tail_mean": _tail_mean(total, x, 1),
    }
    return "overshoot", {"threshold": x, "power": power}, truths


def quantile(draws, total):
    """The level is drawn first, and the probability follows from it."""
    side = draws.sign(0.7)
    x = mp.mpf(level(draws, total, side, draws.depth(290), ties=1))
    beyond, atom = tail(total, x, side), total.mass(x)
    p = float(beyond + atom * draws.uniform(0.1, 0.9))
    if not 1e-300 < p < 0.999 or not (atom or total.density(x)) or 0 < atom < 1e-9 * beyond:
        return half_line(draws, total)
    error = _slack(total, x)
    if not atom:
        x, error = x + side * (beyond - p) / total.density(x), total.error * beyond / total.density(x)
    truths = {"quantile": Truth(x, error)}
    if total.powers:
        mean = _tail_mean(total, x, side)
        truths["tail_mean"] = Truth(mean.value, mean.uncertainty + error)
    return "quantile", {"probability": p, "side": "upper" if side > 0 else "lower"}, truths


QUESTIONS = {half_line: 6, interval: 2, two_sided: 2, density: 3, overshoot: 3, quantile: 2}


def about(draw_law):
    """The family of problems that ask about one kind of law."""

    def family(draws):
        law = draw_law(draws)
        statistic, divisor = draws.statistic(law.n)
        (question,) = draws.choices(list(QUESTIONS), list(QUESTIONS.values()))
        total = Affine(law.total, 1 / mp.mpf(divisor))
        total.farthest = law.farthest
        command, keys, truths = question(draws, total)
        event = keys.get("event", {})
        methods = list(UNION_METHODS if {"any_of", "where"} & set(event) else SUM_METHODS[command])
        if law.farthest > Total.farthest:  # a heavy tail
            methods = ["naive", "asmussen-kroese"]
        aim = keys.get("threshold", next(iter(event.values()), None))
        if law.with_mean and isinstance(aim, float) and aim > 0:
            methods.append({"name": "proposal", "distribution": law.with_mean(aim * divisor / law.n)})
        spec = {"command": command, "distribution": law.spec, "n": law.n, "statistic": statistic} | keys
        return Problem(spec, truths, methods, law.n if law.stepwise else 1)

    return family

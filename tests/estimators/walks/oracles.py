"""Crossing probabilities by plain recursions that share nothing with the package. Each returns a natural logarithm."""

import numpy as np
from scipy.special import gammaln, log_ndtr, logsumexp, roots_legendre, xlogy


def lattice_crossing(values, probabilities, upper, lower=None, log_weight=None):
    """Whole-number steps; `log_weight(k, s)` weighs a first crossing at step k and position s."""
    return chain_crossing([[1.0]], [1.0], [[dict(zip(values, probabilities, strict=True))]], upper, lower, log_weight)


def chain_crossing(transition, initial, increments, upper, lower=None, log_weight=None):
    """increments[i][j] maps each whole-number step on the move from i to j to its probability."""
    n, states = len(upper), range(len(initial))
    lower = np.full(n, -np.inf) if lower is None else lower
    far = n * max(abs(value) for row in increments for law in row for value in law)
    position = np.arange(-far, far + 1)
    with np.errstate(divide="ignore"):
        mass = np.where(position == 0, np.log(np.array(initial))[:, None], -np.inf)
        total = -np.inf
        for k in range(n):
            moved = np.full_like(mass, -np.inf)
            for i in states:
                for j in states:
                    for value, p in increments[i][j].items():
                        moved[j] = np.logaddexp(moved[j], np.roll(mass[i], value) + np.log(transition[i][j] * p))
            out = (position >= upper[k]) | (position <= lower[k])
            weights = 0 if log_weight is None else log_weight(k + 1, position[out])
            total = np.logaddexp.reduce(np.append(moved[:, out] + weights, total))
            mass = np.where(out, -np.inf, moved)
    return float(total)


def normal_crossing(upper, lower=None):
    """Standard normal steps, by Gauss-Legendre panels between the boundaries."""
    n = len(upper)
    lower = np.full(n, -np.inf) if lower is None else lower
    points, weights = roots_legendre(16)
    x, mass, parts = np.zeros(1), np.zeros(1), []
    far_up, far_down = (np.max(ends[np.isfinite(ends)], initial=0) for ends in (np.asarray(upper), -np.asarray(lower)))
    for k in range(n):
        parts += [logsumexp(mass + log_ndtr(x - upper[k])), logsumexp(mass + log_ndtr(lower[k] - x))]
        high, low = min(upper[k], far_up + 8 * np.sqrt(k + 1)), max(lower[k], -far_down - 8 * np.sqrt(k + 1))
        if high <= low:
            break
        edges = np.linspace(low, high, int((high - low) / 3) + 2)
        half = (edges[1] - edges[0]) / 2
        y = (edges[:-1, None] + half * (points + 1)).ravel()
        mass = logsumexp(mass - (y[:, None] - x) ** 2 / 2, axis=1) + np.tile(np.log(half * weights), len(edges) - 1)
        x, mass = y, mass - np.log(2 * np.pi) / 2
    return float(logsumexp(parts))


def exponential_crossing(upper):
    """Unit exponential steps cross when a Poisson process has fewer than k points before upper[k]."""
    n = len(upper)
    upper = np.minimum.accumulate(np.asarray(upper, float)[::-1])[::-1]  # the walk only rises
    count = np.arange(n)
    mass, time, parts = np.where(count == 0, 0.0, -np.inf), 0.0, []
    gained = count[:, None] - count
    for k in range(n):
        if upper[k] == np.inf:
            break
        gap, time = upper[k] - time, upper[k]
        poisson = xlogy(count, gap) - gap - gammaln(count + 1)
        mass = np.logaddexp.reduce(np.where(gained >= 0, mass + poisson[np.abs(gained)], -np.inf), axis=1)
        parts.append(mass[k])
        mass[k] = -np.inf
    return float(np.logaddexp.reduce(parts))


def normal_outcomes(times, low, high, mean=0.0, floor=-np.inf):
    """Rows for a first crossing above, one below, and survival, at each time, for unit variance a unit of time."""
    points, weights = roots_legendre(20)
    x, mass, found = np.zeros(1), np.zeros(1), np.full((3, len(times)), -np.inf)
    strides = np.diff(times, prepend=0)
    levels = np.concatenate([[0, mean * times[-1]], low, high])
    least, most = (pick(levels[np.isfinite(levels)]) for pick in (np.min, np.max))
    for k, stride in enumerate(strides):
        x, sd = x + mean * stride, np.sqrt(stride)
        found[0, k], found[1, k] = (logsumexp(mass + log_ndtr(gap / sd)) for gap in (x - high[k], low[k] - x))
        held = logsumexp(mass + log_ndtr((floor - x) / sd)) if low[k] < floor else -np.inf
        margin = 9 * np.sqrt(times[k])
        bottom, top = max(low[k], floor, least - margin), min(high[k], most + margin)
        if top <= bottom:
            break
        edges = np.linspace(bottom, top, int((top - bottom) / np.sqrt(strides[k : k + 2].min()) / 1.5) + 2)
        half = (edges[1] - edges[0]) / 2
        y = (edges[:-1, None] + half * (points + 1)).ravel()
        mass = logsumexp(mass - ((y[:, None] - x) / sd) ** 2 / 2, axis=1) - np.log(2 * np.pi * stride) / 2
        x, mass = y, mass + np.tile(np.log(half * weights), len(edges) - 1)
        if held > -np.inf:
            x, mass = np.append(x, floor), np.append(mass, held)
        found[2, k] = logsumexp(mass)
    return found


def lattice_outcomes(steps, low, high, floor=None):
    """The same rows for whole-number steps; steps[k] holds the values of step k and their log probabilities."""
    x, mass, found = np.zeros(1, int), np.zeros(1), np.full((3, len(steps)), -np.inf)
    for k, (values, logs) in enumerate(steps):
        landing = np.add.outer(x, values).ravel()
        x, which = np.unique(landing if floor is None else np.maximum(landing, floor), return_inverse=True)
        terms, mass = np.add.outer(mass, logs).ravel(), np.full(len(x), -np.inf)
        np.logaddexp.at(mass, which, terms)
        above, below = x >= high[k], (x <= low[k]) & (x < high[k])
        found[:, k] = [np.logaddexp.reduce(mass[part], initial=-np.inf) for part in (above, below, ~above & ~below)]
        x, mass = x[~above & ~below], mass[~above & ~below]
    return found


def compound_outcomes(claims, levels):
    """Unit exponential claims, Poisson(claims) a step, against rising levels.

    The claims' running totals are a Poisson process, so the walk crosses when it has more claims than that process
    has points under the level.
    """
    steps, counts = [], np.arange(160)
    for rise in np.diff(levels, prepend=0):
        more, fewer = (xlogy(counts, rate) - rate - gammaln(counts + 1) for rate in (claims, rise))
        values, logs = np.arange(-159, 160), np.full(319, -np.inf)
        np.logaddexp.at(logs, np.subtract.outer(counts, counts).ravel() + 159, np.add.outer(more, fewer).ravel())
        steps.append((values[logs > -250], logs[logs > -250]))
    return lattice_outcomes(steps, np.full(len(levels), -np.inf), np.ones(len(levels)))


def row_truths(outcomes, times):
    """The log of every row, by its quantity and its look."""
    upper, lower, survival = outcomes
    totals = {"upper": logsumexp(upper), "lower": logsumexp(lower), "probability": logsumexp(outcomes[:2])}
    totals |= {"survival": survival[-1]}
    totals["stopping_time"] = logsumexp(np.log(np.diff(times, prepend=0)) + np.append(0, survival[:-1]))
    truths = {(name, None): value for name, value in totals.items()}
    for name, values in (("upper_by_look", upper), ("lower_by_look", lower)):
        truths |= {(name, look): value for look, value in enumerate(values, 1)}
    return truths

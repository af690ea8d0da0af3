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

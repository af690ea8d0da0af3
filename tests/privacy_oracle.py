"""delta(eps) of the subsampled Gaussian mechanism, in the noise itself and without the package's laws or rules."""

import math

import mpmath as mp
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr, logsumexp


def privacy_spec(q, sigma, n, eps):
    parts = [{"type": "normal", "mean": mean, "sd": "sigma"} for mean in (0, 1)]
    loss = {
        "type": "function",
        "of": {"type": "mixture", "components": parts, "weights": ["1 - q", "q"]},
        "formula": "log1p(q * expm1((2 * x - 1) / (2 * sigma^2)))",
    }
    names = {"q": q, "sigma": sigma} | ({} if eps is None else {"eps": eps})
    keys = {"n": n, "statistic": "sum", "payoff": "max(0, 1 - exp(eps - x))", "seed": 1}
    return {"command": "expectation", "let": names, "distribution": loss} | keys


def one_step(q, sigma, eps):
    """P(loss > eps) - exp(eps) Q(loss > eps). With q = 1, n steps are one with sigma / sqrt(n)."""
    ratio = (mp.expm1(eps) + q) / q
    if ratio <= 0:
        return -mp.expm1(eps)
    x = sigma**2 * mp.log(ratio) + mp.mpf(0.5)
    return q * (mp.ncdf((1 - x) / sigma) - ratio * mp.ncdf(-x / sigma))


def _nodes(q, sigma, step, top=60.0):
    z = np.arange(-12.0, top, step)
    u = (2 * sigma * z - 1) / (2 * sigma**2)
    loss = np.where(u < 30, np.log1p(q * np.expm1(np.minimum(u, 30))), np.logaddexp(math.log1p(-q), math.log(q) + u))
    return loss, loss - z * z / 2 + math.log(step / math.sqrt(2 * math.pi))


def _log_one_step(q, sigma, eps, least_loss):
    """log E[(1 - exp(eps - L)); L > max(eps, least_loss)], in doubles, for arrays."""
    with np.errstate(all="ignore"):
        ratio, at = (np.expm1(eps) + q) / q, (np.expm1(np.maximum(eps, least_loss)) + q) / q
        x = np.where(at > 0, sigma**2 * np.log(at) + 0.5, -np.inf)
        first = log_ndtr((1 - x) / sigma)
        return math.log(q) + first + np.log1p(-ratio * np.exp(log_ndtr(-x / sigma) - first))


def log_two_steps(q, sigma, eps):
    """Twice the closed form for the larger step, integrated over the smaller by the trapezoid rule."""
    loss, logs = _nodes(q, sigma, 1e-4)
    return float(logsumexp(logs + _log_one_step(q, sigma, eps - loss, loss))) + math.log(2)


def log_by_largest_step(q, sigma, n, eps, paths=20_000):
    """Where one large step leads: n times its closed form given the others. Gives the log and its standard error."""
    rng = np.random.default_rng(0)
    x = sigma * rng.standard_normal((paths, n - 1)) + (rng.random((paths, n - 1)) < q)
    losses = np.log1p(q * np.expm1((2 * x - 1) / (2 * sigma**2)))
    logs = _log_one_step(q, sigma, eps - losses.sum(axis=1), losses.max(axis=1))
    values = np.exp(logs - logs.max())
    return logs.max() + math.log(n * values.mean()), values.std() / values.mean() / math.sqrt(paths)


def log_by_one_line(q, sigma, n, eps, step=0.02):
    """Where the twisted loss has one peak: the integral of M(s)^n exp(-s eps) / (s (s + 1)). Also its cancellation."""
    loss, logs = _nodes(q, sigma, step)
    logs -= logsumexp(logs)

    def level(theta):
        return n * logsumexp(logs + theta * loss) - theta * eps - math.log(theta * (theta + 1))

    theta = math.exp(minimize_scalar(lambda u: level(math.exp(u)), bounds=(-9, 16), method="bounded").x)
    weights = np.exp(logs + theta * loss - logsumexp(logs + theta * loss))
    log_peak, loss, weights = level(theta), loss[weights > 1e-25], weights[weights > 1e-25]
    mean = weights @ loss
    sd = math.sqrt(n * weights @ (loss - mean) ** 2)
    h = 2 * math.pi / (60 / theta + 60 * sd)
    t = h * np.arange(min(math.ceil(40 / sd / h), 20_000))
    change = np.expm1(1j * t[:, None] * (loss - mean)) @ weights
    log_cf = 0.5 * np.log1p(2 * change.real + abs(change) ** 2) + 1j * np.arctan2(change.imag, 1 + change.real)
    s = theta + 1j * t
    terms = np.exp(n * log_cf + 1j * t * (n * mean - eps)) * theta * (theta + 1) / (s * (s + 1))
    total = terms.real.sum() - 0.5
    slip = (1e-16 * n * abs(terms).sum() + abs(terms[-len(t) // 4 :]).sum()) / abs(total)
    return log_peak + math.log(abs(total) * h / math.pi), slip

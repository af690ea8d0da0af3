"""Problems from a few words, and methods run without the engine."""

import math

import numpy as np
from scipy.special import logsumexp

import raresim_cli
from raresim_cli.estimators.contract import Answer, Budget
from raresim_cli.model.boundaries.crossing import Boundary, BoundaryProblem
from raresim_cli.model.boundaries.validation import validated
from raresim_cli.model.laws.families.continuous import Normal
from raresim_cli.spec.formula import parse_formula


def boundary(given):
    if given is None or isinstance(given, Boundary):
        return given
    if isinstance(given, str):
        return Boundary.formula(parse_formula(given, ("t", "k", "n")))
    return Boundary.constant(given) if np.ndim(given) == 0 else Boundary.per_step(np.array(given, float))


def problem(n, upper=None, lower=None, law=None, statistic="mean", monitoring="steps"):
    sides = boundary(upper), boundary(lower)
    return validated(BoundaryProblem(law or Normal(0.0, 1.0), n, statistic, *sides, monitoring))


def solve(method, task, samples=20_000, seed=1, precision=None):
    """The log of the estimate, its relative error, and the set-up."""
    assert method.refusal(task) is None
    prepared = method.prepare(task, Budget(precision=precision))
    if isinstance(prepared, Answer):
        return prepared.estimates[0].log_value, prepared.estimates[0].relative_error, prepared
    rng, size = np.random.default_rng(seed), min(samples, prepared.block_size)
    blocks = [prepared.draw(rng, size) for _ in range(math.ceil(samples / size))]
    with np.errstate(divide="ignore"):
        logs = np.concatenate([np.log(block.values[:, 0]) + block.log_scale[0] for block in blocks])
    log_mean = logsumexp(logs) - math.log(len(logs))
    if log_mean == -math.inf:
        return log_mean, math.inf, prepared
    return log_mean, float(np.exp(logs - log_mean).std() / math.sqrt(len(logs))), prepared


def assert_sampled(method, task, log_truth, most_error=0.05, samples=20_000):
    log_value, error, prepared = solve(method, task, samples)
    assert error < most_error
    assert abs(math.expm1(log_truth - log_value)) < 4 * error
    return prepared


def assert_bounded(method, task, log_truth, most_error, uncertainty=1e-12):
    log_value, error, prepared = solve(method, task)
    assert prepared.estimates[0].interval == "numerical"
    assert error < most_error
    assert abs(log_value - log_truth) <= error + uncertainty
    return prepared


NORMAL = {"type": "normal"}
UPPER_ROWS = ["probability", "survival", "upper", "stopping_time", "upper_by_look"]
EVERY_ROW = [*UPPER_ROWS, "lower", "lower_by_look"]


def walk_rows(distribution, upper=None, lower=None, **keys):
    """Through the spec and the engine. Infinite entries of a list become null."""

    def stated(side):
        return [float(x) if np.isfinite(x) else None for x in side] if np.ndim(side) else side

    sides = {name: stated(side) for name, side in (("upper", upper), ("lower", lower)) if side is not None}
    spec = {"command": "boundary", "distribution": distribution, "statistic": "sum", "boundary": sides, "seed": 1}
    return raresim_cli.run(spec | keys, workers=1).rows


def assert_row(row, log_truth, most_error, uncertainty=1e-11):
    """A bound must hold outright, and a standard error within 4.5 of itself."""
    assert row["status"] == "ok", (row["quantity"], row.get("look"), row["warnings"])
    if log_truth == -math.inf:
        assert (row["estimate"], row["interval"]) == (0, "exact"), row
        return
    allowed = row["relative_error"] * (4.5 if row["interval"] == "statistical" else 1) + uncertainty
    assert row["relative_error"] <= most_error, (row["quantity"], row.get("look"), row["relative_error"])
    assert abs(row["log10_estimate"] * math.log(10) - log_truth) <= allowed, (row, log_truth / math.log(10))


def assert_rows(rows, truths, most_error, uncertainty=1e-11):
    assert rows
    for row in rows:
        assert_row(row, truths[row["quantity"], row.get("look")], most_error, uncertainty)

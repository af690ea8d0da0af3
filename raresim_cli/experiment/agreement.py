"""Whether a fresh row agrees with its stored self and with the truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import stdtr

from raresim_cli.engine.intervals import LN10
from raresim_cli.estimators.contract import SIGNED
from raresim_cli.experiment.advice import stored_kind
from raresim_cli.model.caveats import BY_CHANCE, POOR_SAMPLE, Kind
from raresim_cli.report.numbers import brief, column_text
from raresim_cli.report.rows import Cells

_THEORY_TOLERANCE = 1e-4
"""Margin: over the relative error of what an optimiser finds, which is rates and c_n."""
_LEVEL_TOLERANCE = 1e-6
"""Margin: over the relative error of a boundary's level that is solved for."""
_ROUNDING = 1e-14
"""Margin: some 50 roundings, for a value's trip through its logarithm and through JSON."""
_TRUTH_ERRORS = 5
"""Margin: a known value's `uncertainty` may be a standard error, and this many of them make it a bound."""
_GROSS_FACTOR = 100
"""Margin: over what another seed or machine does to a bound, or to a CoV that is poorly known."""
_NEGLIGIBLE_BOUND = 1e-8
"""Tuning: a relative bound may grow freely up to here. It trades alarms about rounding for sight of small losses."""
_NEGLIGIBLE_COV = 0.01
"""Margin: over the spread of Sobol replicates in one dimension, which a rare bad one varies a hundredfold."""
_LOOSEST_ERRORS = {"cov": 0.1, "vr_vs_naive": 0.2, "vr_vs_baseline": 0.2}
"""Derived: a CoV errs by 1 / (2 sqrt(k)) and a variance by twice that, where k samples carry the variance. Under
k = 25 they are too far from normal for a test."""
_FEWEST_DEGREES = 12.0
"""Margin: under the 15 degrees of freedom of the fewest replicates that pass without a warning."""
_UNLIMITED_DEGREES = 1e6
"""Margin: so many that Student's t is normal."""
_SOUND_COV_ERROR = 0.03
"""Derived: such a row has 1 / (2 * 0.03)^2 = 278 hits or more, so that no other seed leaves it without an estimate."""


@dataclass(frozen=True)
class Comparison:
    text: str
    """What moved, and how far."""
    chance: float | None = None
    """The probability of so large a move if nothing has changed; None for a change that chance cannot make."""


@dataclass(frozen=True)
class Note:
    """A change that an upgrade may bring, and that is no disagreement."""

    text: str


Comparisons = Iterator[Comparison | Note]


def with_stored(fresh: Cells, stored: Cells, same_baseline: bool = True) -> Comparisons:
    """`same_baseline` tells whether the ratios to the baseline are to the same sampler in both."""
    if stored["status"] == "failed":
        yield Note("the stored row had failed, and this one has an answer")
        return
    if fresh.get("look") is not None and not _same_level(fresh["level"], stored["level"]):
        yield Comparison(f"level moved from {stored['level']} to {fresh['level']}")
    if "verdict" in fresh:
        yield from _verdicts(fresh, stored)
    elif not same_algorithm(fresh, stored):
        yield from _across_algorithms(fresh, stored)
    else:
        yield from _within_an_algorithm(fresh, stored, same_baseline)


def same_algorithm(fresh: Cells, stored: Cells) -> bool:
    return all(fresh.get(column) == stored.get(column) for column in ("algorithm", "interval"))


def is_uncompared(fresh: Cells, stored: Cells) -> bool:
    """Whether a warning leaves no numbers to compare."""
    if same_algorithm(fresh, stored):
        return is_unjudged(fresh) and is_unjudged(stored)
    # A sampler that misses part of the set agrees with itself, but need not agree with a better algorithm.
    return is_unjudged(stored) or _is_distrusted(stored) or (bool(stored["warnings"]) and not _has_estimate(stored))


def _same_level(new: float | str | None, old: float | str | None) -> bool:
    if isinstance(new, float) and isinstance(old, float):
        return math.isclose(new, old, rel_tol=_LEVEL_TOLERANCE, abs_tol=_ROUNDING)
    return new == old


def _verdicts(fresh: Cells, stored: Cells) -> Comparisons:
    if stored["verdict"] == "undetermined" != fresh["verdict"]:
        yield Note(f"verdict changed from undetermined to {fresh['verdict']}")
        yield from _drifts(fresh, stored, *_stated(stored, "rate"))
        return
    yield from _changes(fresh, stored, "verdict", "sadowsky", "status", *_stated(stored, "has_dominating_point"))
    yield from _drifts(fresh, stored, "rate", "moment_rate", "sample_growth")


def _across_algorithms(fresh: Cells, stored: Cells) -> Comparisons:
    """Only the answer must hold: the samples, the spread and the kind of interval belong to the algorithm."""
    old, new = (f"{row['algorithm']} ({row['interval']})" for row in (stored, fresh))
    yield Note(f"algorithm changed from {old} to {new}")
    both_sampled = _is_sampled(fresh) and _is_sampled(stored)
    gained_a_flag = (_is_flagged(fresh) and not _is_flagged(stored)) or _newly_breaks_a_bound(fresh, stored)
    lost_its_ok = fresh["status"] != "ok" == stored["status"]
    if gained_a_flag or (lost_its_ok and not both_sampled):  # between two samplers, that can be chance
        yield Comparison(_warnings_changed(fresh, stored))
    yield from _drifts(fresh, stored, *_stated(fresh, *_stated(stored, "asymptotic")))
    if is_uncompared(fresh, stored):
        return
    if _is_sampled(fresh) or _is_sampled(stored):
        yield _within_standard_errors(fresh, stored)
    else:
        yield from _within_bounds(fresh, stored)


def _within_an_algorithm(fresh: Cells, stored: Cells, same_baseline: bool) -> Comparisons:
    if _is_flagged(fresh) != _is_flagged(stored) or _newly_breaks_a_bound(fresh, stored):
        yield Comparison(_warnings_changed(fresh, stored))
    yield from _drifts(fresh, stored, *_stated(stored, "asymptotic"))
    if not _is_sampled(fresh):
        yield from _within_bounds(fresh, stored)
        if (fresh["relative_error"] or 0) > max(_NEGLIGIBLE_BOUND, _GROSS_FACTOR * (stored.get("relative_error") or 0)):
            yield Comparison(_moved(fresh, stored, "relative_error"))
    elif is_uncompared(fresh, stored):
        return
    elif _has_estimate(fresh) and _has_estimate(stored):
        # One large weight may bring a warning under any seed, but it widens the errors as far as it moves the figures.
        yield _within_standard_errors(fresh, stored)
        yield from _spreads(fresh, stored, same_baseline)
    elif any(_is_sound(row) for row in (fresh, stored)):
        yield Comparison(f"status changed from {stored['status']} to {fresh['status']}")


def with_truth(fresh: Cells) -> Comparisons:
    if fresh.get("truth_error") is None or is_unjudged(fresh) or _is_distrusted(fresh):
        return
    truth = {"estimate": fresh["truth"], "log10_estimate": fresh["log10_truth"], "quantity": fresh["quantity"]}
    truth |= {"relative_error": fresh["truth_error"], "std_error": fresh["truth_error"] * abs(fresh["truth"] or 0)}
    text = f"estimate is {_shown(fresh, 'estimate')}, and the truth is {_shown(truth, 'estimate')}"
    gap, own, other = _gap(fresh, truth)
    if _is_sampled(fresh):
        yield _by_chance(text, gap, math.hypot(own, other), _degrees(fresh))
    elif not gap <= own + _TRUTH_ERRORS * other:
        yield Comparison(f"{text}: beyond the error bound")


def is_unjudged(row: Cells) -> bool:
    """Whether a warning already disowns the row's error bar, so that its numbers prove nothing either way."""
    return _is_sampled(row) and any(stored_kind(text) in POOR_SAMPLE for text in row["warnings"])


def _is_sampled(row: Cells) -> bool:
    return row.get("interval") == "statistical"


def _is_distrusted(row: Cells) -> bool:
    """A sampler that the theory distrusts can repeat itself, and still be far from the truth."""
    return _is_sampled(row) and _is_flagged(row)


def _newly_breaks_a_bound(fresh: Cells, stored: Cells) -> bool:
    """Such a row is known to be wrong, and has an error so wide that it would agree with anything."""
    return stored["status"] == "ok" and Kind.BROKEN_BOUND in map(stored_kind, fresh["warnings"])


def _is_sound(row: Cells) -> bool:
    return 0 < (row.get("cov_error") or 0) < _SOUND_COV_ERROR


def _stated(row: Cells, *columns: str) -> list[str]:
    """Those of the columns in which the row has a value."""
    return [column for column in columns if row.get(column) is not None or _log(row, column) is not None]


def _warnings_changed(fresh: Cells, stored: Cells) -> str:
    return f"warnings changed from {brief(stored['warnings'])} to {brief(fresh['warnings'])}"


def _has_estimate(row: Cells) -> bool:
    if row["quantity"] in SIGNED:
        return row["std_error"] is not None or row.get("log10_std_error") is not None
    return row["log10_estimate"] is not None and row["relative_error"] is not None


def _is_flagged(row: Cells) -> bool:
    """By the theory, such as for an inefficient twist; chance plays no part in that."""
    return any(stored_kind(warning) not in BY_CHANCE for warning in row["warnings"])


def _shown(row: Cells, column: str) -> str:
    digits = 12 if column == "estimate" and not _is_sampled(row) else 6
    return column_text(row, column, digits) or "none"


def _moved(fresh: Cells, stored: Cells, column: str) -> str:
    return f"{column} moved from {_shown(stored, column)} to {_shown(fresh, column)}"


def _changes(fresh: Cells, stored: Cells, *columns: str) -> Comparisons:
    for column in columns:
        if fresh.get(column) != stored.get(column):
            yield Comparison(f"{column} changed from {stored.get(column)} to {fresh.get(column)}")


def _drifts(fresh: Cells, stored: Cells, *columns: str) -> Comparisons:
    for column in columns:
        new, old = fresh.get(column), stored.get(column)
        logs = _log(fresh, column), _log(stored, column)
        if logs[0] is not None and logs[1] is not None:
            if abs(logs[0] - logs[1]) > _THEORY_TOLERANCE + _ROUNDING * abs(logs[1]):
                yield Comparison(_moved(fresh, stored, column))
        elif new != old or logs[0] != logs[1]:
            yield Comparison(f"{column} changed from {old} to {new}")


def _log(row: Cells, column: str) -> float | None:
    if (log10 := row.get(f"log10_{column}")) is not None:
        return float(log10 * LN10)
    value = row.get(column)
    return math.log(value) if isinstance(value, int | float) and value > 0 else None


def _gap(first: Cells, second: Cells) -> tuple[float, float, float]:
    """How far apart two estimates are, and each one's error, rounding included: in logarithms where they can be."""
    x, y = _log(first, "estimate"), _log(second, "estimate")
    has_a_scale = first["quantity"] not in SIGNED or first["quantity"] == "expectation"  # which may be 1e-2000
    if x is not None and y is not None and has_a_scale:
        return abs(x - y), _log_error(first, y < x) + _ROUNDING * (1 + abs(x)), _log_error(second, x < y)
    if all(isinstance(row["estimate"], int | float) for row in (first, second)):
        x, y = first["estimate"], second["estimate"]
        return abs(x - y), (first.get("std_error") or 0) + _ROUNDING * abs(x), second.get("std_error") or 0
    return 0.0 if (x, first["estimate"]) == (y, second["estimate"]) else math.inf, 0.0, 0.0


def _log_error(row: Cells, downward: bool) -> float:
    """A relative bound r puts the logarithm within log(1 - r) and log(1 + r), which differ once r is large."""
    error: float = row.get("relative_error") or 0.0
    if row.get("interval") != "numerical":
        return error
    if downward:
        return -math.log1p(-error) if error < 1 else math.inf
    return math.log1p(error)


def _within_bounds(fresh: Cells, stored: Cells) -> Comparisons:
    gap, own, other = _gap(fresh, stored)
    if not gap <= own + other:
        bounds = f"{gap / (own + other):.3g} times the sum of the error bounds" if own + other else "though exact"
        yield Comparison(f"{_moved(fresh, stored, 'estimate')}: {bounds}")


def _within_standard_errors(fresh: Cells, stored: Cells) -> Comparison:
    """A deterministic row's bound comes off the gap, and chance must explain the rest."""
    gap, *errors = _gap(fresh, stored)
    pairs = list(zip((fresh, stored), errors, strict=True))
    bound = sum(error for row, error in pairs if not _is_sampled(row))
    standard_error = math.hypot(*(error for row, error in pairs if _is_sampled(row)))
    return _by_chance(_moved(fresh, stored, "estimate"), max(0.0, gap - bound), standard_error, _degrees(fresh, stored))


def _spreads(fresh: Cells, stored: Cells, same_baseline: bool) -> Comparisons:
    for column, loosest in _LOOSEST_ERRORS.items():
        if column == "vr_vs_baseline" and not same_baseline:
            continue
        new, old = _log(fresh, column), _log(stored, column)
        errors = [row.get(f"{column}_error") or math.inf for row in (fresh, stored)]
        if new is not None and old is not None and max(errors) <= loosest:
            yield _by_chance(
                _moved(fresh, stored, column), abs(new - old), math.hypot(*errors), _degrees(fresh, stored)
            )
        elif column == "cov" and _spread_is_transformed(fresh, stored):
            yield Comparison(_moved(fresh, stored, column))


def _spread_is_transformed(*rows: Cells) -> bool:
    """Whether the CoV has changed by more than a few large samples can explain."""
    low, high = sorted(rows, key=lambda row: row.get("cov") or 0)
    if not low.get("cov"):
        return _is_sound(high)
    return bool(high["cov"] > max(_NEGLIGIBLE_COV, _GROSS_FACTOR * low["cov"]))


def _degrees(*rows: Cells) -> float:
    """Satterthwaite's degrees of freedom, from how well each row knows its own variance."""
    errors = [row["cov_error"] for row in rows if row.get("cov_error")]
    return max(_FEWEST_DEGREES, len(errors) / (2 * max(errors) ** 2)) if errors else _UNLIMITED_DEGREES


def _by_chance(text: str, gap: float, error: float, degrees: float) -> Comparison:
    distance = gap / error if error else math.inf if gap else 0.0
    return Comparison(f"{text}: {distance:.1f} standard errors", 2 * float(stdtr(degrees, -distance)))

"""Whether a fresh row agrees with its stored self and with the truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import stdtr

from raresim_cli.engine.intervals import LN10, SIGNED
from raresim_cli.experiment.advice import stored_kind
from raresim_cli.model.caveats import BY_CHANCE, POOR_SAMPLE
from raresim_cli.report.numbers import brief, column_text
from raresim_cli.report.rows import Cells

_THEORY_TOLERANCE = 1e-4
"""Relative, for what an optimiser finds: rates and c_n."""
_ROUNDING = 1e-14
_TRUTH_ERRORS = 5
_GROSS_FACTOR = 100
_NEGLIGIBLE_BOUND = 1e-8
_NEGLIGIBLE_COV = 0.01
"""Below this, the spread of Sobol replicates in one dimension is that of a rare bad one, and varies a hundredfold."""
_LOOSEST_ERRORS = {"cov": 0.1, "vr_vs_naive": 0.2, "vr_vs_baseline": 0.2}
"""A variance known less well rests on under 25 samples or replicates, and is too far from normal for a test."""
_FEWEST_DEGREES = 12.0
"""A row that knows its variance less well than this carries a warning."""
_SOUND_COV_ERROR = 0.03
"""A row whose CoV is known this well has so many hits that no other seed leaves it without an estimate or a spread."""


@dataclass(frozen=True)
class Comparison:
    text: str
    """What moved, and how far."""
    chance: float | None = None
    """The probability of so large a move if nothing has changed; None for a change that chance cannot make."""


Comparisons = Iterator[Comparison]


def with_stored(fresh: Cells, stored: Cells) -> Comparisons:
    if "verdict" in fresh:
        yield from _changes(fresh, stored, "verdict", "sadowsky", "has_dominating_point", "status")
        yield from _drifts(fresh, stored, "rate", "moment_rate", "sample_growth")
        return
    if changes := list(_changes(fresh, stored, "algorithm", "interval")):
        yield from changes
        return
    if _is_flagged(fresh) != _is_flagged(stored):
        yield Comparison(f"warnings changed from {brief(stored['warnings'])} to {brief(fresh['warnings'])}")
    yield from _drifts(fresh, stored, "asymptotic")
    if fresh["interval"] != "statistical":
        yield from _deterministic(fresh, stored)
    elif is_unjudged(fresh) and is_unjudged(stored):
        return
    elif _has_estimate(fresh) and _has_estimate(stored):
        # One large weight may bring a warning under any seed, but it widens the errors as far as it moves the figures.
        yield from _sampled(fresh, stored)
    elif any(0 < (row.get("cov_error") or 0) < _SOUND_COV_ERROR for row in (fresh, stored)):
        yield Comparison(f"status changed from {stored['status']} to {fresh['status']}")


def with_truth(fresh: Cells) -> Comparisons:
    # A sampler that the theory distrusts can repeat itself, and still be far from the truth.
    distrusted = fresh.get("interval") == "statistical" and _is_flagged(fresh)
    if fresh.get("truth_error") is None or is_unjudged(fresh) or distrusted:
        return
    truth = {"estimate": fresh["truth"], "log10_estimate": fresh["log10_truth"], "quantity": fresh["quantity"]}
    truth |= {"relative_error": fresh["truth_error"], "std_error": fresh["truth_error"] * abs(fresh["truth"] or 0)}
    text = f"estimate is {_shown(fresh, 'estimate')}, and the truth is {_shown(truth, 'estimate')}"
    gap, own, other = _gap(fresh, truth)
    if fresh["interval"] == "statistical":
        yield _by_chance(text, gap, math.hypot(own, other), _degrees(fresh))
    elif not gap <= own + _TRUTH_ERRORS * other:
        yield Comparison(f"{text}: beyond the error bound")


def is_unjudged(row: Cells) -> bool:
    """Whether a warning already disowns the row's error bar, so that its numbers prove nothing either way."""
    return row.get("interval") == "statistical" and any(stored_kind(text) in POOR_SAMPLE for text in row["warnings"])


def _has_estimate(row: Cells) -> bool:
    if row["quantity"] in SIGNED:
        return row["std_error"] is not None
    return row["log10_estimate"] is not None and row["relative_error"] is not None


def _is_flagged(row: Cells) -> bool:
    """By the theory, such as for an inefficient twist; chance plays no part in that."""
    return any(stored_kind(warning) not in BY_CHANCE for warning in row["warnings"])


def _shown(row: Cells, column: str) -> str:
    digits = 12 if column == "estimate" and row.get("interval") != "statistical" else 6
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
    if x is not None and y is not None and first["quantity"] not in SIGNED:
        rounding, error = _ROUNDING * (1 + abs(x)), "relative_error"
    elif first["estimate"] is not None and second["estimate"] is not None:
        x, y = first["estimate"], second["estimate"]
        rounding, error = _ROUNDING * abs(x), "std_error"
    else:
        return 0.0 if (x, first["estimate"]) == (y, second["estimate"]) else math.inf, 0.0, 0.0
    return abs(x - y), (first.get(error) or 0) + rounding, second.get(error) or 0


def _deterministic(fresh: Cells, stored: Cells) -> Comparisons:
    gap, own, other = _gap(fresh, stored)
    if not gap <= own + other:
        bounds = f"{gap / (own + other):.3g} times the sum of the error bounds" if own + other else "though exact"
        yield Comparison(f"{_moved(fresh, stored, 'estimate')}: {bounds}")
    if (fresh["relative_error"] or 0) > max(_NEGLIGIBLE_BOUND, _GROSS_FACTOR * (stored.get("relative_error") or 0)):
        yield Comparison(_moved(fresh, stored, "relative_error"))


def _sampled(fresh: Cells, stored: Cells) -> Comparisons:
    degrees = _degrees(fresh, stored)
    gap, own, other = _gap(fresh, stored)
    yield _by_chance(_moved(fresh, stored, "estimate"), gap, math.hypot(own, other), degrees)
    for column, loosest in _LOOSEST_ERRORS.items():
        new, old = _log(fresh, column), _log(stored, column)
        errors = [row.get(f"{column}_error") or math.inf for row in (fresh, stored)]
        if new is not None and old is not None and max(errors) <= loosest:
            yield _by_chance(_moved(fresh, stored, column), abs(new - old), math.hypot(*errors), degrees)
        elif column == "cov" and _spread_is_transformed(fresh, stored):
            yield Comparison(_moved(fresh, stored, column))


def _spread_is_transformed(*rows: Cells) -> bool:
    """Whether the CoV has changed by more than a few large samples can explain."""
    low, high = sorted(rows, key=lambda row: row.get("cov") or 0)
    if not low.get("cov"):
        return 0 < (high.get("cov_error") or 0) < _SOUND_COV_ERROR
    return bool(high["cov"] > max(_NEGLIGIBLE_COV, _GROSS_FACTOR * low["cov"]))


def _degrees(*rows: Cells) -> float:
    """Satterthwaite's degrees of freedom, from how well each row knows its own variance."""
    errors = [row["cov_error"] for row in rows if row.get("cov_error")]
    return max(_FEWEST_DEGREES, len(errors) / (2 * max(errors) ** 2)) if errors else 1e6


def _by_chance(text: str, gap: float, error: float, degrees: float) -> Comparison:
    distance = gap / error if error else math.inf if gap else 0.0
    return Comparison(f"{text}: {distance:.1f} standard errors", 2 * float(stdtr(degrees, -distance)))

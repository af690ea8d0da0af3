"""A run's result, and its form as JSON."""

import json
import math
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, cast

from raresim_cli.report.rows import Cells, EfficiencyRow, Row

FORMAT_VERSION = 1


class ResultError(ValueError):
    """A stored result that cannot be read. The text is the whole message."""


@dataclass(frozen=True, kw_only=True)
class Result:
    name: str
    command: str
    question: str = ""
    """In words. Empty in a result that an earlier version stored."""
    spec: dict[str, Any]
    """Resolved, seed included: running it again reproduces the rows."""
    versions: dict[str, str]
    data_files: list[dict[str, Any]] = field(default_factory=list)
    swept: list[str] = field(default_factory=list)
    """The columns, besides n and seed, that tell the cases apart."""
    solved: list[str] = field(default_factory=list)
    """With `solve`, the columns that follow from the solution and so tell no cases apart. n may be one."""
    notes: list[str] = field(default_factory=list)
    rows: list[Row] | list[EfficiencyRow]

    @property
    def cells(self) -> list[Cells]:
        """The same rows, typed for access by any column name."""
        return cast(list[Cells], self.rows)

    @property
    def case_columns(self) -> list[str]:
        """The columns, besides seed, that tell the cases apart."""
        return [column for column in ("n", *self.swept) if column not in self.solved]

    def title_of(self, quantity: str) -> str:
        """A solution's title names its unknown."""
        if quantity == "solution" and self.solved:
            return f"solution: {self.solved[0].removeprefix('let.')}"
        return quantity

    @property
    def interval_name(self) -> str:
        """Such as "95% interval", with no level unless the spec plainly gives one for all rows."""
        level = self.spec.get("confidence", 0.95)
        plain = isinstance(level, float) and "confidence" not in self.swept
        return f"{100 * level:.10g}% interval" if plain else "confidence interval"

    def count(self, status: str) -> int:
        return sum(row["status"] == status for row in self.rows)

    def _repr_html_(self) -> str:
        from raresim_cli.report.notebook import to_html

        return to_html(self)

    def to_json(self) -> str:
        """Strict JSON with a line a row, so that stored results differ line by line."""
        head = {"format_version": FORMAT_VERSION} | {key: value for key, value in vars(self).items() if key != "rows"}
        if not self.solved:
            del head["solved"]
        lines = [f' "{key}": {json.dumps(value, allow_nan=False)},' for key, value in head.items()]
        rows = ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in self.rows)
        return "\n".join(["{", *lines, ' "rows": [', rows, " ]", "}\n"])


def strict(value: Any) -> Any:
    """As JSON can hold it: lists for arrays, text for an infinity and None for NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    return value


def stored_command(path: Path) -> str | None:
    """Which command wrote this file, from its first lines alone; None if it is no result."""
    try:
        with path.open("rb") as file:
            found = re.search(rb'"format_version".*?"command": "([a-z-]+)"', file.read(4096), re.DOTALL)
    except OSError:
        return None
    return found[1].decode() if found else None


def read_result(path: str | Path) -> Result:
    try:
        stored = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise ResultError(f"{path}: cannot be read ({error.strerror}).") from None
    except (ValueError, RecursionError) as error:
        raise ResultError(f"{path}: is not JSON ({error}). Run its spec again.") from None
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise ResultError(f"{path}: is not a raresim result, since it has no format_version.")
    if stored["format_version"] != FORMAT_VERSION:
        raise ResultError(
            f"{path}: has format_version {stored['format_version']!r}, and this raresim reads {FORMAT_VERSION}. "
            "Run its spec again, or upgrade raresim."
        )
    rows = stored.get("rows")
    whole = isinstance(rows, list) and all(isinstance(row, dict) and {"method", "status"} <= set(row) for row in rows)
    if not whole or any(key not in stored for key in ("name", "command", "spec", "versions")):
        raise ResultError(f"{path}: parts of the result are missing. Run its spec again.")
    return Result(**{item.name: stored[item.name] for item in fields(Result) if item.name in stored})

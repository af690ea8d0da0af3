"""The rows of a Parquet file, as text, so that they pass the same checks as those of any other file."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from raresim_cli.spec import limits
from raresim_cli.spec.data.sheet import Row, Table, chunked, fold
from raresim_cli.spec.data.sources import too_large
from raresim_cli.spec.errors import Fault

_LABEL_COLUMNS = 4
"""Tuning: how many leading columns are read beside the wanted ones. They show rows of totals, and each takes time."""
_BATCH_ROWS = 2**12
"""Tuning: memory against calls."""
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise Fault('Reading Parquet needs pyarrow. In a clone of raresim, run: pip install ".[parquet]"') from None
    except Fault:
        raise
    except Exception as error:  # a damaged file fails in any of Thrift, a codec and Arrow
        raise Fault("The file is damaged, or is not a Parquet file. Write it again, or save it as CSV.") from error


class Parquet:
    def __init__(self, content: bytes) -> None:
        with _reading():
            import pyarrow.parquet

            self._file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
            self._names: list[str] = self._file.schema_arrow.names

    def table(self, wanted: list[str]) -> Table:
        """The header is row 0. With nothing `wanted`, every column is read."""
        folded = set(map(fold, wanted))
        used = [
            index
            for index, name in enumerate(self._names)
            if not wanted or index < _LABEL_COLUMNS or folded & {fold(name), str(index + 1)}
        ]
        if self._file.metadata.num_rows * len(used) > limits.WORKBOOK_CELLS:
            limit = f"the limit of {limits.WORKBOOK_CELLS:,} cells"
            raise Fault(f"Its {len(used)} columns in use are past {limit}. Cut it down to what is needed.")
        return Table(lambda: chunked(self._rows(used)), None, has_header=True)

    def _rows(self, used: list[int]) -> Iterator[Row]:
        yield 0, ["" if _PANDAS_INDEX.fullmatch(name) else name for name in self._names]
        names, numbers, size = [self._names[index] for index in used], count(1), 0
        if len(set(names)) < len(names):
            raise Fault("Two of its columns have one name. Rename one.")
        with _reading():
            for batch in self._file.iter_batches(batch_size=_BATCH_ROWS, columns=names, use_threads=False):
                if (size := size + batch.nbytes) > limits.DATA_BYTES:
                    raise too_large("The file unpacks")
                columns = [[""] * len(batch)] * len(self._names)
                for index, name in zip(used, names, strict=True):
                    columns[index] = _texts(batch[name])
                for cells in zip(*columns, strict=True):
                    yield next(numbers), list(cells)


def _texts(column: Any) -> list[str]:
    """Arrow writes a float in the fewest digits that give it back."""
    import pyarrow

    try:
        if hasattr(column, "flatten") and column.type.num_fields == 1 and not pyarrow.types.is_struct(column.type):
            return ["" if cell is None else str(cell) for cell in column.to_pylist()]  # a list, as [2, 0.5]
        return column.cast(pyarrow.string()).fill_null("").to_pylist()
    except pyarrow.ArrowException:
        return [f"a value of type {column.type}"] * len(column)

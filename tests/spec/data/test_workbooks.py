import io
import pickle
import re
import zipfile

import openpyxl
import pytest

from raresim_cli.spec.errors import Fault


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def with_values(content, *values, calculated=True):
    """With a value stored for each formula in turn, as a spreadsheet or a library would leave it."""
    values = iter(values)

    def store(match):
        value = next(values)
        return f'{match[1]} t="{"str" if value == "" else "n"}">{match[2]}<v>{value}</v>'

    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = re.sub(r'(<c r="\w+")>(<f>[^<]*</f>)<v ?(?:/>|></v>)', store, old.read(name).decode())
            new.writestr(name, text.replace('fullCalcOnLoad="1"', "") if calculated else text)
    return result.getvalue()


def column(*cells):
    return workbook(Data=[["x"], *([cell] for cell in cells)])


def test_sheets_and_columns(read):
    rows = [["Claims"], [], ["id", "paid"], [1, 1.234], [2, None], [3, "987", None, "checked"], [4, 1e-9]]
    content = workbook(About=[["Read me"]], Data=rows, Old=[["other"], [5]])
    assert read(content, column="paid") == read(None, column=2, sheet="data") == [1.234, 987, 1e-9]
    assert read(None, sheet=3) == [5]
    with pytest.raises(Fault, match="Add `sheet`"):
        read(None)
    with pytest.raises(Fault, match="Did you mean 'Data'"):
        read(None, sheet="Date")


@pytest.mark.parametrize(
    "content",
    [
        column(1, "=A2*2", 3),
        column(1, '=IF(A2="","",A2*2)', 3),
        with_values(column(1, "=A2*2", 3), 0, calculated=False),
    ],
    ids=["no value", "may be empty", "placeholder"],
)
def test_an_uncalculated_formula_is_neither_empty_nor_zero(read, content):
    with pytest.raises(Fault, match=r"row 3: 'a formula with no stored value'.*recalculate"):
        read(content)


def test_what_was_read_reaches_a_worker_without_the_file(read, tmp_path):
    read(column(1, 5))
    (tmp_path / "claims.csv").unlink()
    read.scope.data = pickle.loads(pickle.dumps(read.scope.data))
    assert read(None) == [1, 5]


def test_the_id_is_not_read_in_place_of_uncalculated_formulas(read):
    with pytest.raises(Fault, match="Several columns are numeric: id, x"):
        read(workbook(Data=[["id", "x"], [1, "=1+1"], [2, "=2+2"]]))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (with_values(column(1, "=A2-1", 3), 0), [1, 0, 3]),
        (with_values(column(1, "=A2-1", "=A2*3"), 0, 3, calculated=False), [1, 0, 3]),
        (with_values(column(1, '=IF(A2=1,"",2)', 3), ""), [1, 3]),
        (with_values(column(1, 2, 4, "=SUM(A2:A4)"), 7), [1, 2, 4]),
        (with_values(column(1, 2, "=SUBTOTAL(9,A2:A3)", 4, "=SUBTOTAL(9,A5:A5)", "=A4+A6"), 3, 4, 7), [1, 2, 4]),
        (with_values(column("=MEDIAN($A$3:$A$5)", 1, 2, 4, "=SUBTOTAL(109,Table1[x])"), 2, 7), [1, 2, 4]),
        (column(1, 2, 4, "=SUM(A2:A4)", "=AVERAGE(A2:A4)", "=COUNT(A2:A4)", "=MAX(A2:A4)"), [1, 2, 4]),
        (with_values(column(1, 2, "=SUM(Other!A2:A9)", "=A4*2"), 5, 10), [1, 2, 5, 10]),
        (with_values(workbook(Data=[["x"], [1], [5], ["=SUM(B4:C4)", 1, 2]]), 3), [1, 5, 3]),
    ],
    ids=range(9),
)
def test_formulas_are_data_unless_they_total_other_rows(read, content, expected):
    assert read(content, column="x") == expected

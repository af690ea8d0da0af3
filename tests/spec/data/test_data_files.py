import hashlib

import numpy as np
import pytest

from raresim_cli.spec import limits
from raresim_cli.spec.data.columns import read_columns
from raresim_cli.spec.data.files import Request
from raresim_cli.spec.errors import Fault

PAID = [1234.5, 20.0, -0.25]
CLEAN = "id,paid\n1,1234.5\n2,20\n3,-0.25\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("id", "num\u00e9ro", 1).encode("cp1252"),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", "|", "   ", " , ")),
        CLEAN.replace("paid", " PAID "),
        CLEAN.replace("id,", ",", 1),
        "Claims, paid\n\n" + CLEAN,
        "Year,2024\n" + CLEAN,
        "# exported today\n" + CLEAN + "# the end\n",
        "# " + CLEAN.replace(",", " "),
        "sep=;\nid;paid\n1;1234,5\n2;20\n3;-0,25",
        "id;paid\n1;1.234,50\n2;20,00\n3;-0,25\n",
        "id;paid\n1;1\u00a0234,5 \u20ac\n2;20 \u20ac\n3;\u22120,25 \u20ac\n",
        "id\tpaid\n1\t1'234.5\n2\t20\n3\t-.25\n",
        'who,paid\n"Doe, J.","$1,234.50"\n"two\nlines",20\nx,-$0.25\n',
        "paid\n1234,5\n20\n-0,25\n",
        "paid\n1234.5\n\uff12\uff10\n(0.25)\n",
        "paid\n1234.5\n20\n0.25-",
        "paid\n1234,50\n20,00\n-0,25\n",
        'paid\n"1,234.5"\n20\n-2.5E-01\n',
        "paid\n1 234.5\n20\n-0.25\n",
        '"id" "paid"\n"1" 7 1234.5\n"2" 7 20\n"3" 7 -0.25\n',
        "id,paid\n1,1234.5\n2,\n3,NA\n4,20\n5,#N/A\n6\n7,-0.25\n",
        "id,tags,paid\n1,a;b,1234.5\n2,c;d,20\n3,e;f,-0.25\n",
        CLEAN + "Total,1254.25\n",
        CLEAN + "\nSource: our books\n",
    ],
)
def test_a_named_column_as_people_save_it(read, content):
    assert read(content, column="paid") == PAID


@pytest.mark.parametrize(
    "content",
    [
        "1234.5\n20\n-0.25",
        "1234,5\n20\n-0,25",
        "paid\n1234.5\n\n20\nnan\n-0.25",
        "Claims of 2024\nAmount paid\n1234.5\n20\n-0.25",
        "Amount paid, net\n1234.5\n20\n-0.25",
        ",paid\n0,1234.5\n1,20\n2,-0.25",
        ",0\n0,1234.5\n1,20\n2,-0.25",
        "Unnamed: 0,paid\n0,1234.5\n1,20\n2,-0.25",
        "a,1234.5\nb,20\nc,-0.25",
        "Claims\nwhen;paid\n2024-01-01 10:00;1234,5\n2024-01-02 10:00;20\n2024-01-03 10:00;-0,25",
        "# made by a script\n1234.5\n20\n-0.25",
    ],
)
def test_the_only_numeric_column(read, content):
    assert read(content) == PAID


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (CLEAN, {"column": 2}, PAID),
        (CLEAN, {"column": ["paid", "id"]}, [[1234.5, 1], [20, 2], [-0.25, 3]]),
        ("who,2019,2020\na,1,2\nb,3,4", {"column": 2020}, [2, 4]),
        ("Amount Paid,n\n1,2\n3,4", {"column": "amount_paid"}, [1, 3]),
        ("x\n1.234\n2.125", {}, [1.234, 2.125]),
        ('x,y\n"1,234",a\n987,b', {}, [1234, 987]),
        ("x;y\n1.234;0,5\n987;1,5", {"column": "x"}, [1234, 987]),
        ("x;y\n1.234;a\n987;b", {"decimal": "comma"}, [1234, 987]),
        ("x;y\n1.234;a\n987;b", {"decimal": "."}, [1.234, 987]),
        ("1,5\n2,5", {"delimiter": "none"}, [1.5, 2.5]),
        ("1,5\n2,6", {"column": 2}, [5, 6]),
        ("x\n12%\n0.5%", {}, [0.12, 0.005]),
        ("kind,x\ntotal,1\nother,2\ntotal,3", {}, [1, 2, 3]),
    ],
)
def test_choices(read, content, keys, expected):
    assert read(content, **keys) == expected


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (CLEAN, {}, "Several columns are numeric: id, paid"),
        (CLEAN, {"column": "payd"}, "Did you mean 'paid'"),
        (CLEAN, {"column": 3}, "position from 1 to 2"),
        (CLEAN, {"column": "paid", "sheet": "a"}, "no sheets"),
        ("x,x\n1,2", {"column": "x"}, "both called"),
        ("x\n1\n\n2\nabout 3\n4", {}, "line 5: 'about 3' in column x is not a number"),
        ("x\npending\n1\n2", {}, "line 2: 'pending'"),
        ("amount paid\nabout 3\n1\n2", {}, "line 2: 'about 3'"),
        ("#DIV/0!\n1\n2", {}, "line 1: '#DIV/0!'"),
        ("12x\n1\n2", {}, "line 1: '12x'"),
        ("who,x\na,pending\nb,1\nc,2", {}, "line 2: 'pending'"),
        ("x\n1\n#DIV/0!\n2", {}, "line 3"),
        ("x\n1\ninf\n2", {}, "line 3.*not finite"),
        ("x\n1\n1e-400\n2", {}, "line 3.*range of a double"),
        ("x\n1\n1_0\n2", {}, "line 3"),
        ("x;y\n1.5;a\n2,5;b", {}, "line 3.*decimal mark"),
        ("x;y\n1.234;a\n987;b", {}, "line 2.*ambiguous.*decimal: comma"),
        ("x\n1.234\n987", {}, "ambiguous"),
        ("x\n1,234\n2,345", {}, "ambiguous"),
        ("1,5\n2,5", {}, "one number or several"),
        ("1,5\n2,5", {"column": 1}, "one number or several"),
        ("id,x\n1,20\n2,1,234\n3,7", {"column": "x"}, "line 3: This row has 3 cells"),
        ("id,x\n1,2,5\n2,3,5\n3,7,5", {"column": "x"}, "line 2: This row has 3 cells"),
        ("day,x\nMon,1,250\nTue,2,300", {"column": "x"}, "line 2: This row has 3 cells"),
        ("day,x\nMon,1,250\nTue,2,300", {}, "line 2: This row has 3 cells"),
        ("a b c\n1 2.5 3\n4 6\n7 8.5 9", {"column": "b"}, "line 3: This row has 2 cells"),
        ('a,x\nu,1\n"v,2\nw,3', {}, "line 3: A quote"),
        ("x\n$1\n\u20ac2", {}, "line 3.*one unit"),
        ("x\n1%\n2", {}, "line 3.*one unit"),
        ("", {}, "no data"),
        ("x,y\n", {"column": "x"}, "no rows"),
        ("x,y\n1,NA\n2,", {"column": "y"}, "No row has a number"),
        ("[1, 2, 3]", {}, "JSON"),
        (b"\xd0\xcf\x11\xe0\xa1", {}, r"\.xls"),
        (b"PK\x03\x04 torn", {}, "damaged"),
    ],
)
def test_refusals(read, content, keys, message):
    with pytest.raises(Fault, match=message):
        read(content, **keys)


def test_rows_are_counted_and_the_file_is_hashed(read):
    content = "a,b\n1,2\n3,\n\n5,6\n"
    assert read(content, column=["a", "b"]) == [[1, 2], [5, 6]]
    record = next(iter(read.scope.data.records.values()))
    assert (record["rows_read"], record["rows_skipped"]) == (2, 2)
    assert record["sha256"] == hashlib.sha256(content.encode()).hexdigest()
    assert "2 rows read, 2 skipped" in read.notes[0]


def test_paired_columns_cannot_slip(read):
    read("p,w\n0.1,\n0.2,2\n,3\n", paired=True, column="p")
    with pytest.raises(Fault, match="pair up wrongly"):
        read(None, paired=True, column="w")


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 10)
    with pytest.raises(Fault, match="larger than the limit"):
        read(CLEAN)


@pytest.mark.parametrize("seed", range(20))
def test_random_numbers_survive_any_convention(read, seed):
    rng = np.random.default_rng(seed)
    values = np.round(rng.normal(size=30) * 10.0 ** rng.integers(0, 7, 30), 2).tolist()
    decimal, group, delimiter = [(".", ",", "\t"), (",", ".", ";"), (",", " ", ","), (".", "", " ")][seed % 4]
    cells = [f"{value:,.2f}".translate(str.maketrans({",": group, ".": decimal})) for value in values]
    rows = [f'r{index}{delimiter}"{cell}"' for index, cell in enumerate(cells)]
    assert read("\n".join(rows)) == values


def test_random_text_is_read_or_explained():
    rng = np.random.default_rng(5)
    pieces = ["1", "234", ".", ",", ";", "\t", " ", "\n", "\n", '"', "x", "NA", "#", "-", "(", ")", "%", "$", "Total"]
    outcomes = set()
    for start in ["", "x\n1\n", "x,y\n1,2\n", "x;y\na;2,5\n"] * 200:
        try:
            text = start + "".join(rng.choice(pieces, rng.integers(1, 10)))
            assert np.isfinite(read_columns(text, Request("", None, (), None, None, False)).values).all()
            outcomes.add("read")
        except Fault:
            outcomes.add("explained")
    assert outcomes == {"read", "explained"}

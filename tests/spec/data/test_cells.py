"""Units, dashes, ids that start with #, and quotes."""

import csv

import pytest

from raresim_cli.spec.errors import Fault

CLAIMS = [120, 1340, 87]


def table(*cells, head="id,amount"):
    return "\n".join([head, *(f'{index},"{cell}"' for index, cell in enumerate(cells, 1))])


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        *[("USD {}", "USD"), ("{} usd", "USD"), ("CHF{}", "CHF"), ("{} euros", "EUR"), ("{} Dollars", "$")],
        *[("R$ {}", "R$"), ("${} USD", "$ USD"), ("kr. {}", "kr"), ("{} z\u0142", "z\u0142"), ("\u20a9{}", "\u20a9")],
        *[("{} ms", "ms"), ("{}ms", "ms"), ("{} days", "day"), ("{} km/h", "km/h"), ("{} widgets", "widgets")],
    ],
)
def test_one_unit_is_noted_and_the_id_is_never_read_instead(read, form, unit):
    cells = [form.format(claim) for claim in CLAIMS]
    assert read(table(*cells), column="amount") == CLAIMS
    assert f"amounts in {unit}." in read.notes[0]
    with pytest.raises(Fault, match="Several columns are numeric: id, amount"):
        read(None)


@pytest.mark.parametrize("cells", [("120 ms", "1.3 s", "87 ms"), ("~120", ">1340", "~87"), ("1h 20m", "2h 5m", "3h")])
def test_the_id_is_not_read_in_place_of_amounts_that_cannot_be(read, cells):
    with pytest.raises(Fault, match="Several columns are numeric"):
        read(table(*cells))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("host,latency\nweb,120 ms\ndb,1340 ms\nmail,87 ms", CLAIMS),
        ("120 ms\n1340 ms\n87 ms", CLAIMS),
        ("day,sold\nMon,120 widgets\nTue,1340 widgets\nWed,87 widgets", CLAIMS),
        ("response time\n120 ms\n1340 ms\n87 ms", CLAIMS),
        ("120\tUSD\n1340\tUSD\n87\tUSD", CLAIMS),
        ("120,USD\n1340,USD\n87,USD", CLAIMS),
        ("x;paid\na;120,-\nb;Fr. 1340,-\nc;87,5", [120, 1340, 87.5]),
        ("paid\n120 US dollars\nUSD 1340\n87 usd", CLAIMS),
        ("wait\n1 day\n0\n3 days", [1, 0, 3]),
        ("paid\nEUR 120\n1340 \u20ac\n87", CLAIMS),
        ("x;paid\na;(EUR 1.340,50)\nb;EUR -3\nc;-EUR 4\nd;EUR (5)", [-1340.5, -3, -4, -5]),
        ("ref,paid\nINV 1,120\nINV 2,1340\nINV 3,87", CLAIMS),
        ("day,paid\n2024-01-01,1\n2024-01-02,2\n2024-01-03,4", [1, 2, 4]),
    ],
)
def test_the_only_column_of_amounts(read, content, expected):
    assert read(content) == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("USD 120", "EUR 87"), "line 3.*one unit"),
        (("$120", "C$87"), "line 3.*one unit"),
        (("120 ms", "1.3 s"), "line 3.*one unit"),
        (("120 ms", "87"), "line 3.*one unit"),
        (("120 mW", "87 MW"), "line 3.*one unit"),
        (("120", "87 CR"), "line 3.*not a number"),
        (("1.2k", "3k"), "line 2.*a multiple"),
        (("$1.2M", "$3M"), "line 2.*not a number"),
        (("5 million", "3 million"), "line 2.*a multiple"),
        (("5", "(-3)"), "line 3.*not a number"),
        (("5", "3\n4"), "line 3.*not a number"),
    ],
)
def test_mixed_units_are_not_added_up(read, cells, message):
    with pytest.raises(Fault, match=message):
        read(table(*cells), column="amount")


def test_an_id_in_no_order_is_not_read_in_place_of_amounts(read):
    with pytest.raises(Fault, match="Several columns are numeric"):
        read("case,sold\n7,120 widgets\n3,1340 widgets\n5,87 widgets")


def test_a_unit_may_be_a_column_of_its_own(read):
    assert read("paid ccy\n120 USD\n1340 USD\n87 USD", column="paid") == CLAIMS


def test_a_column_of_mixed_currencies_is_noted(read):
    assert read("paid,ccy\n120,USD\n1340,EUR\n87,USD") == CLAIMS
    assert "Column ccy holds 'EUR', 'USD'" in read.notes[0]


@pytest.mark.parametrize(
    "cells",
    [
        (" 120.00 ", " -   ", " 1,340.00 ", " (87.00)"),
        (" 120 ", " - ", " 1,340 ", " (87)"),
        (" $120.00 ", " $-   ", " $1,340.00 ", " $(87.00)"),
        ("120,00 \u20ac", "- \u20ac", "1.340,00 \u20ac", "-87,00 \u20ac"),
    ],
)
def test_an_accounting_zero_is_zero(read, cells):
    assert read(table(*cells), column="amount") == [120, 0, 1340, -87]


def test_a_bare_dash_among_plain_numbers_is_missing(read):
    assert read(table(120, "-", 87), column="amount") == [120, 87]
    assert "a dash for a missing value" in read.notes[0]
    assert read(None, column="amount", dash="zero") == [120, 0, 87]


def test_a_bare_dash_among_sums_of_money_is_ambiguous(read):
    with pytest.raises(Fault, match=r"line 3.*dash: zero or dash: missing"):
        read(table("$120", "-", "$87"), column="amount")
    assert read(None, column="amount", dash="missing") == [120, 87]


@pytest.mark.parametrize(
    "content",
    [
        "ref,amount\n101,120\n#102,1340\n103,87",
        "ref,amount\n101,120\n#B,1340\n103,87",
        "ref,amount\n#101,120\n#102,1340\n#103,87",
        "ref;amount\n#A-1;120\n# checked\n#A-2;1340\n#A-3;87",
        "#101,120\n#102,1340\n#103,87",
        "tag,amount\n#red,120\n#green,1340\n#blue,87",
        "ref,amount\n# 1,120\n# 2,1340\n# 3,87",
        "#,amount\n#1,120\n#2,1340\n#3,87",
        "ref amount\n#1 120\n#2 1340\n#3 87",
        "ref,amount\n1,120\n2,1340\n# 3,999\n4,87",
        'ref,amount,note\n#1,120,"a\n# b"\n#2,1340,"c"\n#3,87,',
        '# the 5" pipes, "first try\nref,amount\n1,120\n# again,"later\n2,1340\n# "done" now\n3,87',
        'ref,amount,note\n1,120,"parts; 300\nlabour; 40"\n2,1340,"a; 1\nb; 2"\n3,87,"c; 1\nd; 2"',
        'ref;amount;note\n1;120;"a\t1"\n2;1340;"b\t2"\n3;87;"say ""c"",\t3"',
    ],
)
def test_hashes_and_quotes(read, content):
    assert read(content, column=2) == CLAIMS


def test_a_number_that_is_commented_out_is_noted(read):
    assert read("x\n120\n#999\n1340\n87") == CLAIMS
    assert "Line 3: left out as commented" in read.notes[0]


def test_a_long_cell_neither_meets_nor_moves_the_callers_limit(read):
    before = csv.field_size_limit()
    assert read(f'amount,note\n120,"{"x; " * 100_000}"\n1340,{"y" * 200_000}\n87,z') == CLAIMS
    assert csv.field_size_limit() == before


@pytest.mark.parametrize(
    ("content", "decimal"),
    [("id,paid\n1,1.200 \u20ac\n2,12.500 \u20ac", "comma"), ("id;paid\n1;$1,200\n2;$12,500", "point")],
)
def test_money_is_not_taken_to_have_three_decimals(read, content, decimal):
    with pytest.raises(Fault, match="is ambiguous"):
        read(content, column="paid")
    assert read(None, column="paid", decimal=decimal) == [1200, 12500]


def test_a_row_that_slips_into_an_empty_last_column_is_refused(read):
    with pytest.raises(Fault, match="line 3: This row has 4 cells"):
        read("id,paid,note\n1,900,\n2,1,200,\n3,450,late", column="paid")


def test_a_stray_delimiter_after_a_full_row_is_harmless(read):
    assert read("id,paid\n1,900\n2,1200,\n3,450", column="paid") == [900, 1200, 450]

import numpy as np
import pytest

from raresim_cli.spec.data.columns import read_columns
from raresim_cli.spec.data.request import Request
from raresim_cli.spec.errors import Fault

CLAIMS = [120, 1340, 87, 2210, 455, 990]
HEAD = "id,region,amount\n"
NORTH, SOUTH = "1,N,120\n2,N,1340\n3,N,87\n", "4,S,2210\n5,S,455\n6,S,990\n"
ROWS = NORTH + SOUTH
NAMED = "name,amount\nann,120\nbob,1340\ncy,87\ndee,2210\ned,455\nflo,990\n"
LONE = "amount\n120\n1340\n87\n2210\n455\n990\n"


@pytest.mark.parametrize(
    "content",
    [
        *(
            HEAD + ROWS + closing
            for closing in (
                ",,5202",
                ",,6",
                ",,867",
                ",,5203",
                ",N,1547\n,S,3655",
                ",N,1547\n,S,3655\n,,5202",
                "\n,,5202\n,,6\n,,867",
                "Total,,5202\nSource: claims system,,",
                "Total,,9999",
                "Count,,6",
                "Number of claims,,6\nTotal paid,,5202",
                "Total,,5202\nMedian,,722.5\nMax,,2210\nStd. dev.,,830.1",
                "7,Total,5202",
                "21,Total,5202\n3.5,Mean,867",
                "Yhteens\u00e4,,5202",
                "\u5408\u8a08,,5202",
                "Total (6 claims),,5202",
                ",N Total,1547\n,S Total,3655\n,Grand Total,5202",
            )
        ),
        HEAD + "Total,,5202\n" + ROWS,
        HEAD + ",,5202\n" + ROWS,
        HEAD + NORTH + ",N Total,1547\n" + SOUTH + ",S Total,3655\n,Grand Total,5202",
        HEAD + NORTH + ",,1547\n" + SOUTH + ",,3655\n,,5202",
        HEAD + NORTH + ",N,1547\n" + SOUTH + ",S,3655\n",
        HEAD + NORTH + ",N Count,3\n" + SOUTH + ",S Count,3\n,Grand Count,6",
        HEAD + NORTH + ",,1547\n,,515.67\n" + SOUTH + ",,3655\n,,1218.33\n",
        HEAD + ",N,1547\n" + NORTH + ",S,3655\n" + SOUTH + ",,5202",
        HEAD + NORTH + "Subtotal,,1547\n" + SOUTH + "Subtotal,,3655\n",
        NAMED + "Total,5202\nAverage,867",
        NAMED + "All claims,5202",
        NAMED + ",5202",
        NAMED + "Count,6",
        NAMED + "Median,722.5",
        NAMED.replace("dee", "Subtotal,1547\ndee") + "Subtotal,3655\nTotal,5202",
        NAMED.replace("ann", "North,1547\nann").replace("dee", "South,3655\ndee"),
        LONE.replace("2210", "1547\n2210") + "3655\n5202",
        LONE + "5202\n6\n867",
        "amount,count\n120,1\n1340,1\n87,1\n2210,1\n455,1\n990,1\nTotal,6",
    ],
)
def test_totals_are_left_out_with_a_note(read, content):
    assert read(content, column="amount") == CLAIMS
    assert "left out as totals" in read.notes[0]


@pytest.mark.parametrize(
    ("content", "line", "value"),
    [
        (LONE + "5202", 8, 5202),
        (LONE.replace("\n", "\n5202\n", 1), 2, 5202),
        (NAMED + "World,5202", 8, 5202),
        (NAMED + "Total paid,5300", 8, 5300),
        (NAMED + "Max,2210", 8, 2210),
        (NAMED.replace("ann", "Total,5300\nann"), 2, 5300),
        (HEAD + ROWS + ",,5300", 8, 5300),
        (HEAD + ROWS + "7,Total,5300", 8, 5300),
        (HEAD + ROWS + "21,,5202", 8, 5202),
        (HEAD + NORTH + ",N Max,1340\n" + SOUTH, 5, 1340),
        (HEAD + ROWS + "Min,,87", 8, 87),
    ],
)
def test_an_ambiguous_row_is_refused_until_the_spec_decides(read, content, line, value):
    with pytest.raises(Fault, match=f"line {line}: This row may hold a total.*totals: drop.*totals: keep"):
        read(content, column="amount")
    assert read(None, column="amount", totals="drop") == read(None, column="amount", totals=[line]) == CLAIMS
    assert sorted(read(None, column="amount", totals="keep")) == sorted([*CLAIMS, value])


def test_a_subtotal_that_is_out_of_date_is_not_taken_for_data(read):
    with pytest.raises(Fault, match="line 12: This row may hold a total"):
        read(
            HEAD + NORTH + ",,1547\n" + SOUTH + ",,3655\n7,W,40\n8,W,90\n,,110\n9,E,11\n10,E,20\n,,31", column="amount"
        )


def test_a_lone_mean_shows_in_its_decimals(read):
    assert read(LONE + "1\n743.285714") == [*CLAIMS, 1]


def test_subtotals_of_rows_that_were_filtered_out_are_not_taken_for_a_category(read):
    with pytest.raises(Fault, match="line 4: This row may hold a total"):
        read("region,amount\nN,120\nN,87\nN total,1547\nS,455\nS,990\nS total,3655")
    assert read(None, totals="drop") == [120, 87, 455, 990]


def test_listed_lines_are_the_only_totals(read):
    assert read(HEAD + ROWS + "Total,,5202", column="amount", totals=2) == [*CLAIMS[1:], 5202]
    with pytest.raises(Fault, match="line 30: This is not a row"):
        read(None, column="amount", totals=[30])


def test_every_column_of_a_vector_loses_the_total(read):
    content = "paid,reserve\n120.5,3\n1340.25,17\n87.01,40\n2210.1,8\n9000.3,1\n12758.16,69"
    assert [row[1] for row in read(content, column=["paid", "reserve"])] == [3, 17, 40, 8, 1]


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3],
        [1, 2, 3, 4, 2.5],
        [1, 2, 3, 6],
        [6, 1, 2, 3],
        [100, 200, 300, 600],
        [1, 2, 3, 6] * 50,
        [1, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233, 377, 610, 987, 1597, 2584],
        [1] + [2**k for k in range(30)],
        [0.5, 0.25, 0.125, 0.125],
        [0, 0, 0, 0, 0],
        [0, 0, 5202, 0, 5202],
        [120, 1340, 1460, 87, 2210],
        list(range(1, 101)),
        [1e308, 1e308, 1e308, -1e308, 1e308],
    ],
)
@pytest.mark.parametrize("row", ["{1}", "{0},{1}", "north,{1}"])
def test_honest_sums_stay(read, values, row):
    content = "\n".join([row.format("id", "x"), *(row.format(*pair) for pair in enumerate(values))])
    assert read(content, column="x") == values


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (ROWS + "7,N,5202", [*CLAIMS, 5202]),
        (ROWS + "7,Total,990", [*CLAIMS, 990]),
        (ROWS + "7,,990", [*CLAIMS, 990]),
        (ROWS + ",S,2500", [*CLAIMS, 2500]),
        ("1,N,1\n2,N,2\n3,,3\n4,N,6", [1, 2, 3, 6]),
        ("1,Partial,120\n2,Total,1340\n3,Partial,87\n4,Total,2210", CLAIMS[:4]),
        ("1,Dent,120\n2,Dent,1340\n3,Dent,87\n4,Total loss,2210", CLAIMS[:4]),
        ("1,Good,1\n2,Poor,2\n3,Average,3\n4,Good,1\n5,Average,2\n6,Average,4", [1, 2, 3, 1, 2, 4]),
        ("1,Max,120\n2,Count Basie,1340\n3,N,87\n4,Min,2210", CLAIMS[:4]),
    ],
)
def test_honest_rows_with_labels_or_gaps_stay(read, rows, expected):
    assert read(HEAD + rows, column="amount") == expected


def test_a_kept_row_that_adds_up_is_noted(read):
    read(HEAD + ROWS + "7,N,5202", column="amount")
    assert "Line 8: read as data, though it looks like a total" in read.notes[0]


def amounts_in(lines):
    return read_columns("\n".join(lines), Request("", None, ("amount",), None, None, False)).values[:, 0].tolist()


@pytest.mark.parametrize("seed", range(12))
def test_random_small_counts_with_gaps_and_labels_lose_no_row(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([30, 300, 5000]))
    counts = rng.poisson(rng.choice([0.3, 2, 9]), size).tolist()
    kinds = rng.choice(["Partial", "Total", "Total loss", "Average", ""], size, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    assert amounts_in(["id,kind,amount", *map("{},{},{}".format, range(size), kinds, counts)]) == counts


@pytest.mark.parametrize("seed", range(12))
def test_random_nested_subtotals_are_all_found(seed):
    rng = np.random.default_rng(seed)
    label = ["", "Subtotal", "Branch total"][seed % 3]
    lines, claims = ["id,branch,amount"], []
    for _ in range(rng.integers(2, 5)):
        start = len(claims)
        for _ in range(rng.integers(1, 30)):
            group = rng.gamma(2, 600, rng.integers(1, 12)).tolist()
            lines += [f"{len(claims) + k},b,{claim:.2f}" for k, claim in enumerate(group)]
            claims += group
            lines.append(f",{label},{sum(group):.2f}")
        lines.append(f",,{sum(claims[start:]):.2f}")
    assert amounts_in([*lines, f",,{sum(claims):.2f}"]) == [float(f"{claim:.2f}") for claim in claims]


CENTS = np.random.default_rng(1).lognormal(7, 1, 60).round(2).tolist()
POLICIES = np.random.default_rng(1).integers(10**5, 10**6, 60).tolist()


@pytest.mark.parametrize(
    ("usual", "unusual"),
    [(["Partial,12"], "Total,"), (["Good,41", "Average,35"], "Average,"), (["Y,2020-01-05"], "N,"), (["TX,3"], "SD,")],
)
@pytest.mark.parametrize("every", [7, 50])
def test_a_category_that_lacks_a_cell_is_data_among_ids_in_no_order(usual, unusual, every):
    kinds = [unusual if row % every == 3 else usual[row % len(usual)] for row in range(60)]
    assert amounts_in(["policy,kind,detail,amount", *map("{},{},{}".format, POLICIES, kinds, CENTS)]) == CENTS


def test_total_losses_with_no_id_are_not_dropped_unasked():
    rows = [f"Total,,{paid}" if paid > 3000 else f"Partial,12,{paid}" for paid in CENTS]
    with pytest.raises(Fault, match="may hold a total"):
        amounts_in(["kind,repair_days,amount", *rows])


@pytest.mark.parametrize("whole", [1, 100])
def test_a_probability_of_a_half_is_no_total(whole):
    shares = [whole / 2, whole / 6, whole / 6, whole / 6]
    assert amounts_in(["amount", *map(str, shares)]) == shares


@pytest.mark.parametrize(
    ("names", "at", "inserted"),
    [
        ("claim", 30, [f"Carried forward,{sum(CENTS[:30]):.2f}", f"Brought forward,{sum(CENTS[:30]):.2f}"]),
        ("claim", 30, [f"World,{sum(CENTS):.2f}"]),
        ("{}", 60, ["P95,5000", "P99,9000"]),
        ("{}", 60, ["Source: statistical office, 2021"]),
    ],
)
def test_stray_sums_and_footers_are_refused(read, names, at, inserted):
    rows = [f"{names.format(row)},{paid}" for row, paid in enumerate(CENTS)]
    with pytest.raises(Fault, match=f"line {at + 2}: This row may hold a total"):
        read("\n".join(["name,amount", *rows[:at], *inserted, *rows[at:]]), column="amount")
    assert read(None, column="amount", totals="drop") == CENTS

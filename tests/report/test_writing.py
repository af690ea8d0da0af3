import pytest

from raresim_cli.report.writing import to_csv


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("a\x1b[2Jb", "a\\x1b[2Jb"),
        ("\0\a\x7f\x9b\u202e", "\\x00\\x07\\x7f\\x9b\\u202e"),
        ("a\r\nb\tc\u2028d", "a b c d"),
        ("\t=1+1", "' =1+1"),
        ("caf\u00e9", "caf\u00e9"),
    ],
)
def test_no_control_character_reaches_a_heading_or_a_cell(text, written):
    assert to_csv([{text: text, "notes": [text]}]) == f"{written},notes\n{written},{written}\n"

"""Decoding delimited text, as people and spreadsheets save it."""

import bz2
import functools
import gzip
import re

import numpy as np
import pytest

from gmrfdask import InputError
from gmrfdask.io.text._delimited import open_text

gzipped = functools.partial(gzip.compress, mtime=0)  # a date would make the tests' names vary

PLAIN = "année,x,y\n2001,1.5,-20\n2002,NA,1234.25\n2003,0.125,7\n"
VALUES = [[2001, 1.5, -20], [2002, np.nan, 1234.25], [2003, 0.125, 7]]
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = open_text(path, **options)
    return table, np.concatenate([rows.parse()[0] for rows in table.batches(6)])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-32"),
        gzipped(PLAIN.encode("utf-16")),
        bz2.compress(PLAIN.encode()),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " | "),
        PLAIN.replace(",", "    "),
        PLAIN.replace("NA", ""),
        PLAIN.replace("NA", "#N/A"),
        PLAIN.replace("1234.25", '"1,234.25"'),
        PLAIN.replace("-20", "\N{MINUS SIGN}2.0D+1"),
        EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        EUROPEAN.replace("1234", "1\N{NO-BREAK SPACE}234"),
        "sep=;\n" + EUROPEAN,
        "Survey 2004\n" + PLAIN,
        "Survey, north\n" + PLAIN,
        "Survey,,\n,,\n" + PLAIN + ",,\n\n",
        "Survey, north, 2004\n\n" + PLAIN,
        "# made by a script\n" + PLAIN + "# the end",
        "# " + PLAIN,
        PLAIN.replace("2003", "\ufeffannée,x,y\n2003"),
    ],
)
def test_every_spelling_gives_the_same_table(tmp_path, content):
    table, values = read(tmp_path, content)
    assert (table.header, table.warnings) == (("année", "x", "y"), ())
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (PLAIN.encode("cp1252"), "Windows-1252"),
        (PLAIN.replace("2001", "-,m,kg\n2001"), "Line 2 .* units"),
    ],
)
def test_guesses_are_declared(tmp_path, content, warning):
    table, values = read(tmp_path, content)
    assert table.header == ("année", "x", "y")
    np.testing.assert_array_equal(values, VALUES)
    assert re.search(warning, *table.warnings)


@pytest.mark.parametrize(
    ("content", "header", "rows"),
    [
        ("1,2,3\n4,5,6\n", None, 2),
        (",2.5,3.5\n4.5,5.5,6.5\n", None, 2),
        ("NA,NA,NA\n4,5,6\n", None, 2),
        ("a,1.5,2.5\nb,3.5,4.5\n", None, 2),
        ("0,1,2\n0.5,0.25,1.5\n", ("0", "1", "2"), 1),
        ("id,2001,2002\na,3.5,4.5\n", ("id", "2001", "2002"), 1),
        ('"u" "v"\n"1" 2.5 3\n"2" 4.5 5\n', ("", "u", "v"), 2),
        ("d,u,v,w,note\nmon,NA,2,3,fine\ntue,1,2,3,fine\n", ("d", "u", "v", "w", "note"), 2),
        ("d,u,v,w\nmon,,,3\ntue,1,2,3\nwed,1,2,3\n", ("d", "u", "v", "w"), 3),
        ("d,u,v\nmon,NA,NA\ntue,1,2\n", ("d", "u", "v"), 2),
        ("Flow of a river\nflow\n3,5\n4,25\n", ("flow",), 2),
        ("Flow\nyear,flow\n1,5\n2,6\n", ("year", "flow"), 2),
        ("name,kind\nann,big\nbo,small\n", ("name", "kind"), 2),
    ],
)
def test_the_header_is_told_from_the_data(tmp_path, content, header, rows):
    table, values = read(tmp_path, content)
    assert (table.header, len(values)) == (header, rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        (b"PK\x03\x04....", "workbook"),
        (bytes(range(256)), "not text"),
        ("3,5\n4,25\n", "one number or two"),
        ("a\tb\n1,234\t5\n2,345\t6\n", "decimals or thousands"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3"),
        ("1,2\n1,2,3,4\n5,6,7,8\n1,2,3,4\n", "line 1"),
        (gzipped(PLAIN.encode())[:-9], "table.csv cannot be read"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_options_settle_an_ambiguity(tmp_path):
    assert read(tmp_path, "3,5\n4,25\n", decimal=",")[1].tolist() == [[3.5], [4.25]]
    assert read(tmp_path, "3,5\n4,25\n", delimiter=",")[1].tolist() == [[3, 5], [4, 25]]
    assert read(tmp_path, "год\n1\n".encode("cp1251"), encoding="cp1251")[0].header == ("год",)


@pytest.mark.parametrize("cell", ["1_000", "1.2.3", "#DIV/0!", "3 kg"])
def test_a_bad_cell_is_named_with_its_line_and_column(tmp_path, cell):
    table, _ = read(tmp_path, f"# note\na,b\n1,2\n\n3,{cell}\n5,6\n")
    with pytest.raises(InputError, match=f"line 5, column 'b': '{cell}'"):
        next(table.batches()).numbers([0, 1])


def test_the_decimal_mark_is_found_below_a_long_dry_spell(tmp_path):
    _, values = read(tmp_path, "a;b\n" + "0;0\n" * 400 + "1,234;0,5\n")
    assert values[-1].tolist() == [1.234, 0.5]

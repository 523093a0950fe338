"""pandas reads plain stretches, and must give what the cell-by-cell reader gives."""

import numpy as np
import pandas as pd
import pytest

import gmrfdask as gd
from gmrfdask.io._location import locate
from gmrfdask.io.text import _delimited
from gmrfdask.io.text._delimited import TextTable

NUMBERS = ["1", "-2.5", "1e-3", "0.1234567890123456789", "007", "+4", ".5", "NA", '"3"', "1E5"]
ODD = [
    *("", "n/a", "NaN", "-", "inf", "-Infinity", "True", "false", "word", "1_0", "0x1F", "1e"),
    *("1.5D+03", '"a,b"', '"a\nb"', '5"', " 6 ", "1,5", "1.234", "9" * 25, "#N/A", "# note"),
    *("1e 5", "- 1", "a", "b", "c", "\n", "\n\n", "\ufeff1", "1\xa0", "1e999", '""', "+nan", "\t"),
]


def outcome(batches):
    try:
        parts = [(rows.lines, *rows.parse(), rows.cells[:, 0]) for rows in batches]
    except gd.InputError as error:
        return [str(error)]
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


@pytest.mark.parametrize(
    ("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")]
)
def test_both_readers_agree_on_random_tables(tmp_path, monkeypatch, delimiter, decimal):
    rng, path, plain = np.random.default_rng(0), tmp_path / "t.csv", 0
    for _ in range(120):
        width = int(rng.integers(1, 4))
        header = ["a", "b", "2001"][:width]
        rows = np.char.replace(rng.choice(NUMBERS, (5, width)), ".", decimal).tolist()
        for _ in range(rng.integers(3)):
            rows[rng.integers(5)][rng.integers(width)] = rng.choice(ODD)
        strays = [header, rows[0][1:], [*rows[0], "1"], [""] * width, ["NA"] * width]
        if rng.random() < 0.3:
            rows.insert(rng.integers(6), strays[rng.integers(5)])
        path.write_text("\n".join(map(delimiter.join, [header, *rows])) + "\n", "utf-8")
        monkeypatch.setattr(_delimited, "_STRETCH_CHARACTERS", rng.choice([20, 1000]))
        table = TextTable(locate(path), "utf-8", delimiter, decimal, tuple(header), width, 2, ())
        careful, quick = outcome(table.batches()), outcome(table.quick_batches([0][: width - 1]))
        assert len(careful) == len(quick), path.read_text()
        for one, other in list(zip(careful, quick, strict=True))[: 3 + (width > 1)]:
            np.testing.assert_array_equal(one, other, path.read_text())
        plain += len(quick) > 1 and next(table.quick_batches()).values is not None
    assert plain > 30  # pandas did read a good part of them


def test_a_plain_table_is_not_parsed_cell_by_cell(tmp_path, monkeypatch):
    values = np.random.default_rng(0).standard_normal((400, 3)) * [1e-9, 1, 1e9]
    values[7, 2] = np.nan
    sites = pd.Index(["a, b"] * 300 + ["007"] * 100, name="site")
    expected = pd.DataFrame(values, sites, list("xyz"))
    expected.to_csv(tmp_path / "t.csv")
    monkeypatch.setattr(_delimited, "_STRETCH_CHARACTERS", 3000)
    monkeypatch.setattr(TextTable, "_cell_by_cell", None)
    pd.testing.assert_frame_equal(gd.open_table(tmp_path / "t.csv"), expected, check_exact=True)

"""Text in the tables that commands write stays text in a spreadsheet, and is read back as it was."""

import csv

import pandas as pd
import pytest

from osdl.cli.output.tables import write_table
from osdl.data.readers import read_ids, read_ratings, read_titles

FORMULAS = ["=1+1", "+49 30", "-2+3", "@home", "\t=A1", '="007"', '=HYPERLINK("a","b")', "-"]
HARMLESS = ["-5", "-0.5", "a=b", "'tis", "007"]
IDS = [*FORMULAS, *HARMLESS, "'=1+1", "''+", "'-5"]


@pytest.mark.parametrize(("name", "delimiter"), [("out.csv", ","), ("out.tsv", "\t")])
@pytest.mark.parametrize("kind", [str, object, "category"])
def test_formulas_stay_text_and_are_read_back(tmp_path, name, delimiter, kind):
    ids = pd.Series(IDS, dtype=kind)
    frame = pd.DataFrame({"user": ids, "item": ids, "score": -1.5, "title": ids})
    write_table([frame[:4], frame[4:]], path := tmp_path / name, None)
    with path.open(newline="") as stream:
        rows = list(csv.reader(stream, delimiter=delimiter))[1:]
    expected = [*(f"'{each}" for each in FORMULAS), *HARMLESS]
    assert rows[: len(expected)] == [[each, each, "-1.5", each] for each in expected]
    assert read_ratings(path).to_numpy().tolist() == [[each, each, -1.5] for each in IDS]
    assert read_ids(path) == IDS
    assert read_titles(path) == dict(zip(IDS, IDS, strict=True))


def test_numbers_as_ids_and_parquet_are_left_alone(tmp_path):
    frame = pd.DataFrame({"user": [-5, 2**60], "item": pd.Series([7, "=1"], dtype=object)})
    write_table([frame], tmp_path / "out.csv", None)
    assert (tmp_path / "out.csv").read_text() == f"user,item\n-5,7\n{2**60},'=1\n"
    write_table([frame[1:]], tmp_path / "out.parquet", None)
    assert pd.read_parquet(tmp_path / "out.parquet")["item"].tolist() == ["=1"]

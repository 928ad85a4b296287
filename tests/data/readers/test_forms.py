"""The same ratings come out of every form of file."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import os
import threading
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from osdl.core.errors import OsdlError
from osdl.data.readers import ReadWarning, decode_text, limits, read_ratings
from osdl.data.readers.formats import decoding

pytestmark = pytest.mark.filterwarnings("ignore::osdl.data.readers.ReadWarning")

ROWS = [("007", "Amélie", 4.5), ("NA", "10", 0.0), ("1234567890123456789", "10", -1.5), ("7", "b", 3.0)]
HEADER = ("user", "item", "rating")


def text(delimiter=",", header=HEADER, end="\n", cell=str):
    return "".join(delimiter.join(map(cell, row)) + end for row in ([header] if header else []) + ROWS)


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def xlsx(**sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(packed)
    return packed.getvalue()


def xls(rows):
    book, packed = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("ratings")
    for line, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(line, column, cell)
    book.save(packed)
    return packed.getvalue()


def decimal_comma(cell):
    return str(cell).replace(".", ",")


RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
PARQUET = pd.DataFrame(RECORDS).to_parquet()
DELIMITERS = [",", "\t", ";", "|", " ", "   ", "::", "\t\t", ", ", " , "]
FORMS = {
    **{f"split by {each!r}": text(each) for each in DELIMITERS},
    **{f"split by {each!r}, no header": text(each, None) for each in DELIMITERS},
    **{f"lines end in {each!r}": text(end=each) for each in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,\n")},
    **{each: text().encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")},
    **{f"decimal commas, {each!r}": text(each, cell=decimal_comma) for each in ";\t "},
    **{f"decimal commas, {each!r}, no header": text(each, None, cell=decimal_comma) for each in ";\t "},
    "big-endian UTF-16": codecs.BOM_UTF16_BE + text().encode("utf-16-be"),
    "quoted": text(cell=lambda cell: f'"{cell}"'),
    "quoted and spaced": text(" , ", cell=lambda cell: f'"{cell}"'),
    "quoted, split by spaces": text(" ", cell=lambda cell: f'"{cell}"'),
    "quoted decimal commas": text(cell=lambda cell: f'"{decimal_comma(cell)}"'),
    "ids as formulas": text().replace("007", '="007"'),
    "no last line end": text()[:-1],
    "Ctrl-Z": text() + "\x1a",
    "blank lines first": "\n \n" + text(),
    "title": "Ratings, by user and item\nExported:,2024\n\n" + text(),
    "title, no header": "My ratings\n\n" + text(header=None),
    "title over spaces": "My ratings of this year\n" + text(" ", ("User ID", "Item ID", "Rating")),
    "sep line": "sep=;\n" + text(";"),
    "empty first column": "".join(f",{line}\n" for line in text(header=None).splitlines()),
    "joined files": text().replace("NA,", "\ufeffuser,item,rating\nNA,"),
    "R's row names": "user item rating\n" + "".join(f"{n} {u} {i} {r}\n" for n, (u, i, r) in enumerate(ROWS, 1)),
    "pandas' index": pd.DataFrame(RECORDS).to_csv(),
    "gz": gzip.compress(text().encode()),
    "bz2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zip": zipped({"d/r.csv": text(), "d/README.txt": "About", "__MACOSX/d/._r.csv": "\0"}),
    "Parquet": PARQUET,
    "Parquet with an index": pd.DataFrame(RECORDS).set_index(["user", "item"]).to_parquet(),
    "Parquet in gz": gzip.compress(PARQUET),
    "xlsx": xlsx(ratings=[["Title"], [], HEADER, *ROWS]),
    "xlsx with a sheet of notes": xlsx(notes=[["Made in May"]], ratings=[HEADER, *ROWS]),
    "xlsx in zip": zipped({"r.xlsx": xlsx(ratings=ROWS)}),
    "xls": xls([HEADER, *ROWS]),
    "JSON Lines": "".join(json.dumps(record) + "\n\n" for record in RECORDS),
    "JSON Lines of arrays": "".join(json.dumps(row) + "\n" for row in ROWS),
    "JSON": json.dumps(RECORDS, indent=2),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_ratings(read, form):
    assert read(FORMS[form]) == ROWS


@pytest.mark.parametrize("form", ["quoted", "utf-16", "cp1252", "title", "lines end in '\\r\\n'", "JSON Lines"])
def test_chunk_edges_change_nothing(read, monkeypatch, form):
    for size in (61, 62, 63):
        monkeypatch.setattr(decoding, "CHUNK_BYTES", size)
        assert read(FORMS[form]) == ROWS


IDS = st.text(st.sampled_from("ab0é猫,;\" \t|:'"), min_size=1, max_size=6).filter(lambda x: x == x.strip())


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.dictionaries(st.tuples(IDS, IDS), st.integers(-10, 10).map(lambda x: x / 2), min_size=1, max_size=12),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", 'said "so",\nand left']),
    st.sampled_from([64, 4096]),
)
def test_whatever_csv_writes_is_read_back(read, monkeypatch, ratings, delimiter, quoting, comment, chunk):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk)
    rows, written = [(*pair, rating) for pair, rating in ratings.items()], io.StringIO()
    writer = csv.writer(written, delimiter=delimiter, quoting=quoting)
    writer.writerows([(*HEADER, "comment"), *((*row, comment) for row in rows)])
    assert read(written.getvalue()) == rows


def test_a_pipe_is_read_in_full(read, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[text().encode()], daemon=True).start()
    assert read(pipe) == ROWS


def test_a_pipe_is_not_opened_again_for_ids_that_look_alike(outcome):
    reading, writing = os.pipe()
    os.write(writing, "user,item,rating\nAnn Lee,x,1\nAnn\xa0Lee,y,2\n".encode())
    os.close(writing)
    rows, said = outcome([f"/dev/fd/{reading}"])
    os.close(reading)
    assert rows == [("Ann Lee", "x", 1), ("Ann\xa0Lee", "y", 2)] and "look alike" in said


def test_parts_are_read_in_natural_order(read, saved, tmp_path):
    late, early = saved("u,i,5\n", "parts/part-10.csv"), saved("u,i,1\nv,i,2\n", "parts/part-2.csv")
    saved("", "parts/_SUCCESS")
    assert read(tmp_path / "parts") == [("v", "i", 2), ("u", "i", 5)]
    assert read([late, early]) == [("u", "i", 1), ("v", "i", 2)]


def test_side_tables_of_a_data_set_are_left_out_with_a_word(read, saved, tmp_path):
    saved(text(), "set/ratings.csv")
    saved("movieId,title,genres\n1,Heat,Crime\n", "set/movies.csv")
    saved("userId,movieId,tag,timestamp\n1,2,funny,3\n", "set/tags.csv")
    saved("1::F::25::10\n2::M::56::16\n", "set/users.dat")
    with pytest.warns(ReadWarning, match="left out") as caught:
        assert read(tmp_path / "set") == ROWS
    assert len(caught) == 3


def test_a_broken_part_is_not_passed_over(read, saved, tmp_path):
    saved(text(), "set/a.csv")
    saved("who,what,much\nx,y,1\nx,z,2\n", "set/b.csv")
    with pytest.raises(OsdlError, match=r"b\.csv, line 1"):
        read(tmp_path / "set")


def test_two_sheets_of_ratings_need_a_choice(read):
    book = xlsx(May=[HEADER, ("a", "b", 1)], June=[HEADER, *ROWS])
    with pytest.raises(OsdlError, match=r"May, June.*--sheet"):
        read(book)
    assert read(book, sheet="june") == ROWS


def test_a_guessed_code_page_is_told(saved):
    with pytest.warns(ReadWarning, match=r"cp1252.*--encoding"):
        read_ratings(saved(text().encode("cp1252")))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Иван", "cp1251"), ("Michał", "cp1250"), ("山田太郎", "cp932"), ("José", "cp850")]
)
def test_other_code_pages_are_asked_for(read, name, encoding):
    content = f"user,item,rating\n{name},1,5\n".encode(encoding)
    with pytest.raises(OsdlError, match=r"line 2.*--encoding"):
        read(content)
    assert read(content, encoding=encoding) == [(name, "1", 5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (codecs.BOM_UTF8 + b" \r\n", "is empty"),
        ("user,item,rating\n", "no ratings"),
        (gzip.compress(text().encode())[:-12], "cut short"),
        (FORMS["zip"][:-30], "cut short"),
        (PARQUET[:-20], "damaged Parquet"),
        (FORMS["xls"][:900], "cannot be opened as a workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "not text"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        (text().encode() + b"Jos\xe9,1,2\n", "line 6: the byte 0xE9"),
        ('{"user": 1, "item": 2, "rating": 3}\n{"user": 1, "it', "line 2: this is not valid JSON"),
        (xlsx(ratings=[HEADER, (1234567890123456789, 1, 5)]), "row 2.*rounded"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1,2,3")))), "packed more than"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_unusable_files_are_explained(read, content, message):
    with pytest.raises(OsdlError, match=message):
        read(content)


def test_limits_are_enforced(read, monkeypatch):
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "LINE_LENGTH", 10_000)
    monkeypatch.setattr(limits, "COLUMNS", 1000)
    filler = b"1,2,3\n" + b"\n" * 3_000_000
    for content in (gzip.compress(filler), zipped({"r.csv": filler})):
        with pytest.raises(OsdlError, match="unpacks to more than"):
            read(content)
    for content, message in (
        ("x" * 20_000, "line is longer"),
        ("1," * 2000, "columns"),
        ("x" * 5000 + ",1,2", "id is"),
    ):
        with pytest.raises(OsdlError, match=f"{message}.*limit"):
            read(content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_specs_are_decoded_like_ratings(encoding):
    assert decode_text("# café\r\nseed: 1\rrho: 0".encode(encoding), "s") == "# café\nseed: 1\nrho: 0\n"


def test_a_spec_in_an_unknown_encoding_names_its_line():
    with pytest.raises(OsdlError, match=r"s\.yaml, line 2.*as UTF-8 text\.$"):
        decode_text("seed: 1\n# заметка\n".encode("cp1251"), "s.yaml")


def test_a_stray_cell_far_from_the_table_is_named_as_the_cause(saved):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "user", "x"
    book.save(path := saved("", "ratings.xlsx"))
    with pytest.raises(OsdlError, match="delete the cells outside the table"):
        read_ratings(path)

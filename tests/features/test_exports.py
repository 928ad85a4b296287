"""Catalogues in the forms that shops, databases and spreadsheets write, as files and as frames."""

import json
import warnings

import pandas as pd
import pytest

import osdl
from osdl.core.ids import Ids
from osdl.data.readers import read_features
from osdl.features.reading import ParsedTable

pytestmark = pytest.mark.filterwarnings("error::osdl.ReadWarning")
KNOWN = Ids(["a", "b", "c"])


def parsed(source, kinds=None):
    table = ParsedTable.of(source, kinds, "item", KNOWN)
    columns = {name: [column.cell(row) for row in range(len(column))] for name, column in table.columns.items()}
    return table.ids, columns, {name: column.kind for name, column in table.columns.items()}


def with_notes(source, kinds=None):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        return *parsed(source, kinds)[:2], " ".join(str(note.message) for note in notes)


def catalogue(**columns):
    return pd.DataFrame({"item": list("abcdefgh")[: len(next(iter(columns.values())))], **columns})


@pytest.fixture
def saved(tmp_path):
    def save(text, name="items.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


PRICES = [
    ["1.299,50 €", "7,00 €"],
    ["1\u202f299,50\xa0€", "7 €"],
    ["CHF 1'299.50", "CHF 7.–"],
    ["1299.50 GBP", "7.00 GBP"],
    ["SEK 1 299,50", "SEK 7"],
    ["R$ 1.299,50", "R$ 7,00"],
    ["1 299,50 zł", "7,- zł"],
    ["1 299,5 руб.", "7 руб."],
    ["Rs. 1,299.50", "Rs.7"],
    ["US$1,299.50", "US$7"],
    ["$1,299.50 CAD", "$7 CAD"],
    ["１,２９９.５円", "7円"],
    ["1.2995E+3", "+7"],
]
DATES = [
    ["25/01/2024", "05/02/2024"],
    ["1/25/24", "2/5/24"],
    ["25.01.2024", "05.02.2024"],
    ["Jan 25, 2024", "February 5, 2024"],
    ["25. Januar 2024", "5-Feb-24"],
    ["2024/01/25", "2024年2月5日"],
]
TAGS = [
    ('{red,"dark blue"}', "{red}"),
    ('{red,NULL,"dark blue"}', '{"red"}'),
    ('["red", "dark\\u0020blue"]', '["red"]'),
    ("['red' 'dark blue']", "['red']"),
    ("[red, dark blue]", "[red]"),
    ("('red', 'dark blue')", "('red',)"),
    ("{'red', 'dark blue'}", "{'red'}"),
    ('c("red", "dark blue")', "red"),
    ('[["red"], ["dark blue"]]', '[["red"]]'),
    ("[{'id': 1, 'name': 'red'}, {'id': 2, 'name': 'dark blue'}]", "[{'id': 1, 'name': 'red'}]"),
]
COLUMNS = [
    *(("x", cells, "number", ["1299.5", "7"]) for cells in PRICES),
    *(("x", cells, "date", ["2024-01-25", "2024-02-05"]) for cells in DATES),
    *(("x", cells, "tags", ["red|dark blue", "red"]) for cells in TAGS),
    *(("tags", [f"red{mark}dark blue", "red"], "tags", ["red|dark blue", "red"]) for mark in ",;\n/、"),
    ("tags", ["#red #blue", "#red"], "tags", ["red|blue", "red"]),
    ("tags", ["Acme, Inc., Salt\\, Pepper", "AC/DC"], "tags", ["Acme, Inc.|Salt, Pepper", "AC/DC"]),
    ("genres", ["Sci-Fi/Fantasy", "Drama"], "tags", ["Sci-Fi/Fantasy", "Drama"]),
    ("kind:token_seq", ["red dark-blue", "red"], "tags", ["red|dark-blue", "red"]),
    ("kind:token_seq", ["12 7", "12"], "tags", ["12|7", "12"]),
    ("kind:token", ["red, wool", "wool"], "category", ["red, wool", "wool"]),
    ("film_title:token_seq", ["Red Sea", "Up"], "text", ["Red Sea", "Up"]),
    ("x:float_seq", ["0.5 1", "2 0.25"], "embedding", ["[0.5, 1.0]", "[2.0, 0.25]"]),
    ("x", ["{0.5,1}", "{2,0.25}"], "embedding", ["[0.5, 1.0]", "[2.0, 0.25]"]),
    ("x", ["1,23,456", "(7.50)", "-", "NA"], "number", ["123456", "-7.5", "", ""]),
    ("x", ["1.250", "2,5"], "number", ["1250", "2.5"]),
    ("x", ["1,250", "2.5"], "number", ["1250", "2.5"]),
    ("x", ["Cato, Inc.", "Dunn, Inc.", "Cato"], "category", None),
    ("x", ["Lyon, France", "Nice, France", "Bonn, Germany"], "category", None),
    ("x", ["1.2.10", "1.3.11"], "category", None),
    ("x", ["1|2|10", "2|3|11"], "tags", None),
    ("x", ["2010-11", "2011-12"], "category", None),
    ("x", ["64 GB", "128 GB"], "category", None),
    ("region", ["NA", "EU"], "category", None),
    ("x", ["Nike", "NIKE", "Café", "Cafe\u0301"], "category", ["Nike", "Nike", "Café", "Café"]),
]


@pytest.mark.parametrize(("name", "cells", "kind", "expected"), COLUMNS)
def test_a_column_means_the_same_in_a_frame_and_in_a_file(name, cells, kind, expected, saved):
    frame = catalogue(**{name: cells})
    for source in (frame, saved(frame.to_csv(index=False))):
        assert parsed(source)[1:] == ({name: expected or cells}, {name: kind})


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,250", "3"], {"decimal": ","}, ["1.25", "3"]),
        (["1.250", "3"], {"decimal": ","}, ["1250", "3"]),
        (["1,250", "3"], {"decimal": "."}, ["1250", "3"]),
        (["1.250", "3.5"], {"decimal": ","}, ["1.25", "3.5"]),
        (["01/02/2024", "03/04/2024"], {"date_order": "dmy"}, ["2024-02-01", "2024-04-03"]),
        (["01.02.2024", "03.04.2024"], {"date_order": "mdy"}, ["2024-01-02", "2024-03-04"]),
        (["01/02/2024", "03/24/2024"], {"date_order": "dmy"}, ["2024-01-02", "2024-03-24"]),
        (["k.A.", "3"], {"missing": "k.a."}, ["", "3"]),
        (["NA", "EU"], {"missing": "NA"}, ["", "EU"]),
    ],
)
def test_options_settle_what_the_cells_leave_in_doubt(cells, options, expected, saved):
    frame = catalogue(x=cells)
    for source in (frame, saved(frame.to_csv(index=False))):
        assert parsed(read_features(source, **options))[1] == {"x": expected}


@pytest.mark.parametrize(
    ("columns", "kinds", "expected", "words"),
    [
        ({"x": ["1,250", "3"]}, None, ["1250", "3"], "--decimal ','"),
        ({"x": ["1.250", "3"]}, None, ["1.25", "3"], "--decimal ','"),
        ({"x": ["1.250 €", "3 €"]}, None, ["1250", "3"], "read as 1250"),
        ({"x": ["1.250", "3"], "y": ["0,5", "1"]}, None, ["1250", "3"], "read as 1250"),
        ({"x": ["01/02/2024", "03/04/2024"]}, None, ["", ""], "--date-order dmy or --date-order mdy"),
        ({"x": ["5 USD", "6 EUR"]}, None, ["5", "6"], "(eur, usd)"),
        ({"x": ["5,50 €", "6 €", "on request"]}, None, ["5.5", "6", ""], "'on request'"),
        ({"x": ["5", "#DIV/0!"]}, None, ["5", ""], "'#DIV/0!'"),
        ({"x": ["2,5 kg", "3 kg"]}, "x=number", ["2.5", "3"], "(kg)"),
        ({"x": ["500 g", "3 kg", "4"]}, "x=number", ["", "", "4"], "'500 g'"),
        ({"x": ["1995", "2024-01-31", "7"]}, "x=date", ["1995-01-01", "2024-01-31", ""], "'7'"),
        ({"x": ["red, wool", "wool"]}, None, ["red|wool", "wool"], "split into tags"),
        ({"x": ["1", "2"], "y": ["", None]}, None, ["1", "2"], "are empty"),
    ],
)
def test_whatever_is_guessed_or_left_out_gets_a_note(columns, kinds, expected, words):
    _, found, notes = with_notes(catalogue(**columns), kinds)
    assert found["x"] == expected
    assert words in notes


def test_a_number_in_a_workbook_or_in_json_never_has_thousands_marks(tmp_path):
    frame = catalogue(x=[1.125, None, 3])
    frame.to_excel(tmp_path / "items.xlsx", index=False)
    frame.to_json(tmp_path / "items.json", orient="records")
    for name in ("items.xlsx", "items.json"):
        assert parsed(read_features(tmp_path / name, decimal=","))[1] == {"x": ["1.125", "", "3"]}


def test_ids_under_an_unknown_name_get_a_note_and_those_under_a_known_one_do_not():
    frame = pd.DataFrame({"colour": ["red", "blue"], "ref": ["a", "b"]})
    assert "'ref' was read as the ids" in with_notes(frame[["ref", "colour"]])[2]
    assert parsed(frame.rename(columns={"ref": "Handle"}))[0] == ["a", "b"]


@pytest.mark.parametrize(("written", "meant"), [(["7.0", "8.0"], ["7", "8"]), (['="007"', '="08"'], ["007", "08"])])
def test_ids_are_spelt_as_in_a_log(written, meant, saved):
    assert parsed(saved(pd.DataFrame({"item": written, "x": "y"}).to_csv(index=False)))[0] == meant


def test_the_rows_of_variants_leave_a_products_own_cells_as_they_are(saved):
    path = saved("item,maker,size,price\na,Cato,S,5\na,,M,6\nb,Dunn,,\na,,,\n")
    for source in (path, pd.read_csv(path)):
        ids, columns, notes = with_notes(source)
        assert (ids, columns) == (["a", "b"], {"maker": ["Cato", "Dunn"], "size": ["M", ""], "price": ["6", ""]})
        assert "repeated" in notes


@pytest.mark.parametrize(
    "stray", ["Total,11", "Grand Total,11", "Summe:,11", "Total (2 rows),", "item,x", ",11", "NULL,1"]
)
def test_totals_repeated_headers_and_rows_with_no_id_are_dropped_with_a_note(stray, saved):
    path = saved(f"Stock list\n\nitem,x\na,5\n\nb,6\n{stray}\n")
    for source in (path, pd.read_csv(path, skiprows=2)):
        ids, columns, notes = with_notes(source)
        assert (ids, columns) == (["a", "b"], {"x": ["5", "6"]})
        assert "dropped" in notes


def test_an_item_that_has_events_is_no_total():
    frame = pd.DataFrame({"item": ["Heat", "Total Recall", "Mean"], "x": 1})
    assert ParsedTable.of(frame, None, "item", Ids(["Mean"])).ids == ["Heat", "Total Recall", "Mean"]


def test_the_keys_of_nested_objects_are_columns(saved, tmp_path):
    objects = [{"maker": "Cato, Inc.", "uses": ["día", "night"], "box": {"kilos": 2.5}}, {"maker": "Dunn"}, None]
    frame = catalogue(info=objects)
    frame.to_parquet(tmp_path / "items.parquet")
    as_json, as_python = (frame.assign(info=[write(x) if x else "" for x in objects]) for write in (json.dumps, repr))
    lines = saved(frame.to_json(orient="records", lines=True), "items.jsonl")
    for source in (frame, tmp_path / "items.parquet", lines, as_json, saved(as_python.to_csv(index=False))):
        assert parsed(source)[1] == {
            "info.maker": ["Cato, Inc.", "Dunn", ""],
            "info.uses": ["día|night", "", ""],
            "info.box.kilos": ["2.5", "", ""],
        }
        assert parsed(source, "info=tags")[1]["info"][1] == "maker: Dunn"


def test_the_rare_keys_of_nested_objects_stay_tags(saved):
    frame = catalogue(info=[{f"key {x}": "y" for x in range(31)}, {"key 0": "z"}])
    for source in (frame, saved(frame.to_json(orient="records"), "items.json")):
        _, columns, _ = parsed(source)
        assert (len(columns), columns["info.key 0"], columns["info"]) == (31, ["y", "z"], ["key 30: y", ""])


def test_the_only_sheet_with_ids_is_read_and_otherwise_the_sheet_is_asked_for(tmp_path):
    def workbook(**sheets):
        with pd.ExcelWriter(tmp_path / "shop.xlsx") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, index=False)
        return tmp_path / "shop.xlsx"

    _, columns, notes = with_notes(workbook(Notes=pd.DataFrame({"Read me": ["first"]}), Stock=catalogue(x=[5, 6])))
    assert columns == {"x": ["5", "6"]} and "sheet Stock" in notes
    with pytest.raises(osdl.OsdlError, match=r"--sheet.*read_features"):
        parsed(workbook(Old=catalogue(x=[1, 2]), Stock=catalogue(x=[5, 6])))
    assert parsed(read_features(tmp_path / "shop.xlsx", sheet="Stock"))[1] == {"x": ["5", "6"]}


def test_a_log_and_a_catalogue_read_money_alike(saved):
    prices = [cells[0] for cells in PRICES]
    log = pd.DataFrame({"user": "u", "item": range(len(prices)), "paid": prices})
    assert set(osdl.read_events(saved(log.to_csv(index=False)), weight_column="paid")["weight"]) == {1299.5}


@pytest.mark.parametrize("delimiter", ",;\t")
def test_the_separator_of_tags_is_not_taken_for_the_delimiter(delimiter, saved):
    frame = catalogue(tags=["x|y|z"] * 8, price=5)
    assert parsed(saved(frame.to_csv(index=False, sep=delimiter)))[1] == {"tags": ["x|y|z"] * 8, "price": ["5"] * 8}

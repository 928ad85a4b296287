"""Logs as trackers, shops and databases export them: read rightly, or with a note or a question."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from osdl.core.errors import OsdlError
from osdl.data.readers import ReadWarning, read_events, read_features, read_ratings

ROWS = 30
LOG = pd.DataFrame(
    {
        "user": [f"u{row % 7}" for row in range(ROWS)],
        "item": [f"p{row * 5 % 11}" for row in range(ROWS)],
        "time": pd.date_range("2024-05-01 09:30", periods=ROWS, freq="25h", unit="us"),
    }
)
PAIRS = LOG[["user", "item"]].to_numpy().tolist()


@pytest.fixture
def events(saved):
    """The log in a frame saved as CSV, in some text, or in any other source, and all that the reader said."""

    def read(source, as_csv=True, **options):
        source = source.to_csv(index=False) if isinstance(source, pd.DataFrame) and as_csv else source
        with warnings.catch_warnings(record=True, action="always") as caught:
            log = read_events(saved(source) if isinstance(source, str) else source, **options)
        return log, " ".join(str(each.message) for each in caught)

    return read


def pairs(log):
    return log[["user", "item"]].to_numpy().tolist()


def lines(records):
    return "".join(f"{json.dumps(record)}\n" for record in records)


def with_cells(column, text, rows=(3, 11, 20)):
    return LOG.assign(**{column: LOG[column].astype(str).mask(LOG.index.isin(rows), text)})


@pytest.mark.parametrize("form", ["lines", "array", "parquet", "frame"])
def test_nested_keys_are_columns_in_every_form(events, tmp_path, form):
    records = [
        {"kind": "view", "data": {"who": user, "at": str(time), "page": {"code": item}}}
        for user, item, time in LOG.values
    ]
    pd.DataFrame(records).to_parquet(tmp_path / "log.parquet")
    sources = {"lines": lines(records), "array": json.dumps(records), "frame": pd.DataFrame(records)}
    names = {"user_column": "data.who", "item_column": "code", "time_column": "data.at"}
    log, said = events(sources.get(form, tmp_path / "log.parquet"), as_csv=False, **names)
    assert log.equals(LOG) and not said


@pytest.mark.parametrize(
    ("record", "note"),
    [
        (lambda user, item: {"userId": user, "anonymousId": "x", "properties": {"sku": item}}, "properties.sku"),
        (lambda user, item: {"user": {"id": user, "plan": "free"}, "product": {"id": item}}, ""),
        (lambda user, item: {"user_id": user, "user": {"id": 1}, "sku": item, "product": {"id": 2}}, ""),
        (lambda user, item: {"user": {"$oid": user}, "item": {"$oid": item}}, ""),
    ],
)
def test_an_outer_key_goes_first_and_an_inner_one_is_noted(events, record, note):
    log, said = events(lines(record(*pair) for pair in PAIRS))
    assert pairs(log) == PAIRS and (f"--item-column {note}" in said if note else not said)


def test_an_object_may_be_null_and_a_file_may_have_one_record(events):
    log, _ = events(lines([{"user": None, "item": "a"}, {"user": {"id": "u"}, "item": "b"}]))
    assert pairs(log) == [["u", "b"]]
    assert pairs(events(lines([{"event": "buy", "data": {"user_id": 1, "item_id": 2}}]))[0]) == [["1", "2"]]


def test_a_catalogue_has_nested_columns_unless_the_keys_are_data(saved):
    records = [{"item": row, "labels": {"brand": "Acme"}, "specs": {f"key{row}": 1}} for row in range(501)]
    with pytest.warns(ReadWarning, match="nested object 'specs'"):
        table = read_features(saved(lines(records)))
    assert list(table) == ["item", "labels.brand", "specs"] and set(table["labels.brand"]) == {"Acme"}


def test_nested_keys_are_not_taken_for_a_wide_table_unasked(saved):
    with pytest.raises(OsdlError, match="--layout wide"):
        read_ratings(saved(lines({"user": f"u{x}", "likes": {"a": 1, "b": x, "c": 2, "d": 5}} for x in range(5))))


@pytest.mark.parametrize(
    ("table", "advice"),
    [
        (LOG.rename(columns={"item": "target"}).assign(message_id=range(ROWS)), "--item-column message_id"),
        (LOG.rename(columns={"user": "who"}).assign(device_id=range(ROWS)), "--user-column device_id"),
        (LOG.rename(columns={"item": "se_label"}).assign(app_id=["ios", "web"] * 15), "ios, web. If another column"),
        (LOG.rename(columns={"user": "who"}).assign(account_id=77), "--user-column"),
        (LOG.rename(columns={"time": "received"}), "--time-column received"),
        (LOG.drop(columns="time").assign(serverTimestamp=1.7e9 + LOG.index), "--time-column serverTimestamp"),
        (LOG.assign(event_name=["view", "refund"] * 15), "--event-column event_name"),
        (LOG.assign(event=["buy", "Buy"] * 15), "'Buy' and 'buy' count as two kinds"),
        (LOG.assign(Qty=2), "--weight-column Qty"),
    ],
)
def test_a_doubtful_or_unused_column_is_noted(events, table, advice):
    assert advice in events(table)[1]


def test_a_plain_log_is_read_in_silence(events):
    numbered = LOG.assign(user=np.sort(LOG.index % 4), item=LOG.index % 9, order_id=1.7e9 + LOG.index)
    titles = ["Fly, The (1986)", "Alien 3", "Heat", "Good, the Bad and the Ugly, The", "2001: A Space Odyssey", "8 1/2"]
    for table in (LOG, numbered, LOG.assign(item=titles * 5), LOG.assign(item=LOG["item"] + "|" + LOG["user"])):
        assert events(table)[1] == ""
    assert events(LOG.rename(columns={"time": "received"}), time_column="none")[1] == ""


@pytest.mark.parametrize("role", ["user", "item"])
@pytest.mark.parametrize("text", ["(not set)", "undefined", "00000000-0000-0000-0000-000000000000"])
def test_a_trackers_word_for_no_id_is_dropped(events, role, text):
    log, said = events(with_cells(role, text))
    assert pairs(log) == pairs(LOG.drop([3, 11, 20])) and text in said and f"3 rows with no {role}" in said


@pytest.mark.parametrize("text", ["Guest", "anonymous", "UNKNOWN", "-1", "0", "-", "[deleted]"])
def test_a_likely_placeholder_is_noted_until_it_is_named(events, saved, text):
    table = with_cells("user", text, range(0, ROWS, 5))
    log, said = events(table)
    assert len(log) == ROWS and f"'{text}'" in said and "--missing-id" in said
    log, said = events(table.assign(visit=LOG.index + 1), missing_ids=[text], session_column="visit")
    assert log["user"].isna().tolist() == (table["user"] == text).tolist() and not said
    with pytest.warns(ReadWarning, match="--drop-row"):
        read_ratings(saved(table.assign(item=LOG.index, rating=LOG.index % 5 + 1).to_csv(index=False)))


@pytest.mark.parametrize("separator", [",", ", ", ";", "|", " ", " / ", "+"])
@pytest.mark.parametrize("names", [[f"N{row}" for row in range(9)], [f"{x} tea" for x in "abcdefghi"]])
def test_several_ids_in_a_cell_are_noted(events, separator, names):
    names = [name.replace(" ", "") for name in names] if separator == " " else names
    baskets = [separator.join(np.roll(names, row)[: 1 + row // 9]) for row in range(ROWS)]
    assert "several items" in events(LOG.assign(item=baskets))[1]


def test_a_user_then_a_tab_and_their_items_is_noted(events):
    text = "".join(f"{row}\t{' '.join(map(str, range(40, 42 + row % 5)))}\n" for row in range(9))
    assert "several items" in events(text)[1]


@pytest.mark.parametrize(
    "source",
    [
        lines({"user": user, "item": [{"aid": item}] * 500} for user, item in PAIRS),
        LOG.assign(item="{7,8}"),
        LOG.assign(item="['a']"),
        "".join(f"{row} {' '.join(map(str, range(40, 42 + row % 5)))}\n" for row in range(9)),
        "".join(f"u{row},{','.join('abcdefg'[: 1 + row % 5])}\n" for row in range(9)),
    ],
    ids=["records", "PostgreSQL", "Python", "spaces", "commas"],
)
def test_lists_of_items_are_sent_back_for_rows(events, source):
    with pytest.raises(OsdlError, match=r"list.*a row for each event"):
        events(source)


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("first", ["Order #", "# of Order", "Line (item no.)"])
def test_spaces_and_signs_in_headings_do_not_split_them(events, delimiter, first):
    names = {"user": "Buyer User Ref", "item": "Sold Item Ref", "time": "Order Date"}
    table = pd.concat([pd.Series(LOG.index, name=first), LOG.rename(columns=names)], axis=1).assign(Shop="Old Town")
    log, said = events(table.to_csv(index=False, sep=delimiter), user_column=names["user"], item_column=names["item"])
    assert log.equals(LOG) and not said


@pytest.mark.parametrize("as_csv", [True, False])
def test_an_event_with_no_weight_counts_as_its_kind_does(events, as_csv):
    table = LOG.head(3).assign(event=["view", "buy", "cart"], weight=[None, 3, None])
    log, said = events(table, as_csv, event_weights="view=1,cart=2,buy=5")
    assert log["weight"].tolist() == [1, 15, 2] and "empty weight was read as 1" in said


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("0000-00-00", []),
        ("0000-00-00 00:00:00.000000", []),
        ("00/00/0000", []),
        ("0001-01-01T00:00:00Z", []),
        ("0001-01-01 00:00:00", []),
        ("1/0/1900 0:00", []),
        ("1970-01-01 00:00:00", ["1970-01-01"]),
        ("(none)", ["(none)"]),
        ("0", [0]),
    ],
)
def test_a_zero_date_is_no_time(events, text, missing):
    log, said = events(with_cells("time", text), missing=missing)
    assert log["time"].equals(LOG["time"].mask(LOG.index.isin([3, 11, 20])))
    assert "zero dates" in said if not missing else not said


@pytest.mark.parametrize("day", ["2099-01-01", "1970-01-01", "9999-12-31"])
def test_a_stray_time_is_noted_though_it_is_alone_in_its_file(events, saved, day):
    last = saved(f"user,item,time\nu1,p1,{day}\n", "last.csv")
    log, said = events([saved(LOG.to_csv(index=False)), last])
    assert len(log) == ROWS + 1 and f"1 of the 31 times, such as {day}, lies far" in said

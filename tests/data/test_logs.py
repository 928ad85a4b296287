"""Logs of events: reading them, telling them from ratings, and storing them as shards."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

from osdl.cli.flags.reading import with_read_options
from osdl.core.errors import OsdlError
from osdl.data.ingest import ingest
from osdl.data.readers import ReadOptions, ReadWarning, read_events, read_feedback, read_ratings
from osdl.data.shards import partition, verify_shards
from osdl.data.sources import prepare
from osdl.data.splitting import SplitOptions
from osdl.data.summary import describe
from osdl.evaluation.dataset import load_dataset
from osdl.event_store.records import Event
from osdl.event_store.store import EventStore

SHOP = """Invoice,Code,Quantity,InvoiceDate,CustomerID,action
1,A,6,2024-01-31 12:00,17.0,buy
1,A,2,2024-01-31 12:00,17.0,view
2,B,1,2024-02-01 09:00,,buy
3,A,-6,2024-02-02 10:00,17.0,buy
"""
NAMES = {"item_column": "Code", "weight_column": "Quantity", "event_column": "action"}


@pytest.fixture
def log():
    """Baskets of one to five events, in no order."""
    rng = np.random.default_rng(0)
    baskets = np.repeat(np.arange(300), rng.integers(1, 6, 300))
    columns = {"user": baskets % 20, "item": rng.integers(15, size=len(baskets)), "time": 1.6e9 + 3600 * baskets}
    return pd.DataFrame(columns).sample(frac=1, random_state=0, ignore_index=True)


def test_a_log_keeps_its_repeats_and_counts_its_guests(saved):
    with pytest.warns(ReadWarning, match="Dropped 1 rows with no user"):
        events = read_events(saved(SHOP), **NAMES)
        weighed = read_events(saved(SHOP), **NAMES, event_weights="view=1,buy=5")
    assert events.drop(columns="time").to_numpy().tolist() == [
        ["17", "A", 6, "buy"],
        ["17", "A", 2, "view"],
        ["17", "A", -6, "buy"],
    ]
    assert events["time"].dt.day.tolist() == [31, 31, 2]
    assert weighed["weight"].tolist() == [30, 2, -30] and "event" not in weighed
    assert read_feedback(events, ReadOptions())[1] == "events"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (("-6", "many"), {}, "line 5: the weight 'many'"),
        (("2024-02-02", "soon"), {}, "line 5.*soon"),
        (("", ""), {"event_weights": {"buy": 1}}, "line 3: there is no weight for the event 'view'"),
        (("", ""), {"event_weights": {"buy": 1, "view": 1e12}}, "line 3: the weight comes to over"),
        (("", ""), {"event_weights": {"buy": 1}, "event_column": None}, "--event-column"),
    ],
)
def test_a_bad_cell_of_a_log_is_named(saved, change, options, message):
    with pytest.raises(OsdlError, match=message):
        read_events(saved(SHOP.replace(*change)), **NAMES | options)


@pytest.mark.parametrize(
    ("content", "feedback", "columns"),
    [
        ("user,item\nann,pie\n", "events", []),
        ("ann,pie\nbo,soup\n", "events", []),
        (",user,item,created_at\n0,ann,pie,2024-01-31\n", "events", ["time"]),
        ("ann,pie,2024-01-31\nbo,pie,2024-02-01\n", "events", ["time"]),
        ("ann,pie,1706702400\nbo,pie,1706702401\n", "events", ["time"]),
        ("ann,pie,4\nbo,pie,5\n", "ratings", ["rating"]),
        ("user,item,stars,date\nann,pie,4,2024-01-31\n", "ratings", ["rating", "time"]),
    ],
)
def test_a_table_is_a_log_if_nothing_could_be_a_rating(saved, content, feedback, columns):
    frame, found = read_feedback(saved(content), ReadOptions())
    assert (found, list(frame), frame["item"][0]) == (feedback, ["user", "item", *columns], "pie")


@pytest.mark.filterwarnings("ignore::osdl.core.tables.scale.ReadWarning")
@pytest.mark.parametrize(
    "content",
    [
        "user,item,\n1,214536208,4\n",
        "user,item,liking\n1,214536208,4\n",
        "timestamp,visitorid,event,itemid,transactionid\n1706702400000,1,view,214536208,\n",
        "1,2024-01-31T12:00:00Z,214536208,0\n1,2024-01-31T12:01:00Z,214536209,0\n",
    ],
)
def test_with_other_columns_events_are_offered_and_not_assumed(saved, content):
    with pytest.raises(OsdlError, match="--feedback events") as refusal:
        read_feedback(saved(content), ReadOptions())
    assert "--item-column 2" not in str(refusal.value)
    assert read_feedback(saved(content), ReadOptions(feedback="events"))[0]["item"][0] == "214536208"


def test_a_column_that_is_nearly_called_weight_is_offered(saved):
    with pytest.warns(ReadWarning, match="--weight-column Weight"):
        assert list(read_events(saved("user,item,Weight\nann,pie,2\n"))) == ["user", "item"]


def test_equal_ratings_are_offered_as_events(ratings, tmp_path):
    assert "--feedback events" in describe(ingest(ratings.assign(rating=1), tmp_path / "shards"))


def test_a_scale_is_refused_for_a_log_in_any_form(log, tmp_path):
    ingest(log, tmp_path / "shards")
    log.to_csv(tmp_path / "log.csv", index=False)
    for source in (log, tmp_path / "log.csv", tmp_path / "shards"):
        with pytest.raises(OsdlError, match="--scale is for ratings"):
            ingest(source, tmp_path / "scaled", options=ReadOptions(scale=(1, 5)))
        with pytest.raises(OsdlError, match="--scale is for ratings"):
            read_events(source, scale=(1, 5))


def test_the_flags_of_a_log_reach_the_command():
    app = typer.Typer()
    app.command()(with_read_options(lambda options: options))
    flags = shlex.split("""--feedback events --event-column action --event-weights '{"a,b=c": 1}'""")
    options = typer.main.get_command(app).main(flags, standalone_mode=False)
    assert options == ReadOptions(feedback="events", event_column="action", event_weights={"a,b=c": 1})


@pytest.mark.parametrize("method", [None, "user-time"])
def test_a_log_is_split_by_time_and_no_basket_is_cut(log, tmp_path, method, monkeypatch):
    monkeypatch.setattr(partition, "SHARD_ROWS", 300)
    manifest = ingest(log, tmp_path / "shards", split=SplitOptions(method=method))
    stored = pd.read_parquet(tmp_path / "shards")
    assert (manifest.format_version, manifest.feedback, len(stored)) == (3, "events", len(log))
    assert stored.groupby(["user", "time"])["split"].nunique().max() == 1
    assert manifest.splits["train"] == pytest.approx(0.8 * len(log), rel=0.05)
    for _, rows in stored.groupby("user") if method else [(None, stored.sort_values("time"))]:
        assert rows["time"].is_monotonic_increasing
        assert rows["split"].map({"train": 0, "validation": 1, "test": 2}).is_monotonic_increasing


def test_without_times_a_pair_stays_in_one_part_and_kinds_are_weighed(log, tmp_path):
    log = log[["user", "item"]].assign(weight=2, event=np.where(log["item"] == 3, "hide", "view"))
    ingest(log, tmp_path / "shards", options=ReadOptions(event_weights="view=1,hide=-1"))
    stored = pd.read_parquet(tmp_path / "shards")
    assert stored.groupby(["user", "item"])["split"].nunique().max() == 1
    assert (stored["weight"] == np.where(stored["item"] == "3", -2, 2)).all() and len(stored) == len(log)
    assert ingest(tmp_path / "shards", tmp_path / "again").understood["event_weights"] == {"view": 1, "hide": -1}


@pytest.mark.parametrize(
    ("times", "method"),
    [
        (lambda log: log.groupby("user").cumcount() + 1, "user-time"),
        (lambda log: np.arange(len(log)), "time"),
        (lambda log: 1.6e9 + 3600 * log.groupby("user").cumcount(), "time"),
        (lambda log: "2024-01-31", "random"),
        (lambda log: np.nan, "random"),
    ],
)
def test_unasked_a_log_is_split_as_its_times_allow(log, tmp_path, times, method):
    log = log.assign(time=times)
    chosen = ingest(log, tmp_path / "chosen")
    assert chosen == ingest(log, tmp_path / "asked", split=SplitOptions(method=method))
    assert chosen.splitting["method"] == method


def test_a_log_with_a_gap_in_its_times_is_not_split_at_random_in_silence(log, tmp_path):
    with pytest.raises(OsdlError, match=r"A split by time needs the time of every event, but 1 of"):
        ingest(log.assign(time=log["time"].mask(log.index == 7)), tmp_path / "shards")


def test_a_given_test_part_may_repeat_a_pair(log, tmp_path):
    late = log["time"] > log["time"].quantile(0.9)
    assert ingest(log[~late], tmp_path / "shards", split=SplitOptions(test=log[late])).splits["test"] == late.sum()


def test_stored_shards_of_a_log_open_and_are_not_taken_for_ratings(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures" / "shards-v3"
    manifest = verify_shards(stored)
    assert ingest(stored, tmp_path / "again").fingerprint == manifest.fingerprint
    assert read_events(stored).shape == (manifest.ratings, 4)
    assert Path(prepare(stored, tmp_path, say=print)) == stored
    with pytest.raises(OsdlError, match="osdl fit"):
        load_dataset(stored)
    with pytest.raises(OsdlError, match="read_events"):
        read_ratings(stored)


@pytest.mark.filterwarnings("ignore::osdl.ReadWarning")
def test_a_file_may_hold_only_users_whom_an_event_store_has_erased(saved, tmp_path):
    sources = [saved("user,item,event\nann,x,buy\n"), tmp_path / "events.db"]
    with EventStore(sources[1], create=True) as store:
        store.erase("ann")
        with pytest.raises(OsdlError, match=r"There are no events in ratings\.csv, only 1 rows of users whom"):
            read_events(sources)
        store.append([Event("y", "bob", event="buy")])
    log = read_events(sources, event_weights={"buy": 5})
    assert log[["user", "item", "weight"]].to_numpy().tolist() == [["bob", "y", 5]]

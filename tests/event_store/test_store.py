"""The log, its erasures and the shown lists, in SQLite and in PostgreSQL."""

import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from stores import logged, shown
from sweeps import free_port

from osdl import OsdlError
from osdl.event_store import store as store_module
from osdl.event_store.database import StoreUnavailableError
from osdl.event_store.frames import event_frame, feature_frames, latest_features
from osdl.event_store.records import Erasure, Event, FeatureChange, ShownList
from osdl.event_store.store import EventStore


def test_a_repeated_id_counts_once_within_a_batch_and_between_batches(store):
    first, other, unnamed = Event("a", "ann", event_id="1"), Event("b", "ann", event_id="2"), Event("c", "ann")
    assert store.append([first, first, unnamed, unnamed]) == [True, False, True, True]
    assert store.append([other, first]) == [True, False]
    assert [(each.position, each.item) for each in logged(store)] == [(1, "a"), (2, "c"), (3, "c"), (4, "b")]


def test_the_log_is_read_in_order_from_any_position(store, monkeypatch):
    monkeypatch.setattr(store_module, "PAGE_ROWS", 2)
    store.change_features("item", {"b": {"stock": 1}, "a": {"stock": 0}})
    store.append([Event(item, "ann") for item in "abc"])
    store.erase("bob")
    store.append([Event("d", "ann")])
    store.change_features("user", {"ann": {"age": 30}})
    entries = [each for page in store.entries(0, store.head().position) for each in page]
    assert list(map(type, entries)) == [FeatureChange, Event, Event, Event, Erasure, Event, FeatureChange]
    assert entries[0] == FeatureChange(1, "item", {"a": {"stock": 0}, "b": {"stock": 1}})
    for after in range(8):
        for until in range(after, 8):
            assert [each for page in store.entries(after, until) for each in page] == entries[after:until]


def test_a_reader_misses_nothing_of_writers_that_start_and_write_at_once(location):
    def write(writer):
        with EventStore(location, create=True) as own:
            return sum(sum(own.append([Event("a", writer, event_id=f"{writer % 2}-{x}")])) for x in range(25))

    with ThreadPoolExecutor(4) as pool:
        writers, seen = [pool.submit(write, each) for each in range(4)], []
        with EventStore(location, create=True) as store:
            is_last = False
            while not is_last:
                is_last = all(each.done() for each in writers)
                seen += [each for page in store.events(seen[-1].position if seen else 0) for each in page]
    assert sum(each.result() for each in writers) == len({each.event_id for each in seen}) == len(seen) == 50


def test_a_frame_has_the_roles_names_and_ids_of_the_type_that_was_sent(store):
    assert event_frame(store).empty
    store.append([Event(12, 2**60 + 1, time=5, context={"device": "phone"}), Event("40", session="s", event="buy")])
    frame = event_frame(store)
    assert (frame["item"].dtype, frame["item"].tolist()) == ("int64", [12, 40])
    assert frame[["user", "event", "context.device"]].to_numpy().tolist() == [
        [2**60 + 1, None, "phone"],
        [None, "buy", None],
    ]
    assert frame["time"].tolist() == [5, pytest.approx(time.time(), abs=600)]
    store.append([Event("007", 1)])
    assert event_frame(store)["item"].tolist() == ["12", "40", "007"]


def test_the_latest_features_keep_the_columns_that_a_later_change_leaves_out(store):
    store.change_features("item", {"a": {"stock": 1, "price": 5}, "b": {"stock": 1}})
    store.change_features("item", {"a": {"stock": None}})
    assert (latest := latest_features(store, "item")) == {"a": {"stock": None, "price": 5}, "b": {"stock": 1}}
    assert [list(each) for each in feature_frames("item", latest)] == [["item", "price", "stock"], ["item", "stock"]]
    assert latest_features(store, "user") == {}


def test_an_erasure_leaves_nothing_of_the_user_and_a_retry_does_not_bring_it_back(store, tmp_path):
    theirs = [Event("a", None, "annes-visit", event_id="anne-1"), Event("b", "anne", "annes-visit", event_id="anne-2")]
    store.append([*theirs, Event("c", "bob", "other"), Event("d", None, "guest")])
    store.change_features("user", {"anne": {"town": "annesley"}, "bob": {"town": "york"}})
    owners = ("anne", None), (None, "annes-visit"), ("bob", None)
    lists = [ShownList(str(x), time.time(), *owner, "recommend", ["a"], "1") for x, owner in enumerate(owners)]
    store.add_lists(lists)
    assert store.erase("anne") == 2
    store.add_lists(lists[:1])  # which a worker had not written yet
    assert store.append(theirs) == [False, False]
    assert [each.item for each in logged(store)] == ["c", "d"]
    assert shown(store) == lists[2:]
    assert list(latest_features(store, "user")) == ["bob"]
    assert store.erased_among(["bob", "anne"]) == ["anne"]
    assert store.erased_among(["anne"], after=store.head().position) == []
    assert not any(b"anne" in each.read_bytes() for each in tmp_path.iterdir())


def test_lists_are_read_by_their_times(store):
    lists = [ShownList(str(x), x, "ann", None, "related", ["a", "b"], "3", "challenger", 0.1) for x in range(5)]
    store.add_lists(lists)
    assert shown(store, since=1, until=3) == lists[1:3]


def test_what_is_no_store_is_refused_and_left_alone(tmp_path):
    with pytest.raises(OsdlError, match="There is no event store"):
        EventStore(tmp_path / "missing.db")
    assert not list(tmp_path.iterdir())
    (tmp_path / "log.csv").write_text("user,item\n" * 50)
    with pytest.raises(OsdlError, match="not a database"):
        EventStore(tmp_path / "log.csv", create=True)
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE orders (id)")
    with pytest.raises(OsdlError, match="Give the store a file of its own"):
        EventStore(tmp_path / "other.db", create=True)


def test_a_store_of_a_later_release_is_refused(store, location):
    with store.database.writing() as connection:
        connection.exec_driver_sql("UPDATE osdl_store SET format_version = 99")
    with pytest.raises(OsdlError, match=r"format version 99.*Upgrade osdl"):
        EventStore(location)


def test_a_deleted_file_takes_no_more_events(tmp_path):
    with EventStore(tmp_path / "events.db", create=True) as store:
        (tmp_path / "events.db").unlink()
        with pytest.raises(StoreUnavailableError):
            store.append([Event("a", "ann")])


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ann:secret@127.0.0.1:{}/shop",
        "postgres://ann@127.0.0.1:{}/shop?password=secret",
        "postgresql://ann:top@secret@127.0.0.1:{}/shop",
        "mysql://ann:secret@127.0.0.1:{}/shop",
    ],
)
def test_no_message_holds_the_password(url):
    with pytest.raises(OsdlError) as raised:
        EventStore(url.format(free_port()))
    assert "secret" not in str(raised.value)


def test_a_store_of_format_1_is_read_and_written(tmp_path):
    copy = shutil.copy(Path(__file__).parents[1] / "fixtures" / "event-store-v1" / "events.db", tmp_path)
    with EventStore(copy) as store:
        assert [each[:-1] for each in logged(store)] == [
            ("12", "7", "s", "buy", 1_700_000_000.5, 2, None, {"device": "phone"}, "e-1", "l-1", 1),
            ("40", None, "guest", None, 1_700_000_001, None, 4.5, None, None, None, 2),
        ]
        assert event_frame(store)["item"].tolist() == [12, 40]
        assert latest_features(store, "item") == {"12": {"in_stock": False, "tags": ["red", "dry"]}}
        assert store.erased_among([7, 8]) == [8]
        assert shown(store) == [("l-1", 1_700_000_000, "7", "s", "recommend", ["12", "40"], "3", "challenger", 0.1)]
        assert store.append([Event(1, 7, event_id=f"e-{each}") for each in (1, 2, 3)]) == [False, False, True]
        assert store.head().position == 6

"""What an event is besides its pair: its kind, session, id and context, from the file to the shards."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from osdl.cli.commands.ingest import ingest as ingest_command
from osdl.core.errors import OsdlError
from osdl.data.demo import demo_shop
from osdl.data.ingest import ingest
from osdl.data.readers import ReadOptions, ReadWarning, read_events, read_feedback, read_ratings
from osdl.data.readers.report import NO_SESSION, REPEATED_EVENTS
from osdl.data.shards import partition, read_manifest, read_shards, verify_shards
from osdl.data.sources import prepare
from osdl.data.splitting import SPLITS, SplitOptions

VISITS = """visit,customer,sku,action,id,device,region
v1,,A,view,1,phone,NA
v1,17,A,buy,2,phone,NA
NULL,,B,view,3,phone,EU
,18,B,view,,,EU
"""
NAMES = {"event_column": "action", "session_column": "visit", "event_id_column": "id"}
SHOP = ReadOptions(session_column="session", event_id_column="event_id", context_columns="device")


@pytest.fixture(scope="module")
def shop():
    return demo_shop(users=40)


@pytest.fixture
def stored(tmp_path):
    """The manifest and the rows of an ingest."""

    def run(source, options=SHOP, **split):
        manifest = ingest(source, tmp_path / "shards", options=options, split=SplitOptions(**split))
        return manifest, pd.read_parquet(tmp_path / "shards")

    return run


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


def test_named_columns_come_as_text_and_a_session_needs_no_user(saved):
    with pytest.warns(ReadWarning, match=f"Dropped 1 {NO_SESSION}"):
        log, feedback = read_feedback(saved(VISITS), ReadOptions(**NAMES, context_columns="device, region"))
    assert list(log) == ["user", "item", "event", "session", "event_id", "context.device", "context.region"]
    assert feedback == "events" and cells(log) == [
        [None, "A", "view", "v1", "1", "phone", "NA"],
        ["17", "A", "buy", "v1", "2", "phone", "NA"],
        ["18", "B", "view", None, None, None, "EU"],
    ]
    assert cells(read_events(log)) == cells(log)


def test_the_columns_are_not_read_unasked(shop):
    with pytest.warns(ReadWarning, match="rows with no user"):
        assert list(read_events(shop)) == ["user", "item", "time", "event"]


def test_a_log_may_have_sessions_and_no_users(saved):
    with pytest.warns(ReadWarning, match="--user-column"):
        assert cells(read_events(saved("visit,sku\nv1,A\n"), session_column="visit")) == [[None, "A", "v1"]]
    log = read_events(
        saved("1,2024-01-31,214,0\n1,2024-01-31,215,0\n"), session_column=1, user_column="none", layout="long"
    )
    assert cells(log.drop(columns="time")) == [[None, "214", "1"], [None, "215", "1"]]


@pytest.mark.parametrize(
    ("read", "options", "message"),
    [
        (read_events, {"context_columns": ["devise"]}, "no column 'devise' for --context-columns.*device"),
        (read_events, {"event_id_column": "key"}, "no column 'key' for --event-id-column"),
        (read_ratings, {"session_column": "visit"}, "options are those of a log"),
        (read_ratings, {"session_column": "visit", "rating_column": "id"}, "session_column is for events"),
    ],
)
def test_a_wrong_option_is_named(saved, read, options, message):
    with pytest.raises(OsdlError, match=message):
        read(saved(VISITS), **options)


@pytest.mark.parametrize("shard_rows", [400, 10**6])
def test_shards_keep_each_event_once_and_give_a_session_to_its_user(shop, stored, monkeypatch, shard_rows):
    monkeypatch.setattr(partition, "SHARD_ROWS", shard_rows)
    log = shop.assign(time=shop["time"].dt.floor("D"), event_id=shop["event_id"].mask(shop.index % 9 == 0))
    sent_again = log.dropna(subset="event_id").head(50).assign(item="other", session="other")
    manifest, rows = stored(pd.concat([log, sent_again], ignore_index=True))
    expected = log.assign(user=log.groupby("session")["user"].transform("first"))
    assert expected["user"].isna().any() and (expected["user"].isna() != log["user"].isna()).any()

    def by_user(frame, device):
        columns = ["user", "item", "time", "event", "session", "event_id", device]
        return cells(frame.iloc[np.argsort(frame["user"].fillna(frame["session"]).to_numpy(), kind="stable")][columns])

    assert by_user(rows, "context.device") == by_user(expected, "device")
    assert manifest.understood["dropped"][REPEATED_EVENTS] == 50
    assert (manifest.format_version, manifest.users) == (4, log["user"].nunique())


def test_no_user_or_guest_is_in_two_shards(shop, stored, monkeypatch, tmp_path):
    monkeypatch.setattr(partition, "SHARD_ROWS", 400)
    stored(shop)
    frames = [shard.to_pandas() for shard in read_shards(tmp_path / "shards")]
    owners = [owner for frame in frames for owner in frame["user"].fillna(frame["session"]).unique()]
    assert len(frames) > 2 and len(owners) == len(set(owners))


def test_a_random_split_holds_out_only_the_target(shop, stored):
    manifest, rows = stored(shop, method="random", target="buy, cart")
    assert manifest.target == ("buy", "cart") and manifest.understood["notes"] == []
    shares = pd.crosstab(rows["event"], rows["split"], normalize="index")["train"]
    assert shares["view"] == 1 and shares[["buy", "cart"]].between(0.7, 0.9).all()


def test_nothing_after_a_held_out_target_goes_to_an_earlier_part(shop, stored):
    _, rows = stored(shop.assign(time=shop["time"].dt.floor("2min")), method="user-time", target="buy")
    rows["part"], owners = pd.Index(SPLITS).get_indexer(rows["split"]), rows["user"].fillna(rows["session"])
    assert (rows.loc[rows["event"] == "buy", "part"] > 0).mean() == pytest.approx(0.2, abs=0.04)
    for _, own in rows.groupby(owners):
        assert own["part"].iloc[0] == 0 and own["part"].is_monotonic_increasing
        assert own.groupby("time")["part"].nunique().max() == 1
        for _, part in own[own["part"] > 0].groupby("part"):
            assert "buy" in part.loc[part["time"] == part["time"].min(), "event"].tolist()


def test_a_split_by_time_cuts_all_kinds_alike(shop, stored):
    (plain, rows), (aimed, aimed_rows) = stored(shop), stored(shop, target="buy")
    assert rows.equals(aimed_rows) and plain.fingerprint != aimed.fingerprint
    assert "--event-weights" in plain.understood["notes"][0] and "--target" in plain.understood["notes"][0]


def test_a_target_that_the_log_lacks_is_refused(shop, ratings, stored):
    with pytest.raises(OsdlError, match=r"kind 'purchase'.*Its kinds are buy, cart, view"):
        stored(shop, target=["buy", "purchase"])
    with pytest.raises(OsdlError, match="--event-column"):
        stored(shop.drop(columns="event"), target="buy")
    with pytest.raises(OsdlError, match="these are ratings"):
        stored(ratings, ReadOptions(feedback="ratings"), target="buy")


def test_kinds_survive_shards_and_are_weighted_once(shop, stored, tmp_path):
    weights = {"view": 1, "cart": 2, "buy": 5}
    log = shop.dropna()[["user", "item", "time", "event"]]
    manifest, _ = stored(log, ReadOptions(event_weights=weights))
    for options in ({}, {"event_weights": weights}):
        frame = read_events(tmp_path / "shards", **options)
        assert frame["weight"].tolist() == frame["event"].map(weights).tolist()
        assert frame.attrs["understood"]["event_weights"] == weights
        again = ingest(frame, tmp_path / "again", options=ReadOptions(**options))
        assert (again.fingerprint, again.understood["notes"]) == (manifest.fingerprint, [])
    with pytest.raises(OsdlError, match="Other --event-weights"):
        read_events(tmp_path / "shards", event_weights=weights | {"buy": 9})
    # Sweeps that began on shards with no kinds resume only on the same fingerprint.
    summed = log.assign(weight=log["event"].map(weights)).drop(columns="event")
    assert stored(summed, ReadOptions(feedback="events"))[0].fingerprint == manifest.fingerprint


def test_the_command_takes_the_flags_and_the_demo_implies_its_own(shop, saved, tmp_path):
    app, out = typer.Typer(), tmp_path / "shards"
    app.command()(ingest_command)
    flags = "--session-column session --event-id-column event_id --context-columns device --context-columns country"
    columns = ("event", "session", "event_id", "context.device", "context.country")
    for source in (f"{saved(shop.to_csv(index=False))} {flags}", "demo-shop"):
        result = CliRunner().invoke(app, f"{source} --target buy --target cart --out {out}")
        assert "target:   buy, cart" in result.stdout and read_manifest(out).extra_columns == columns
    assert prepare(out, tmp_path, split=SplitOptions(target="cart,buy"), say=print) == str(out)
    with pytest.raises(OsdlError, match="already split"):
        prepare(out, tmp_path, split=SplitOptions(target="buy"), say=print)


def test_the_demo_shop_has_a_funnel_guests_and_a_telling_device(shop):
    counts = pd.crosstab(shop["item"], shop["event"]).sort_values("view")
    assert counts["buy"].sum() < counts["cart"].sum() < counts["view"].sum()
    assert counts["buy"].tail(5).sum() < counts["view"].tail(5).sum() / 20
    assert 0.1 < shop["user"].isna().groupby(shop["session"]).any().mean() < 0.3
    bought = shop[shop["event"] == "buy"]
    on_phones, in_germany = (
        (bought[x] == y).groupby(bought["item"]) for x, y in (("device", "phone"), ("country", "DE"))
    )
    assert on_phones.transform("mean").var() > 1.5 * in_germany.transform("mean").var()


def test_stored_shards_of_format_4_open(tmp_path):
    folder = Path(__file__).parents[1] / "fixtures" / "shards-v4"
    manifest = verify_shards(folder)
    with warnings.catch_warnings(action="error"):
        log = read_events(folder)
    assert list(log) == ["user", "item", "time", "weight", "event", "session", "event_id", "context.device"]
    assert (manifest.format_version, manifest.target, len(log)) == (4, ("buy",), manifest.ratings)
    assert log["user"].isna().any() and log["user"].nunique() == manifest.users
    assert ingest(folder, tmp_path / "again", split=SplitOptions(target="buy")).fingerprint == manifest.fingerprint

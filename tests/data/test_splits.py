"""Splits by time, by other fractions and by the user's own files, and frames as sources."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import typer
from typer.testing import CliRunner

from osdl.cli.commands.ingest import ingest as ingest_command
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.splitting import SplitFlags
from osdl.core.errors import OsdlError
from osdl.data.demo import demo_ratings
from osdl.data.ingest import ingest, write_shards
from osdl.data.readers.report import REPEATS
from osdl.data.shards import partition, read_manifest, verify_shards
from osdl.data.sources import prepare
from osdl.data.splitting import SPLITS, SplitOptions
from osdl.data.summary import describe
from osdl.evaluation.dataset import load_dataset

FIXTURES = Path(__file__).parents[1] / "fixtures"
# The fingerprint of shards-v2 when split by user-time. If it moved, half-done sweeps could not resume.
BY_USER_TIME = "c1d135b1c481ea3a55253ade8a60fd2c6aaecd5af7b3c083deffac2a38a28f20"


@pytest.fixture
def timed(ratings):
    """Later users start later, as in a real log, and many ratings share a moment."""
    hours = ratings["user"].str[1:].astype(int) * 3 + np.random.default_rng(1).integers(60, size=len(ratings))
    return ratings.assign(timestamp=1_600_000_000 + 3600 * hours)


@pytest.fixture
def split(tmp_path, monkeypatch):
    """Ingests into several shards, and gives the manifest and the stored rows."""
    monkeypatch.setattr(partition, "SHARD_ROWS", 300)

    def run(source, **options):
        manifest = ingest(source, tmp_path / "shards", split=SplitOptions(**options))
        return manifest, pd.read_parquet(tmp_path / "shards")

    return run


def shares(stored):
    return stored["split"].value_counts(normalize=True)[list(SPLITS)].tolist()


def pairs(frame):
    return set(zip(frame["user"], frame["item"], strict=True))


def test_the_default_split_and_fingerprint_are_as_released(split):
    manifest, _ = split(demo_ratings(200, 20).assign(timestamp=1_600_000_000))
    assert manifest.fingerprint == "7c295bb494f8bd3b6c58c408234002cec02af7606eed905ec6528fbe8e176689"
    assert split(demo_ratings(200, 20), method="random", fractions="80,10,10")[0].fingerprint == manifest.fingerprint


@pytest.mark.parametrize("method", ["random", "time", "user-time"])
def test_fractions_are_kept_whatever_the_order_of_the_rows(timed, split, method):
    manifest, stored = split(timed, method=method, fractions="62.5,12.5,25")
    assert shares(stored) == pytest.approx([0.625, 0.125, 0.25], abs=0.03 if method == "random" else 0.01)
    assert len(manifest.shards) > 2 and manifest.timed and manifest.splitting["method"] == method
    stored_times = stored.assign(timestamp=stored["time"].astype("datetime64[s]").astype(int))
    assert len(stored_times.merge(timed, on=list(timed))) == len(timed)
    assert split(timed[::-1], method=method, fractions=(0.625, 0.125, 0.25))[0].fingerprint == manifest.fingerprint


def test_by_time_no_part_reaches_into_the_next(timed, split):
    manifest, stored = split(timed, method="time")
    ends = stored.groupby("split")["time"].agg(["min", "max"])
    assert ends["max"]["train"] < ends["min"]["validation"] <= ends["max"]["validation"] < ends["min"]["test"]
    assert f"validation from {ends['min']['validation']}, test from {ends['min']['test']}" in describe(manifest)


def test_write_shards_keeps_times(timed, split, tmp_path):
    _, stored = split(timed, method="time")
    write_shards(stored, tmp_path / "again", name="again")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "again"), stored)


def test_only_the_latest_of_a_repeated_pair_is_placed_in_time(timed, split):
    earlier = timed.assign(rating=1.0, timestamp=timed["timestamp"] - 10**8)
    assert (
        split(pd.concat([timed, earlier]), method="time")[0].fingerprint == split(timed, method="time")[0].fingerprint
    )


@pytest.mark.parametrize("sizes", [(1, 1, 98), (1, 98, 1), (98, 1, 1), (30, 30, 40)])
def test_three_moments_are_enough_for_three_parts(ratings, split, sizes):
    manifest, _ = split(ratings[:100].assign(timestamp=np.repeat([1, 2, 3], sizes)), method="time")
    assert tuple(manifest.splits.values()) == sizes


def test_two_moments_are_too_few(ratings, split):
    with pytest.raises(OsdlError, match="too few different times"):
        split(ratings[:100].assign(timestamp=[1, 2] * 50), method="time")


def test_by_user_time_each_users_latest_are_held_out(timed, split):
    few = timed.groupby("user").head(2).assign(user=lambda frame: "few-" + frame["user"])
    _, stored = split(pd.concat([timed, few]), method="user-time")
    for _, own in stored.assign(part=stored["split"].map(SPLITS.index)).groupby("user"):
        parts = own.sort_values(["time", "part"])["part"]
        assert parts.is_monotonic_increasing and parts.iloc[0] == 0
        assert len(own) // 10 <= (parts == 2).sum() <= -(-len(own) // 10)
    assert (stored["split"][stored["user"].str.startswith("few-")] == "test").sum() > 5


def test_unseen_users_and_items_are_counted(timed, split):
    late_item = timed["item"].where(
        (timed["timestamp"] < timed["timestamp"].quantile(0.85)) | (timed["item"] != "3"), "new"
    )
    manifest, stored = split(timed.assign(item=late_item), method="time")
    train, test = (stored[stored["split"] == name] for name in ("train", "test"))
    user, item = (~test[role].isin(train[role]) for role in ("user", "item"))
    assert manifest.unseen == {"user": user.sum(), "item": item.sum(), "either": (user | item).sum()}
    assert (user & item).any() and f"{(user | item).sum()} test ratings" in describe(manifest)


def test_the_users_own_files_stay_as_they_are(timed, saved, split):
    train, validation, test = timed[:900], timed[900:1000], timed[1000:].drop(columns="timestamp")
    test_file = saved(pd.concat([test, test[:3]]).to_csv(index=False, sep=";"), "test.csv")
    manifest, stored = split(train, test=test_file, validation=validation)
    assert [pairs(stored[stored["split"] == name]) for name in SPLITS] == [pairs(train), pairs(validation), pairs(test)]
    assert manifest.understood["dropped"][REPEATS] == 3 and "as given" in describe(manifest)

    for options, tenths in [({}, 1), ({"method": "time", "fractions": "70,30"}, 3), ({"method": "user-time"}, 1)]:
        manifest, stored = split(train, test=test_file, **options)
        assert pairs(stored[stored["split"] == "test"]) == pairs(test)
        assert manifest.splits["validation"] == pytest.approx(90 * tenths, abs=20)


@pytest.mark.parametrize(
    ("first", "second"), [("training", "test"), ("training", "validation"), ("validation", "test")]
)
def test_a_pair_in_two_parts_is_refused_with_both_places(ratings, saved, split, tmp_path, first, second):
    parts = {"training": ratings[:900], "validation": ratings[900:1000], "test": ratings[1000:]}
    parts[second] = pd.concat([parts[first][4:5], parts[second]])
    train, validation, test = (saved(part.to_csv(index=False), f"{name}.csv") for name, part in parts.items())
    with pytest.raises(OsdlError, match=rf"both {first} \({first}.csv, line 6\) and {second} \({second}.csv, line 2\)"):
        split(train, validation=validation, test=test)
    assert not (tmp_path / "shards").exists()


@pytest.mark.parametrize("method", ["time", "user-time"])
def test_a_time_split_needs_every_time(ratings_file, timed, saved, split, method):
    with pytest.raises(OsdlError, match=r"no times in ratings\.csv.*--time-column"):
        split(ratings_file, method=method)
    gaps = saved(
        timed.astype({"timestamp": "Int64"}).mask(lambda frame: frame == timed["timestamp"][7]).to_csv(index=False)
    )
    with pytest.raises(OsdlError, match=r"of 1,209 have none, the first at ratings\.csv, line \d+"):
        split(gaps, method=method)
    with pytest.raises(OsdlError, match="has the same one"):
        split(timed.assign(timestamp=1_600_000_000), method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "tiem"}, "Did you mean 'time'"),
        ({"fractions": "80,20"}, "such as 80,10,10"),
        ({"fractions": "80,10,20"}, "add up to 100"),
        ({"fractions": "90,0,10"}, "above 0"),
        ({"fractions": "nan,a,1"}, "such as 80,10,10"),
        ({"fractions": "80,10,10", "test": "t.csv"}, "such as 90,10"),
        ({"validation": "v.csv"}, "needs --test"),
        ({"validation": "v.csv", "test": "t.csv", "method": "time"}, "nothing is left to split"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(OsdlError, match=message):
        SplitOptions(**options)


def test_options_survive_the_command_line():
    app, received = typer.Typer(), []

    @app.command()
    @with_flag_groups(SplitFlags)
    def command(split: SplitFlags):
        received.append(split.options())

    given = [
        SplitOptions(),
        SplitOptions(method="user_time", fractions="2/3/95"),
        SplitOptions(test=Path("a b"), validation="-v"),
    ]
    flags = ["", "--split user-time --fractions 2,3,95", "--test 'a b' --validation=-v"]
    assert [CliRunner().invoke(app, each).exit_code for each in flags] == [0, 0, 0]
    assert received == given


def test_the_command_splits_shards_anew_which_prepare_refuses_to_do(timed, split, tmp_path):
    by_time, shards, app = split(timed, method="time")[0], str(tmp_path / "shards"), typer.Typer()
    assert prepare(shards, tmp_path, split=SplitOptions(method="time"), say=print) == shards
    split(timed)
    with pytest.raises(OsdlError, match="already split in another way"):
        prepare(shards, tmp_path, split=SplitOptions(method="time"), say=print)
    app.command()(ingest_command)
    printed = CliRunner().invoke(app, [shards, "--out", str(tmp_path / "new"), "--split", "time", "--json"]).stdout
    assert json.loads(printed)["fingerprint"] == by_time.fingerprint


def test_prepare_notices_another_split_or_test_file(ratings, saved, tmp_path):
    train, test = saved(ratings[:900].to_csv(index=False)), saved(ratings[900:].to_csv(index=False), "test.csv")

    def location(**options):
        return prepare(train, tmp_path / "cache", split=SplitOptions(**options), say=print)

    found = {location(), location(fractions="60,20,20"), location(test=test), location(test=test)}
    saved(ratings[950:].to_csv(index=False), "test.csv")
    assert len({*found, location(test=test)}) == 4


def test_a_frame_of_any_kind_is_prepared_as_its_file_is(ratings, ratings_file, tmp_path):
    def location(data):
        return prepare(data, tmp_path / "cache", say=print)

    first = location(ratings)
    for data in (
        pl.from_pandas(ratings).lazy(),
        pa.table(ratings).to_reader(),
        [ratings[:500], ratings[500:]],
        ratings_file,
    ):
        assert read_manifest(location(data)).fingerprint == read_manifest(first).fingerprint
    next(Path(first).glob("shard-*")).write_bytes(b"damaged")
    assert location(ratings.copy()) == first != location(ratings[1:])
    assert verify_shards(first).name == "frame" and not list((tmp_path / "cache").glob(".unnamed*"))


def test_stored_shards_of_format_1_open_and_have_no_times(tmp_path):
    stored = FIXTURES / "v1" / "shards"
    manifest = verify_shards(stored)
    assert (manifest.format_version, manifest.timed) == (1, False) and "(seed 0)" in describe(manifest)
    assert load_dataset(stored).splits.test.size == manifest.splits["test"]
    with pytest.raises(OsdlError, match="no times"):
        ingest(stored, tmp_path / "new", split=SplitOptions(method="time"))


def test_stored_shards_of_format_2_open_with_their_times_and_split(tmp_path):
    stored = shutil.copytree(FIXTURES / "shards-v2", tmp_path / "stored")
    manifest = verify_shards(stored)
    assert (manifest.format_version, manifest.timed, manifest.splitting["method"]) == (2, True, "time")
    assert load_dataset(stored).all_ratings().size == manifest.ratings
    for method, fingerprint in {"time": manifest.fingerprint, "user-time": BY_USER_TIME}.items():
        assert ingest(stored, tmp_path / method, split=SplitOptions(method=method)).fingerprint == fingerprint

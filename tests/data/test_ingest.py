"""Shards, their split and fingerprint, and what happens when an ingest fails."""

import errno
import json
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import typer
from typer.testing import CliRunner

from osdl.cli.commands.ingest import ingest as ingest_command
from osdl.cli.flags.reading import with_read_options
from osdl.core.errors import OsdlError
from osdl.data import sources
from osdl.data.demo import demo_ratings
from osdl.data.hashing import hash_texts
from osdl.data.ingest import ingest, write_shards
from osdl.data.readers import ReadOptions, read_ratings
from osdl.data.readers.formats import decoding
from osdl.data.shards import is_shard_folder, partition, read_manifest, read_shards, writer
from osdl.data.splitting import SplitOptions


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(partition, "SHARD_ROWS", 300)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 2048)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "shards"


def by_pair(frame):
    return frame.sort_values(["user", "item"], ignore_index=True)


def test_shards_hold_whole_users_and_all_ratings(ratings, ratings_file, out, small_shards):
    manifest = ingest([ratings_file], out)
    stored = pd.read_parquet(out)
    assert list(stored) == ["user", "item", "rating", "split"]
    pd.testing.assert_frame_equal(by_pair(stored).drop(columns="split"), by_pair(ratings))
    pd.testing.assert_frame_equal(by_pair(read_ratings(out)), by_pair(ratings))
    users = [set(shard["user"].to_pylist()) for shard in read_shards(out)]
    assert len(users) > 2
    assert sum(map(len, users)) == manifest.users == 100
    assert (manifest.name, manifest.items, manifest.ratings, manifest.scale) == (
        "ratings",
        20,
        len(ratings),
        None,
    )
    assert read_manifest(out) == manifest
    assert str(out.parent) not in (out / "_manifest.json").read_text()


def test_the_split_is_80_10_10_for_the_demo(out):
    manifest = ingest(["demo"], out)
    assert manifest.synthetic
    np.testing.assert_allclose(np.array([*manifest.splits.values()]) / manifest.ratings, [0.8, 0.1, 0.1], atol=0.003)
    stored = pd.read_parquet(out)
    held_out = (stored["split"] != "train").groupby(stored["item"]).mean()
    assert held_out.between(0.15, 0.25).all()


def test_the_hash_is_the_documented_one():
    def mix(value):
        value = (value + 0x9E3779B97F4A7C15) % 2**64
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        return value ^ value >> 31

    def plain_hash(data):
        state = mix(len(data))
        for start in range(0, len(data), 8):
            state = mix(state ^ int.from_bytes(data[start : start + 8], "little"))
        return state

    texts = ["7", "007", "12345678", "123456789", "José 猫" * 5]
    assert hash_texts(pa.array(["skipped", *texts])[1:]).tolist() == [plain_hash(x.encode()) for x in texts]


def test_order_form_and_shard_size_change_nothing(ratings, ratings_file, saved, tmp_path, monkeypatch):
    first = ingest([ratings_file], tmp_path / "a")
    monkeypatch.setattr(partition, "SHARD_ROWS", 300)
    shuffled = ratings.sample(frac=1, random_state=0).astype({"item": int})
    second = ingest([saved(shuffled.to_parquet(), "Autre Été.parquet")], tmp_path / "b")
    assert (second.fingerprint, second.name) == (first.fingerprint, "autre-ete")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a"), pd.read_parquet(tmp_path / "b"))


def test_the_split_depends_on_the_seed_and_the_pair_alone(ratings, ratings_file, saved, tmp_path):
    other = saved(ratings[::2].assign(rating=1).to_csv(index=False), "other.csv")
    runs = {
        "a": (ratings_file, 0, None),
        "b": (other, 0, None),
        "c": (ratings_file, 1, None),
        "d": (ratings_file, 0, (0, 5)),
    }
    prints = {
        ingest([path], tmp_path / name, seed=seed, options=ReadOptions(scale=scale)).fingerprint
        for name, (path, seed, scale) in runs.items()
    }
    a, b, c = (pd.read_parquet(tmp_path / name).set_index(["user", "item"])["split"] for name in "abc")
    assert a[b.index].equals(b)
    assert 0.25 < (a != c).mean() < 0.45
    assert len(prints) == 4


def test_a_repeated_pair_lands_in_one_split(ratings, saved, out, small_shards):
    both = pd.concat([ratings.assign(timestamp=2), ratings.assign(rating=1, timestamp=1)])
    manifest = ingest([saved(both.to_csv(index=False))], out)
    stored = by_pair(pd.read_parquet(out))
    assert (stored.pop("time") == pd.Timestamp(2, unit="s")).all()
    pd.testing.assert_frame_equal(stored.drop(columns="split"), by_pair(ratings))
    assert list(manifest.understood["dropped"].values()) == [len(ratings)]


def test_write_shards_keeps_the_given_split(ratings_file, out, tmp_path, small_shards):
    manifest, stored = ingest([ratings_file], out), pd.read_parquet(out)
    assert write_shards(stored[::-1], tmp_path / "same", name="x", seed=5).fingerprint == manifest.fingerprint
    stored.loc[stored["split"] == "test", "rating"] = 99
    assert write_shards(stored, tmp_path / "altered", name="x").fingerprint != manifest.fingerprint
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "altered"), stored)


def test_too_few_ratings_are_refused(saved, out):
    with pytest.raises(OsdlError, match="too few ratings to split: 2"):
        ingest([saved("a,b,1\na,c,2\n")], out)
    assert not out.exists()


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_ingest_changes_nothing(ratings_file, out, tmp_path, small_shards, monkeypatch, fault):
    before, write = ingest([ratings_file], out), writer.write_atomically

    def failing(path, content):
        if path.name.startswith("shard-00002"):
            raise fault
        write(path, content)

    monkeypatch.setattr(writer, "write_atomically", failing)
    for target in (out, tmp_path / "new"):
        with pytest.raises((OsdlError, KeyboardInterrupt), match=r"disk is full|^$"):
            ingest([ratings_file], target, seed=1)
    assert read_manifest(out) == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ratings.csv", "shards"]


def test_a_disk_that_fills_while_numpy_writes_is_called_full(ratings, out, monkeypatch):
    """NumPy's error has no number, and says only how many values were requested and written."""
    save, limits = np.save, resource.getrlimit(resource.RLIMIT_FSIZE)

    def save_with_little_room(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            save(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(np, "save", save_with_little_room)
    with pytest.raises(OsdlError, match="The disk is full, so the shards"):
        ingest([ratings.assign(time=1_600_000_000 + ratings.index)], out, split=SplitOptions(method="time"))


def test_a_killed_ingest_leaves_no_folder_and_the_next_tidies_up(ratings_file, out, tmp_path):
    script = (
        "import os, sys; from osdl.data import ingest; from osdl.data.shards import writer\n"
        "writer.ShardWriter.finish = lambda *_, **__: os.kill(os.getpid(), 9)\n"
        "ingest.ingest([sys.argv[1]], sys.argv[2])"
    )
    assert subprocess.run([sys.executable, "-c", script, ratings_file, out]).returncode == -9
    assert not out.exists()
    ingest([ratings_file], out)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ratings.csv", "shards"]


@pytest.mark.parametrize("in_place", [False, True])
def test_ingesting_again_replaces_the_shards(ratings, ratings_file, out, monkeypatch, in_place):
    ingest([ratings_file], out)
    if in_place:
        monkeypatch.chdir(out)
    manifest = ingest([out], out, seed=1)
    assert sorted(path.name for path in out.iterdir()) == ["_manifest.json", manifest.shards[0].file]
    assert (read_manifest(out).seed, len(pd.read_parquet(out))) == (1, len(ratings))


@pytest.mark.parametrize("name", ["thesis.tex", "_manifest.json", "part-0.parquet"])
def test_a_folder_of_other_files_is_left_alone(ratings_file, saved, out, name):
    kept = saved("{}", f"shards/{name}")
    with pytest.raises(OsdlError, match="no ingest wrote"):
        ingest([ratings_file], out)
    assert kept.read_text() == "{}"


def test_damage_is_named(ratings_file, out):
    shard, manifest = out / ingest([ratings_file], out).shards[0].file, out / "_manifest.json"
    content, stored = shard.read_bytes(), json.loads(manifest.read_text())
    steps = [
        (lambda: shard.write_bytes(content[:-1] + b"x"), f"{shard.name}.*damaged"),
        (shard.unlink, f"{shard.name} is missing"),
        (lambda: manifest.write_text(json.dumps({**stored, "format_version": 99})), "Upgrade osdl"),
        (lambda: manifest.write_text("{"), "_manifest.json.*damaged"),
        (lambda: (manifest.unlink(), shard.write_bytes(content)), "incomplete ingest"),
    ]
    for damage, message in steps:
        damage()
        assert is_shard_folder(out)
        with pytest.raises(OsdlError, match=message):
            list(read_shards(out))


def test_prepare_ingests_only_when_it_must(ratings_file, tmp_path, monkeypatch):
    calls, said = [], []
    monkeypatch.setattr(sources, "ingest", lambda *given, **named: calls.append(1) or ingest(*given, **named))

    def prepare(data=ratings_file, **named):
        return sources.prepare([str(data)], tmp_path / "cache", say=said.append, **named)

    with ThreadPoolExecutor(3) as pool:
        (location,) = set(pool.map(lambda _: prepare(), range(3)))
    assert prepare(location) == location
    assert len(calls) == 1
    assert "100 users, 20 items" in said[-1]
    next((tmp_path / location).glob("shard-*")).write_bytes(b"damaged")
    assert prepare() == location
    assert sum(map(len, read_shards(location))) == read_manifest(location).ratings
    others = {prepare(seed=1), prepare(options=ReadOptions(scale=(0, 5)))}
    ratings_file.write_text(ratings_file.read_text() + "new,1,3\n")
    assert len({location, *others, prepare()}) == 4
    with pytest.raises(OsdlError, match="reading options cannot change"):
        prepare(location, options=ReadOptions(missing=("99",)))


def test_the_demo_is_seeded_and_has_structure_to_find():
    frame = demo_ratings(1500, 50)
    pd.testing.assert_frame_equal(frame, demo_ratings(1500, 50))
    assert frame["rating"].between(-10, 10).all()
    assert frame.groupby("user").size().agg(["min", "max"]).tolist() == [8, 50]

    def correlations(ratings):
        table = ratings.pivot(index="user", columns="item", values="rating")
        table -= table.mean()
        return table.sub(table.mean(axis=1), axis=0).corr().to_numpy()[np.triu_indices(50, 1)]

    half = frame["user"].astype(int) % 2 == 0
    assert np.corrcoef(correlations(frame[half]), correlations(frame[~half]))[0, 1] > 0.6
    assert abs(np.corrcoef(correlations(frame), correlations(demo_ratings(1500, 50, seed=1)))[0, 1]) < 0.2


def test_the_command_says_what_it_understood(ratings_file, out):
    app = typer.Typer()
    app.command()(ingest_command)
    ratings_file.write_text(ratings_file.read_text() + "a,b,99\n")
    arguments = [str(ratings_file), "--out", str(out), "--missing", "99", "--scale", "-1,5"]
    printed = CliRunner().invoke(app, arguments).stdout
    for part in ("100 users", "long, with a header", "item = item", "-1 to 5", "1 ratings marked as missing"):
        assert part in printed
    assert json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)["scale"] == [-1, 5]


def test_options_survive_the_command_line():
    app, received = typer.Typer(), []

    @app.command()
    @with_read_options
    def command(name: str = "x", options: ReadOptions | None = None):
        received.append(options)

    options = ReadOptions(
        user_column="User ID", header=False, id_column=True, skip_rows=0, missing=("-1", "?"),
        scale=(-1e-7, 10), delimiter="\t", decimal=",", encoding="latin-1", layout="wide",
    )  # fmt: skip
    flags = "--user-column 'User ID' --no-header --id-column --skip-rows 0 --missing=-1 --missing ? --scale=-1e-7,10"
    for given in (f"{flags} --delimiter tab --decimal , --encoding latin-1 --layout wide", ""):
        assert CliRunner().invoke(app, given).exit_code == 0
    assert received == [options, ReadOptions()]


def test_imports_stay_light():
    script = (
        "import sys, osdl.cli.commands.ingest; assert not {'pandas', 'pyarrow', 'numpy'} & set(sys.modules)\n"
        "import osdl.data.sources, osdl.data.readers.lists, osdl.data.readers.frames\n"
        "assert not {'ray', 'mlflow', 'numba'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

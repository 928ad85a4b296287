"""Lists that are made on Ray are those of `recommend`, whatever befalls the workers."""

import json
import os
import signal
import time
import uuid
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from logs import ITEMS, KINDS, fitted, tables
from pandas.testing import assert_frame_equal
from sweeps import assert_refused, osdl_command, wait_until

import osdl
from osdl.batch import api, parts
from osdl.batch.api import write_recommendations
from osdl.core.query import Query
from osdl.data.readers import read_items
from osdl.data.store import S3Folder
from osdl.model.recommending import list_request

pytestmark = pytest.mark.usefixtures("cluster")
EVERYONE = np.arange(320)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    """Each is one block, and a block has 128 users with a ranker or without."""
    monkeypatch.setattr(parts, "LEAST_USERS", 1)
    monkeypatch.setattr("osdl.ratings.coding.BLOCK_USERS", 128)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "lists"


@pytest.fixture(scope="module")
def described():
    """A model with facts about its items and its users, of whom one has nothing else."""
    items = pd.DataFrame({"item": range(ITEMS), "brand": [f"b{item % 7}" for item in range(ITEMS)]})
    users = pd.DataFrame({"user": [*EVERYONE, 900], "town": [f"t{user % 6}" for user in (*EVERYONE, 900)]})
    with warnings.catch_warnings(action="ignore"):
        return osdl.fit(tables("timed ratings")[0], items=items, users=users)


def with_warnings(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*arguments, **keywords), [
            str(each.message) for each in caught if each.category is not ResourceWarning
        ]


def assert_written_as_recommended(model, out, **request):
    result, said = with_warnings(write_recommendations, model, out, **request)
    expected, also_said = with_warnings(model.recommend, **request)
    assert_frame_equal(pd.read_parquet(out), expected, check_exact=True)
    assert (result["rows"], result["parts"], said) == (len(expected), len(list(out.glob("*.parquet"))), also_said)
    return result


def in_a_worker(monkeypatch, act):
    """`act` is called in the worker that makes the part of user 100, when that part is made but not yet sent."""
    driver = os.getpid()

    class Disturbed(parts.Lister):
        def part_for(self, users):
            part = parts.Lister.part_for(self, users)
            if os.getpid() != driver and 100 in users.ids.to_pylist():
                act()
            return part

    monkeypatch.setattr(api, "Lister", Disturbed)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_gives_the_rows_of_recommend(kind, out):
    assert assert_written_as_recommended(fitted(kind), out)["parts"] == 3


@pytest.mark.parametrize("kind", ["ratings", "timed events"])
def test_an_updated_model_lists_its_new_users_and_items(kind, out):
    more = tables(kind)[1][:20]
    model = fitted(kind).partial_fit(more.assign(user=more["user"] + 200, item=more["item"] + 100))
    assert_written_as_recommended(model, out, n=ITEMS + 20)


@pytest.mark.parametrize(
    "make_request",
    [
        lambda later: {"users": [*EVERYONE[::-1], 900, 901], "n": 3, "rank_by": "rating"},
        lambda later: {"history": later.assign(user=later["user"] + 200), "repeats": True},
        lambda later: {"users": EVERYONE, "history": later.assign(time=np.arange(len(later)))},
        lambda later: {"candidates": later[["user", "item"]], "exclude": [1, 2, 3]},
        lambda later: {"candidates": [*range(0, ITEMS, 2), 999], "exclude": later[["user", "item"]], "n": 10**9},
        lambda later: {"where": {"brand": ["b1", "b2", "b3"]}, "at_most": {"brand": 2}, "novelty": 0.3},
        lambda later: {"where": {"brand": "none"}},
        lambda later: {"users": []},
    ],
)
def test_every_option_gives_the_rows_and_the_warnings_of_recommend(described, out, make_request):
    assert_written_as_recommended(described, out, **make_request(tables("timed ratings")[1]))


@pytest.mark.parametrize(
    "as_id",
    [
        "00{}".format,
        np.int32,
        lambda number: number + 0.5,
        lambda number: 2**63 + number,
        lambda number: str(number).encode(),
        lambda number: uuid.UUID(int=number),
        lambda number: pd.Timestamp(2024, 1, 1, tz="UTC") + pd.Timedelta(days=number),
    ],
)
@pytest.mark.filterwarnings("ignore::osdl.BaselineWarning")
def test_ids_keep_their_type(as_id, out):
    table = tables("online")[0].query("user < 100")
    table = table.assign(**{role: pd.Series(list(map(as_id, table[role])), table.index) for role in ("user", "item")})
    assert_written_as_recommended(osdl.OSDL(osdl.Tree(2), id_type="original").fit(table), out)


def test_ids_of_two_types_are_written_as_text(out):
    with pytest.warns(UserWarning) as caught:
        write_recommendations(fitted("online"), out, [7, "guest"], 1)
    assert "written as text" in str(caught[-1].message)
    assert pd.read_parquet(out)["user"].tolist() == ["7", "guest"]


def test_titles_are_added_and_only_listed_items_are_missed(out):
    with pytest.warns(UserWarning, match=r"1 of the 3 items listed \('3'\) have no title"):
        write_recommendations(fitted("online"), out, candidates=[1, 2, 3], titles={1: "One", 2: "=Two"})
    assert dict(pd.read_parquet(out)[["item", "title"]].values) == {1: "One", 2: "=Two", 3: ""}
    assert len(read_items(out)) == len(pd.read_parquet(out))  # so the folder can be the next day's --exclude


@pytest.mark.parametrize(
    ("count", "entries_each", "first_sizes"), [(1, 1, [1152, 1024, 896]), (10, 1, [512] * 3), (1, 20, [256] * 3)]
)
def test_parts_are_whole_blocks_within_the_limits_and_shrink(monkeypatch, count, entries_each, first_sizes):
    monkeypatch.setattr(parts, "MOST_ENTRIES", 6000)
    rows = parts.Rows(np.arange(10_001) * entries_each, None, None)
    _, request = list_request(fitted("ranking").state_, Query([], count))
    users = parts.Users(ids=range(10_000), rows={"history": rows})
    lister = parts.Lister(request=request, item_ids=range(ITEMS), titles=None)
    sizes = [each.stop - each.start for each in parts.part_spans(lister, users, lambda: 2)]
    assert (sizes[:3], sizes[-2:], sum(sizes)) == (first_sizes, [128, 16], 10_000)


def test_workers_read_the_unpacked_weights_in_place():
    import ray

    from osdl.batch.packing import PackedLister

    ranker = fitted("ranking").state_.ranker
    sent, own = ray.get(ray.put(PackedLister.of(ranker))).unpacked(), ranker.generator.signals["ease"].weights
    weights = sent.generator.signals["ease"].weights
    assert np.array_equal(weights, own) and not weights.flags.writeable


def test_a_killed_worker_costs_no_row(out, tmp_path, monkeypatch):
    def die_once(log=tmp_path / "pids"):
        with log.open("a") as stream:
            print(os.getpid(), file=stream)
        if len(log.read_text().split()) == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    in_a_worker(monkeypatch, die_once)
    assert_written_as_recommended(fitted("ranking"), out)
    assert len(set((tmp_path / "pids").read_text().split())) == 2


@pytest.mark.parametrize("stop", [None, signal.SIGINT, signal.SIGTERM])
def test_a_fault_or_a_signal_leaves_the_earlier_lists_and_nothing_else(out, monkeypatch, stop):
    write_recommendations(model := fitted("online"), out, n=2)
    before, driver = {path: path.read_bytes() for path in out.iterdir()}, os.getpid()
    in_a_worker(monkeypatch, lambda: os.kill(driver, stop) if stop else __import__("a_planted_package"))
    with pytest.raises(KeyboardInterrupt) if stop else pytest.raises(osdl.OsdlError, match="a_planted_package"):
        write_recommendations(model, out)
    assert {path: path.read_bytes() for path in out.iterdir()} == before and list(out.parent.iterdir()) == [out]


def test_no_more_parts_are_made_at_once_than_workers_allows(out, tmp_path, monkeypatch):
    class Alone(parts.Lister):
        def part_for(self, users, lock=tmp_path / "busy"):
            lock.mkdir()
            time.sleep(0.1)
            lock.rmdir()
            return parts.Lister.part_for(self, users)

    monkeypatch.setattr(api, "Lister", Alone)
    assert write_recommendations(fitted("online"), out, workers=1)["parts"] == 3


def test_a_cluster_with_no_free_cpu_is_given_up(out, monkeypatch):
    import ray
    from ray.util import placement_group, remove_placement_group

    monkeypatch.setattr("osdl.batch.tasks._LOOK_SECONDS", 0.1)
    ray.get((taken := placement_group([{"CPU": ray.cluster_resources()["CPU"]}])).ready())
    try:
        wait_until(lambda: not ray.available_resources().get("CPU"))
        with pytest.raises(osdl.OsdlError, match=r"no usable CPU.*taken by other work"):
            write_recommendations(fitted("online"), out, wait=0)
    finally:
        remove_placement_group(taken)
    assert not out.exists()


def test_the_command_joins_a_cluster_and_writes_its_own_rows_to_s3(cluster, described, uri, tmp_path, monkeypatch):
    from typer.testing import CliRunner

    from osdl.cli.main import app

    monkeypatch.chdir(tmp_path)
    described.save("model.npz")
    Path("titles.csv").write_text("item,title\n" + "".join(f"{item},Film {item}\n" for item in range(ITEMS)))
    command = [
        "recommend",
        "model.npz",
        "-n",
        "4",
        "--titles",
        "titles.csv",
        "--at-most",
        "brand=1",
        "--exclude",
        "3,4",
    ]
    assert CliRunner().invoke(app, [*command, "--out", "all.parquet"]).exit_code == 0
    done, expected = (
        osdl_command(*command, "--out", uri, "--address", cluster, "--json"),
        pd.read_parquet("all.parquet"),
    )
    assert "321/321 users" in done.stderr, done.stderr
    assert json.loads(done.stdout) == {"path": uri, "users": 321, "rows": 4 * 321, "parts": 1}
    folder = S3Folder(uri)
    assert_frame_equal(pd.read_parquet(folder.prefix, filesystem=folder.files), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("flags", "phrase"), [(["--workers", "2"], "Name it with --out"), (["--out", "s3://b/x.csv"], "add --workers")]
)
def test_flags_that_do_not_go_together_are_refused(flags, phrase):
    assert_refused(osdl_command("recommend", "model.npz", *flags), phrase)


@pytest.mark.parametrize("given", [{"out": "lists.csv"}, {"out": ""}, {"workers": 0}, {"titles": 3}, {"n": 0}])
def test_bad_arguments_are_named(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(osdl.OsdlError, match=rf"\b{next(iter(given))} (must|names)"):
        write_recommendations(fitted("online"), **{"out": "lists"} | given)
    assert not list(tmp_path.iterdir())

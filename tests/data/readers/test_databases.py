"""SQL databases as sources, `--since`, and patterns of files."""

import sqlite3
import subprocess
from contextlib import closing

import pandas as pd
import pytest
import sqlalchemy as sql
from logs import shop_log
from sweeps import free_port
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.data.ingest import ingest
from osdl.data.readers.sources import databases

LOG = shop_log(40).rename(columns={"user": "who", "item": "sku"})
NAMES = {"user_column": "who", "item_column": "sku"}
ODD_NAME, SECRET = 'o"; drop table orders; -- 100%', "s3cr3t-word"


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def url(request, tmp_path_factory):
    if request.param == "sqlite":
        own = engine_url = f"sqlite:///{tmp_path_factory.mktemp('sql') / 'shop.db'}"
    else:  # the server trusts everyone, so any password will do
        server = request.getfixturevalue("postgresql").uri.replace("osdl@", f"osdl:{SECRET}@")
        subprocess.run(["psql", "--quiet", server, "--command", "CREATE DATABASE tables"], check=True)
        own = server.removesuffix("postgres") + "tables"
        engine_url = own.replace("postgresql:", "postgresql+psycopg2:")
    with (engine := sql.create_engine(engine_url)).begin() as connection:
        LOG.to_sql("orders", connection, index=False)
        LOG[:5].to_sql(ODD_NAME, connection, index=False)
        pd.DataFrame({"sku": range(264), "brand": ["a", "b:c%"] * 132}).to_sql("products", connection, index=False)
    engine.dispose()
    return own


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_a_table_and_a_query_are_read_as_the_same_frame_is(url, monkeypatch):
    monkeypatch.setattr(databases, "_BATCH_ROWS", 70)
    for what in ({"table": "orders"}, {"query": "select * from orders where 'a:b' like 'a:%' order by time;"}):
        pd.testing.assert_frame_equal(osdl.read_events(url, **what, **NAMES), osdl.read_events(LOG, **NAMES))
    ratings = osdl.read_ratings(url, query="select who as user_id, sku as item_id, 4.50 as rating from orders")
    assert len(ratings) == len(LOG) and set(ratings["rating"]) == {4.5}
    assert osdl.read_features(url, table="products")["brand"][1] == "b:c%"


def test_a_tables_name_stays_text(url):
    assert len(osdl.read_events(url, table=ODD_NAME, **NAMES)) == 5
    assert len(osdl.read_events(url, table=f"{'main' if 'sqlite' in url else 'public'}.orders", **NAMES)) == len(LOG)
    with pytest.raises(osdl.OsdlError, match=r"has no table 'orders where 1=0'.*products"):
        osdl.read_events(url, table="orders where 1=0")


@pytest.mark.parametrize(
    "query",
    [
        "delete from orders",
        "delete from orders returning *",
        "with gone as (delete from orders returning *) select * from gone",
        "select 1; commit; delete from orders; commit",
    ],
)
def test_nothing_can_be_written(url, query):
    with pytest.raises(osdl.OsdlError, match="Cannot read the query on"):
        osdl.read_events(url, query=query, **NAMES)
    assert len(osdl.read_events(url, table="orders", **NAMES)) == len(LOG)


@pytest.mark.slow
def test_models_shards_and_runs_come_from_sql_and_never_hold_the_password(url, tmp_path):
    features = ("--items", url, "--item-option", "query=select * from products where brand <> 'x=y'")
    source = (url, "--table", "orders", "--user-column", "who", "--item-column", "sku", *features)
    workspace = ("--workspace", tmp_path / "workspace")
    done = [
        command("ingest", *source, "--out", tmp_path / "shards"),
        command("fit", *source, "--out", tmp_path / "model.npz"),
        command("promote", tmp_path / "model.npz", "shop", *workspace),
        command("retrain", "shop", "--data", url, "--table", "orders", "--since", "2024-02-01", "--force", *workspace),
    ]
    assert [(each.exit_code, SECRET in each.output) for each in done] == [(0, False)] * 4, [x.output for x in done]
    assert not [file for file in tmp_path.rglob("*") if file.is_file() and SECRET.encode() in file.read_bytes()]
    in_python = osdl.fit(url, table="orders", items=osdl.read_features(url, table="products"), **NAMES)
    pd.testing.assert_frame_equal(in_python.recommend([1, 2]), osdl.load(tmp_path / "model.npz").recommend([1, 2]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["postgresql://ann:{0}@127.0.0.1:{1}/shop", "--table", "t"], "Connection refused"),
        (["postgresql://127.0.0.1:{1}/shop?password={0}", "--table", "t"], "Connection refused"),
        (["postgresql://ann:x@{0}@127.0.0.1:{1}/shop", "--table", "t"], "%40"),
        (["mssql://ann:{0}@127.0.0.1:{1}/shop", "--table", "t"], "needs a driver"),
        (["mssql://ann:{0}@127.0.0.1:{1}/shop"], "--table or --query"),
        (["postgressql://ann:{0}@127.0.0.1:{1}/shop", "--table", "t"], "postgressql"),
        (["demo-log", "--items", "postgresql://ann:{0}@127.0.0.1:{1}/shop"], "--item-option table="),
        (["demo-log", "--test", "postgressql://ann:{0}@127.0.0.1:{1}/shop"], "postgressql"),
        (["sqlite:///no-such.db", "--table", "t"], "unable to open"),
        (["demo-log", "--table", "t", "--query", "select 1"], "Leave one out"),
        (["demo-log", "--since", "last week"], "--since cannot be"),
        (["demo", "--since", "2024-01-01"], "--since needs times"),
    ],
)
def test_a_fault_is_named_without_the_password(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(osdl.OsdlError, match=message) as raised:
        given = [each.format(SECRET, free_port()) for each in arguments]
        CliRunner().invoke(app, ["ingest", *given, "--out", "shards"], catch_exceptions=False)
    assert SECRET not in str(raised.value) and not list(tmp_path.glob("*.db"))


def test_a_columns_type_may_change_from_batch_to_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(databases, "_BATCH_ROWS", 2)
    with closing(sqlite3.connect(file := tmp_path / "loose.db")) as connection, connection:
        connection.execute("create table items (id, price, note)")
        rows = [(1, 5, None), (2, 6, None), ("007", 7.5, "x"), (4, None, None)]
        connection.executemany("insert into items values (?, ?, ?)", rows)
    table = osdl.read_features(file, table="items")
    assert table["id"].tolist() == ["1", "2", "007", "4"] and table["price"].sum() == 18.5
    with pytest.raises(osdl.OsdlError, match="give --table or --query"):
        osdl.read_events(file)


@pytest.mark.slow
def test_postgresqls_own_types_are_read(postgresql):
    query = """select md5(n::text)::uuid as user_id, n::numeric as item_id, (n * 0.25)::numeric(5, 2) as weight,
        timestamptz '2024-01-01 12:00+02' as time, '{"a": 1}'::jsonb as extra from generate_series(1, 3) n"""
    log = osdl.read_events(postgresql.uri, query=query)
    assert log.iloc[0].tolist() == ["c4ca4238-a0b9-2382-0dcc-509a6f75849b", "1", pd.Timestamp("2024-01-01 10:00"), 0.25]


@pytest.mark.parametrize("since", ["2024-04-01", pd.Timestamp("2024-04-01 02:00+02:00"), 1711929600])
def test_since_leaves_out_earlier_rows_of_any_source(since, tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    later = (LOG["time"] >= "2024-04-01").sum()
    for source in (LOG, tmp_path / "log.csv"):
        log = osdl.read_events(source, since=since, **NAMES)
        assert len(log) == later and list(log.attrs["understood"]["dropped"].values()) == [len(LOG) - later]


def test_since_holds_for_a_fit_of_shards(tmp_path):
    ingest([LOG], tmp_path / "shards", options=osdl.ReadOptions(**NAMES))
    times = osdl.fit(tmp_path / "shards", since="2024-04-01").state_.store.whole.times
    assert pd.Timestamp(times.min(), unit="s") == LOG["time"][LOG["time"] >= "2024-04-01"].min()


def test_a_pattern_names_some_files_in_the_order_of_their_numbers(tmp_path):
    for day in (10, 2, 3):
        (tmp_path / f"day={day}").mkdir()
        (tmp_path / f"day={day}" / f"events.{'txt' if day == 3 else 'csv'}").write_text(f"user,item\n{day},a\n")
    assert osdl.read_events(tmp_path / "*" / "*.csv")["user"].tolist() == ["2", "10"]
    with pytest.raises(osdl.OsdlError, match="holds no file"):
        osdl.read_events(tmp_path / "*.parquet")

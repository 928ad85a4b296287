"""A head whose MLflow keeps its records in PostgreSQL."""

import json
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from cluster.local_head import local_head
from ratings import read_splits, rmse

import osdl

SPEC = "structures: [toroid: {side: 3, radius: 1}]\nkappa: [2^-2, 2^-4, 2^-6, 2^-8]\nrho: [0, 1]\ncorrection: none\n"


def query(uri, statement):
    import psycopg2

    with closing(psycopg2.connect(uri)) as connection, connection.cursor() as cursor:
        connection.autocommit = True
        cursor.execute(statement)
        return cursor.fetchall() if cursor.description else None


def test_a_submitted_sweep_is_recorded_there_once_and_its_winner_loads(postgresql, reference, tmp_path):
    query(postgresql.uri, "CREATE DATABASE head")
    database = postgresql.uri.removesuffix("postgres") + "head"
    (tmp_path / "spec.yaml").write_text(SPEC)
    with (
        tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder,
        local_head(Path(folder), {}, database) as head,
    ):
        done = head.run("submit", tmp_path / "spec.yaml", "--data", reference.data, "--json")
        assert done.returncode == 0, done.stderr
        result = json.loads(done.stdout)
        winner = osdl.load(result["best"]["model_uri"], tracking_uri=result["tracking_uri"])
        assert not list(head.home.rglob("*.db"))
    test = read_splits(reference.data)[2]
    assert rmse(winner.predict(test), test) == pytest.approx(result["best"]["test_rmse"], abs=1e-5)
    assert query(database, "SELECT count(*) FROM tags WHERE key = 'osdl.kind' AND value = 'trial'") == [(8,)]

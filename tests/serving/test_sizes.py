"""A small request cannot ask for much memory or much work."""

import io
import json
import threading

import pyarrow as pa
import pytest
import requests
from pyarrow import parquet
from servers import in_thread

from osdl import OsdlError
from osdl.core.rule_texts import parsed_at_most, parsed_where
from osdl.serving.app import Service
from osdl.serving.limits import Limits
from osdl.serving.requests.payloads import CSV, JSON, PARQUET
from osdl.serving.served import ServedModel

TEXT = "x" * 10_000
LONG_IDS = [str(number).ljust(10_000) for number in range(9)]


@pytest.fixture(scope="module")
def send(model):
    """To a server whose bodies may have 0.5 MB, and unpack to 2 MB."""
    with in_thread(Service(ServedModel(model, "1", ""), Limits(0.5), None)) as address:
        yield lambda kind, body: requests.post(f"{address}/invocations", data=body, headers={"Content-Type": kind})


def parquet_of(users, **options):
    table, file = pa.table({"user": users, "item": pa.repeat(1, len(users))}), io.BytesIO()
    parquet.write_table(table, file, compression="zstd", **options)
    return file.getvalue()


def encoded(encoding):
    return {"use_dictionary": False, "column_encoding": {"user": encoding}}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pa.string(), {}),
        (pa.large_string(), {"row_group_size": 7}),
        (pa.string_view(), {}),
        (pa.binary(), {}),
        (pa.binary(len(TEXT)), {}),
        (pa.dictionary(pa.int32(), pa.string()), {}),
        (pa.string(), encoded("PLAIN")),
        (pa.string(), encoded("DELTA_BYTE_ARRAY")),
        (pa.string(), encoded("DELTA_LENGTH_BYTE_ARRAY")),
    ],
    ids=str,
)
def test_parquet_is_judged_by_what_it_unpacks_to_however_it_is_encoded(send, kind, options):
    refused = send(PARQUET, parquet_of(pa.array([TEXT] * 300, kind), **options))
    assert refused.status_code == 413 and "unpacks to" in refused.json()["message"]
    assert len(send(PARQUET, parquet_of(pa.array([TEXT, None] * 20, kind), **options)).json()["predictions"]) == 40
    assert send(PARQUET, parquet_of(pa.array([], kind), **options)).json()["predictions"] == []


@pytest.mark.parametrize(
    ("kind", "body", "status", "phrase"),
    [
        (PARQUET, lambda: parquet_of(pa.array([[0] * 10**6])), 400, "list or a mapping"),
        (CSV, lambda: "user,item" + "," * 5000 + "\n1" * 5000, 413, "cells"),
        (CSV, lambda: '\r\ruser,"a\nb"' + "," * 5000 + "\r1" * 5000, 413, "cells"),
        (CSV, lambda: "user,item" + "," * 400_000, 413, "columns"),
        (JSON, lambda: json.dumps({"inputs": {"user": TEXT, "item": [1] * 5000}}), 413, "bytes"),
        (JSON, lambda: json.dumps({"dataframe_split": {"data": [[1] * 5000] + [[]] * 5000}}), 400, "table"),
        (JSON, lambda: json.dumps({"inputs": {"user": LONG_IDS}, "params": {"top_n": 30}}), 400, "users' ids"),
        (CSV, lambda: f"user,item\n1,{TEXT}x", 400, "10,001 characters"),
    ],
)
def test_a_body_that_stands_for_a_large_table_is_refused(send, kind, body, status, phrase):
    answer = send(kind, body())
    assert answer.status_code == status and phrase in answer.json()["message"]


def test_the_plain_routes_limit_rows_and_objects_too(shop):
    for body in ('{"history": [' + "1," * 10**6 + "1]}", '{"history": [' + "[]," * 2 * 10**6 + "1]}"):
        assert requests.post(f"{shop}/recommend", data=body).status_code == 413
    assert "10,001 characters" in requests.get(f"{shop}/recommend?user={TEXT}x").json()["message"]


@pytest.mark.parametrize(
    "where",
    [
        {"colour": {"all": list(map(str, range(101)))}},
        {"colour": {" Contains": list(map(str, range(101)))}},
        {"colour": {"any" + " " * count: "red" for count in range(101)}},
        {"year": list(range(10_001))},
        {"colour": TEXT + "x"},
        "year=" + "1," * 10_001,
        "year=1".ljust(500_001),
        json.dumps({"colour": {"all": ["red"] * 101}}),
    ],
    ids=lambda where: str(where)[:30],
)
def test_a_rule_that_is_too_large_is_refused_on_every_route(shop, where):
    for answer in (
        requests.post(f"{shop}/recommend", json={"user": "u1", "where": where}),
        requests.post(f"{shop}/invocations", json={"inputs": {"user": "u1"}, "params": {"top_n": 1, "where": where}}),
    ):
        assert answer.status_code == 400 and answer.json()["message"].startswith(("where is too large", "where has a"))


def test_a_long_list_of_values_is_still_a_rule(shop):
    body = {"user": "u1", "where": {"year": list(range(2000, 4000)), "colour": {"all": ["red"]}}}
    assert requests.post(f"{shop}/recommend", json=body).json()["items"]


@pytest.mark.parametrize("parse", [parsed_where, parsed_at_most])
def test_rules_as_text_take_linear_time(parse):
    """Any higher power of a million would outlast the test run."""
    spaces = " " * 10**6
    for text in (spaces, f"a{spaces}b", f"{spaces}={spaces}", f"a{spaces}!", "=" * 10**6, f"a=b{spaces}\nc"):
        with pytest.raises(OsdlError, match="cannot be"):
            parse([text])
    assert list(parse([f"{spaces}a b{spaces}={spaces}2{spaces}"] * 2)) == ["a b"]


def test_rules_as_text_are_joined():
    where = parsed_where([" a = x, y ", "a=z", "b>= 1", '{"b": {"max": 2}}'])
    assert where == {"a": ["x", "y", "z"], "b": {"min": "1", "max": 2}}
    assert parsed_at_most(["a=b = 1, c=2", '{"d": 3}']) == {"a=b": 1, "c": 2, "d": 3}


def test_a_stored_user_with_a_very_long_history_is_ranked_off_the_event_loop(model):
    served, threads = ServedModel(model, "1", ""), []
    usual, length = served.lists, served.history_length
    served.lists = lambda *arguments: threads.append(threading.current_thread().name) or usual(*arguments)
    served.history_length = lambda users: length(users) * (10**5 if "2" in users else 1)
    with in_thread(Service(served, Limits(), None)) as address:
        assert all(requests.get(f"{address}/recommend?user={user}").ok for user in (1, 1, 2))
    assert threads[-1].startswith("request")

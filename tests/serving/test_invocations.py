"""`/invocations` answers as the model's pyfunc does behind MLflow's own scoring server."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import requests
from shop import shop_log

from osdl.tracking.client import quiet_mlflow
from osdl.tracking.packaging import save_pyfunc

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning", "ignore:Constructing a DataFrame from a list")


@pytest.fixture
def server(server):
    return f"{server}/invocations"


@pytest.fixture
def shop(shop):
    return f"{shop}/invocations"


@pytest.fixture(scope="module")
def mlflows_answer(model, tmp_path_factory):
    with quiet_mlflow():
        from mlflow.pyfunc import load_model, scoring_server

        save_pyfunc(model, folder := tmp_path_factory.mktemp("pyfunc") / "model")
        pyfunc = load_model(str(folder))
    schema = pyfunc.metadata.get_input_schema()
    return lambda body: scoring_server.invocations(json.dumps(body), "application/json", pyfunc, schema).response


LISTS = {"params": {"top_n": 3}}


@pytest.mark.parametrize(
    "body",
    [
        {"dataframe_records": [{"user": 1, "item": 2}, {"user": "1", "item": 3.0, "other": [1]}, {"user": 1}]},
        {"dataframe_records": [{"user": "a/b", "item": 2, "rating": "3.5"}, {"user": "a/b", "item": "007"}]},
        {"dataframe_records": [{"user": None, "item": 2}], "params": None, "other": 1},
        {"dataframe_records": [{"user": 2}, {"user": "007"}, {"user": "2"}, {"user": 1}], **LISTS},
        {"dataframe_records": [{"user": 2.0}, {"user": 1}], **LISTS},
        {"dataframe_records": [{"user": 2}, {"user": "new"}], "params": {"top_n": 2, "fallback": True, "other": 1}},
        {"dataframe_records": [{"user": 2}], "params": {"top_n": 500, "candidates": [""], "rank_by": ""}},
        {"dataframe_records": [{"user": 2, "item": 1}], "params": {"top_n": 0, "exclude": [], "fallback": None}},
        {"dataframe_split": {"columns": ["item", "user"], "data": [[1, 2], [3, "4"]], "index": [7, 7]}},
        {"dataframe_split": {"columns": ["user", "item"], "data": []}},
        {"dataframe_split": {"columns": ["user"], "data": []}, **LISTS},
        {"dataframe_split": {"columns": ["user"], "data": [1, 2]}, **LISTS},
        {"dataframe_split": {"data": {"user": [1, 2], "item": [3, 4]}}},
        {"dataframe_split": {"columns": ["user", "item", "rating"], "data": [[1, 2, 5], [1, 3]]}},
        {"instances": [{"user": 1, "item": 2}, {"user": "new", "item": 3}]},
        {"instances": [{"user": 1}], **LISTS},
        {"instances": {"user": [1, 2], "item": [3, 4]}},
        {"inputs": {"user": 1, "item": [3, 4, 5], "rating": [None, 2, None]}},
        {"inputs": {"user": {"a": 1, "b": 2}, "item": {"b": 3, "a": 4}}},
        {"inputs": {"user": "1", "item": 3}},
        {"inputs": {"user": list(range(60)) * 20, "item": 3}},
        {"dataframe_split": {"data": [{"user": 1, "item": 2}]}},
        {"dataframe_split": {"columns": ["user", "item"], "data": {"user": [1], "item": [3], "rating": [9]}}},
        {"inputs": [{"user": 1, "item": 3, "rating": -2}, {"user": 2}], **LISTS},
        {"input": "", "user": 1, "top_n": 2},
    ],
    ids=lambda body: json.dumps(body)[:150],
)
def test_a_body_gets_the_answer_that_mlflows_server_gives(server, mlflows_answer, body):
    answer = requests.post(server, json=body).json()
    if isinstance(answer, dict):
        answer.pop("warnings", None)
    assert json.dumps(answer) == mlflows_answer(body)


def post_csv(server, text, **query):
    return requests.post(
        server,
        data=text.encode() if isinstance(text, str) else text,
        params=query,
        headers={"Content-Type": "text/csv"},
    )


def ask(server, rows, **params):
    answer = requests.post(server, json={"dataframe_records": rows, "params": params})
    assert answer.status_code == 200, answer.text
    return answer.json()["predictions"]


def test_csv_and_parquet_get_the_answers_of_json(server, model, parts):
    pairs = parts[2][["user", "item"]].head(5)
    np.testing.assert_allclose(post_csv(server, pairs.to_csv(index=False)).json()["predictions"], model.predict(pairs))
    pairs.to_parquet(parquet := io.BytesIO())
    answer = requests.post(server, data=parquet.getvalue(), headers={"Content-Type": "application/vnd.apache.parquet"})
    np.testing.assert_allclose(answer.json()["predictions"], model.predict(pairs))

    rows = [{"user": "007", "item": "1", "rating": 9}, {"user": "NA", "item": "2", "rating": -3.5}]
    text = "\ufeffuser,item,rating\r\n007,1,9\r\nNA,2,-3.5\r\n"
    lists = post_csv(server, text, top_n=2, exclude=["5", "7"]).json()["predictions"]
    assert lists == ask(server, rows, top_n=2, exclude=[5, 7])
    assert [row["user"] for row in lists] == ["007", "007", "NA", "NA"]


def test_a_client_can_ask_which_answers_were_fallbacks(server, model):
    user, item = model.users_[0], model.items_[0]
    rows = [{"user": user, "item": item}, {"user": "nobody", "item": item}, {"user": user, "item": "nothing"}]
    rows += [{"user": "new", "item": model.items_[1], "rating": 3}, {"user": "new", "item": item}]
    detailed = ask(server, rows, fallback=True)
    assert [row["fallback"] for row in detailed] == [False, True, True, False, False]
    assert [row["prediction"] for row in detailed] == ask(server, rows)
    lists = ask(server, [{"user": user}, {"user": "nobody"}], top_n=1, fallback=True)
    assert [row["fallback"] for row in lists] == [False, True]


def test_lists_take_candidates_exclude_and_rank_by(server, model):
    history = [{"user": "new", "item": "1", "rating": 9}]
    for choices in ({"candidates": [1, 2, 3, 4], "exclude": [3]}, {"rank_by": "rating"}):
        expected = model.recommend(["new"], 5, pd.DataFrame(history), **choices)
        assert ask(server, history, top_n=5, **choices) == expected.to_dict("records")
    assert {row["item"] for row in ask(server, history, top_n=5, candidates=[1, 2, "4"])} == {"2", "4"}
    assert ask(server, history, top_n=5, candidates=[], fallback=True) == []


def test_a_model_of_events_lists_from_what_it_holds_or_from_the_rows_with_an_item(shop, shop_with_facts):
    model, later = shop_with_facts, shop_log()[1][:40]
    for choices in ({}, {"repeats": False}):
        assert ask(shop, [{"user": "u1"}], top_n=5, **choices) == model.recommend("u1", 5, **choices).to_dict("records")
    visit = later.assign(who="guest", at=later["at"].astype(str))[::-1]
    expected = model.recommend(["guest", "u1"], 5, visit).to_dict("records")
    assert expected != model.recommend(["guest", "u1"], 5, visit.drop(columns="at")).to_dict("records")
    for rows in (visit, visit.set_axis(["user", "item", "time", "event"], axis=1)):
        assert ask(shop, [*rows.to_dict("records"), {rows.columns[0]: "u1"}], top_n=5) == expected
        assert post_csv(shop, rows.to_csv(index=False) + "u1,,,\n", top_n=5).json()["predictions"] == expected
    one = {"user": "guest", "item": "203"}
    assert ask(shop, [one | {"wine": "Old Red"}], top_n=5) == ask(shop, [one], top_n=5)
    lists = ask(shop, [{"user": "u1"}, {"user": "nobody"}], top_n=1, fallback=True)
    assert [row["fallback"] for row in lists] == [False, True]
    assert "no ratings to predict" in post_csv(shop, "user,item\nu1,203").json()["message"]


@pytest.mark.parametrize(
    ("params", "query"),
    [
        ({"where": {"colour": ["red"], "year": {"min": 1990}}}, {"where": ["colour=red", "year>=1990"]}),
        ({"at_most": {"colour": 1}}, {"at_most": "colour=1"}),
        ({"novelty": 1}, {"novelty": "1"}),
    ],
)
def test_rules_come_as_json_or_in_the_address(shop, shop_with_facts, params, query):
    expected = shop_with_facts.recommend("u1", 20, **params).to_dict("records")
    assert ask(shop, [{"user": "u1"}], top_n=20, **params) == expected != ask(shop, [{"user": "u1"}], top_n=20)
    assert post_csv(shop, "user\nu1", top_n=20, **query).json()["predictions"] == expected


ROWS = [{"user": 1, "item": 1}]


@pytest.mark.parametrize(
    ("sent", "phrase"),
    [
        ({"csv": ""}, "not CSV"),
        ({"csv": b"user,item\n\xff\xfe,1"}, "UTF-8"),
        ({"csv": "1,2\n3,4"}, "must name its columns"),
        ({"csv": "user,item\n1,2,3"}, "Expected 2 fields"),
        ({"csv": "user,item,rating\n1,2,good"}, "good"),
        ({"csv": "user,user\n1,2"}, ""),
        ({"csv": "user\n1", "params": {"top_n": "many"}}, "whole number"),
        ({"csv": "user\n1", "params": {"top_n": 1, "novelty": "much"}}, "a number"),
        ({"csv": "user\n1", "params": {"top_n": 1, "where": "year>1990"}}, "COLUMN>=NUMBER"),
        ({"json": {"dataframe_records": ROWS, "params": {"exclude": [1]}}}, "give top_n"),
        ({"json": {"dataframe_records": ROWS, "params": {"top_n": 1, "rank_by": "colour"}}}, "colour"),
        ({"json": {"dataframe_records": ROWS, "params": {"top_n": 1, "candidates": "1"}}}, "candidates"),
        ({"json": {"dataframe_records": ROWS, "params": [1]}}, ""),
        ({"json": {"dataframe_split": {"columns": ["user"], "data": [[1, 2]]}}}, ""),
        ({"json": {"dataframe_records": 3}}, ""),
        ({"json": {"inputs": "text"}}, ""),
        ({"json": [1, 2]}, "object"),
        ({"json": {"inputs": {"user": [1, 2], "item": [1]}}}, "differ in length"),
        ({"json": {"inputs": {"user": {"a": 1, "b": 2}, "item": [3, 4]}}}, "do not make a table"),
        ({"json": {"inputs": ROWS, "instances": ROWS}}, "exactly one"),
        ({"json": {"inputs": [{"item": 1}]}}, "no column 'user'"),
        ({"json": {"inputs": [{"user": [1], "item": {"a": 1}}]}}, "list or a mapping"),
        ({"json": {"inputs": [{"user": "\ud800"}], "params": {"top_n": 1}}}, "Unicode"),
        ({"json": {"inputs": [{"user": 1, "item": 1, "rating": 10**400}]}}, "rating"),
        ({"json": {"inputs": ROWS, "params": {"top_n": -1}}}, "top_n"),
        ({"json": {"inputs": ROWS, "params": {"top_n": 10**9}}}, "10,000"),
        ({"json": {"inputs": {"user": list(range(30_000))}, "params": {"top_n": 40}}}, "fewer users"),
        ({"data": b"[" * 100_000, "headers": {"Content-Type": "application/json"}}, "not valid JSON"),
        ({"data": b"\xff", "headers": {"Content-Type": "application/json"}}, ""),
        ({"data": b"PAR1", "headers": {"Content-Type": "application/vnd.apache.parquet"}}, "Parquet"),
    ],
)
def test_a_bad_request_gets_400_and_a_reason(server, sent, phrase):
    query = sent.get("params", {})
    answer = post_csv(server, sent["csv"], **query) if "csv" in sent else requests.post(server, **sent)
    assert answer.status_code == 400 and set(answer.json()) == {"error_code", "message"}
    assert phrase in answer.json()["message"] and "Traceback" not in answer.text


def test_a_missing_or_unknown_content_type_gets_415(server):
    for headers in ({}, {"Content-Type": "image/png"}, {"Content-Type": "text/csv; charset=latin-1"}):
        assert requests.post(server, data=b"{}", headers=headers).status_code == 415


def test_a_small_file_with_very_many_rows_gets_413(server):
    body = pd.DataFrame({"user": np.ones(1_000_001, int), "item": 1}).to_parquet()
    answer = requests.post(server, data=body, headers={"Content-Type": "application/vnd.apache.parquet"})
    assert answer.status_code == 413 and "1,000,001 rows" in answer.json()["message"]

"""The plain routes give what the library gives, and OpenAPI describes them as they are."""

import asyncio
import json
import re

import jsonschema
import pandas as pd
import pytest
import requests
from openapi_spec_validator import validate
from servers import in_thread, rows_of
from shop import shop_log

import osdl
from osdl.core.query import OPTIONS, Option
from osdl.serving.app import Service
from osdl.serving.limits import Limits
from osdl.serving.requests.batching import Batcher
from osdl.serving.requests.fields import fields_of
from osdl.serving.served import ServedModel
from osdl.tracking.client import quiet_mlflow

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning", "ignore:.*got the items that are")


def get(address, route, **query):
    answer = requests.get(address + route, params=query)
    assert answer.status_code == 200, answer.text
    assert answer.headers["X-Model-Version"] == answer.json()["version"]
    return answer.json()


def post(address, route, **body):
    answer = requests.post(address + route, json=body)
    assert answer.status_code == 200, answer.text
    return answer.json()


def test_a_model_of_ratings_lists_and_predicts_as_in_the_library(server, model):
    for user, is_fallback in (("1", False), ("nobody", True)):
        items = rows_of(model.recommend(user), "user")
        expected = {"user": user, "items": items, "fallback": is_fallback, "version": "0"}
        answer = get(server, "/recommend", user=user)
        assert answer == post(server, "/recommend", user=user)
        assert len(answer.pop("warnings", [])) == is_fallback and answer == expected
    assert get(server, "/similar", item=3, n=4, min_ratings=2)["items"] == rows_of(model.similar_items(3, 4, 2))

    rated = [{"item": 1, "rating": 9}, {"item": "2", "rating": -3.5}]
    history = pd.DataFrame(rated).assign(user="Ada")
    visit = post(server, "/recommend", history=rated, n=3)
    assert visit["items"] == rows_of(model.recommend("Ada", 3, history), "user") and not visit["fallback"]
    assert post(server, "/recommend", history=[])["fallback"]

    pairs = pd.DataFrame({"user": ["Ada", "1", "1"], "item": ["5", "5", "nothing"]})
    expected = pairs.assign(prediction=model.predict(pairs, history), fallback=[False, False, True])
    answer = post(server, "/predict", pairs=pairs.to_dict("records"), history=history.to_dict("records"))
    assert answer["predictions"] == rows_of(expected)
    assert get(server, "/predict", user=1, item=5) == rows_of(expected.assign(version="0"))[1]


@pytest.mark.parametrize(
    ("options", "query"),
    [
        ({"where": {"colour": ["red"], "year": {"min": 1990}}}, {"where": ["colour=red", "year>=1990"]}),
        ({"at_most": {"colour": 1}}, {"at_most": "colour=1"}),
        ({"novelty": 1}, {"novelty": "1"}),
        ({"repeats": False}, {"repeats": "false"}),
        ({"candidates": [201, 202, "203"], "exclude": [202]}, {"candidates": [201, 202, 203], "exclude": 202}),
        ({"candidates": []}, {"candidates": ""}),
    ],
)
def test_a_list_takes_every_rule_in_the_body_or_in_the_address(shop, shop_with_facts, options, query):
    expected = rows_of(shop_with_facts.recommend("u1", 20, **options), "user")
    assert post(shop, "/recommend", user="u1", n=20, **options)["items"] == expected
    assert get(shop, "/recommend", user="u1", n=20, **query)["items"] == expected
    assert get(shop, "/recommend", user="u1", n=20)["items"] != expected


def test_a_visit_is_item_ids_or_whole_events(shop, shop_with_facts):
    events = shop_log()[1][:30].assign(who="guest").astype({"at": str})[::-1]
    rows = events[["wine", "at", "did"]].set_axis(["item", "time", "event"], axis=1)
    for history, frame in ((rows.to_dict("records"), events), (rows["item"].tolist(), events[["who", "wine"]])):
        expected = rows_of(shop_with_facts.recommend(history=frame), "user")
        assert post(shop, "/recommend", history=history)["items"] == expected
    assert get(shop, "/similar", item=203)["items"] == rows_of(shop_with_facts.similar_items(203))
    assert "no ratings to predict" in requests.get(f"{shop}/predict?user=u1&item=203").json()["message"]


def test_ids_stay_as_they_are_written(parts):
    names = ["007", "7", "7.0", "1e3", "a/b", "..", "x y+z&=%", "NA", "null", "ü✓", "visitor", str(2**70 + 1)]
    ratings = parts[0].astype({"user": int, "item": int})
    ratings = ratings.assign(**{role: ratings[role].map(dict(enumerate(names))) for role in ("user", "item")}).dropna()
    ratings = ratings.sample(frac=0.7, random_state=0)
    model = osdl.OSDL(osdl.Tree(2), correction="none").fit(ratings)
    with in_thread(model) as address:
        for name in model.users_:
            answer = get(address, "/recommend", user=name)
            assert answer["user"] == name and answer["items"] == rows_of(model.recommend(name), "user")
        for name in model.items_:
            assert get(address, "/similar", item=name)["items"] == rows_of(model.similar_items(name))
        assert not post(address, "/recommend", user=2**70 + 1)["fallback"]
        assert post(address, "/recommend")["fallback"]  # and so is not taken for the user "visitor"


@pytest.mark.parametrize(
    ("route", "body", "status", "phrase"),
    [
        ("/recommend", None, 400, "needs user"),
        ("/recommend?user=1&n=0", None, 400, "from 1 to 10,000"),
        ("/recommend?user=1&n=10001", None, 400, "from 1 to 10,000"),
        ("/recommend?user=1&n=ten", None, 400, "whole number"),
        ("/recommend?user=1&novelty=nan", None, 400, "novelty"),
        ("/recommend?user=1&exlude=2", None, 400, "Did you mean 'exclude'"),
        ("/recommend?user=1&where=year>=1990", None, 400, "needs item features"),
        ("/recommend?user=%ff", None, 400, "UTF-8"),
        ("/recommend?n=3", {"user": 1}, 400, "JSON body"),
        ("/recommend", {"history": [1, 2]}, 400, "learned from ratings"),
        ("/recommend", {"history": [{"item": 1, "ratng": 2}]}, 400, "Did you mean 'rating'"),
        ("/recommend", {"history": [{"item": 1, "rating": 1e6}]}, 400, "far outside"),
        ("/recommend", {"user": [1]}, 400, "must be an id"),
        ("/predict", {"pairs": [{"user": 1}]}, 400, "a user and an item"),
        ("/similar?item=003", None, 404, "leading zeros"),
        ("/nothing", None, 404, "/docs"),
        ("/invocations", None, 405, "POST"),
    ],
)
def test_a_request_that_cannot_be_answered_is_told_why(server, route, body, status, phrase):
    answer = requests.request("GET" if body is None else "POST", server + route, json=body)
    assert answer.status_code == status and phrase in answer.json()["message"]


def test_every_field_of_a_body_refuses_a_value_of_the_wrong_type_by_name(server, model):
    for route in Service(ServedModel(model, "0", ""), Limits(), None).routes:
        for name in route.fields.names() if route.has_fields_in_body else ():
            answer = requests.post(server + route.path, json=route.example | {name: [[None]]})
            assert answer.status_code == 400 and answer.json()["message"].startswith(f"{name} must be ")


def test_requests_that_arrive_together_share_a_call_and_each_gets_its_own_list(shop_with_facts, monkeypatch):
    served, calls = ServedModel(shop_with_facts, "1", "shop"), []
    usual = served.lists
    monkeypatch.setattr(served, "lists", lambda users, n: calls.append((len(users), n)) or usual(users, n))
    asked = [(["u1"], 5), (["u2", "nobody"], 5), (["u3"], 2), (["u2", "u1"], 5)]

    async def together():
        batcher = Batcher()
        return await asyncio.gather(*(batcher.lists(served, *each) for each in asked))

    for (users, n), lists in zip(asked, asyncio.run(together()), strict=True):
        assert [each.items for each in lists] == [rows_of(shop_with_facts.recommend(x, n), "user") for x in users]
    assert calls == [(3, 5), (1, 2)]


def test_mlflows_client_reads_the_health_check_the_version_and_an_answer_with_warnings(server):
    with quiet_mlflow() as mlflow:
        from mlflow.pyfunc.scoring_server.client import ScoringServerClient

        client = ScoringServerClient(*server.removeprefix("http://").split(":"))
        client.ping()
        assert client.get_version() == mlflow.__version__
        answer = client.invoke(pd.DataFrame({"user": ["nobody"], "item": [1]}))
    assert len(answer.get_predictions()) == len(answer["warnings"]) == 1
    assert requests.get(f"{server}/version").headers["Content-Type"].startswith("text/plain")


def test_openapi_is_valid_and_each_example_gets_the_answer_that_it_describes(server, model):
    document, page = requests.get(f"{server}/openapi.json").json(), requests.get(f"{server}/docs").text
    validate(document)
    routes = Service(ServedModel(model, "0", ""), Limits(), None).routes
    assert {(x.path, x.method.lower()) for x in routes} == {(x, y) for x, ys in document["paths"].items() for y in ys}
    for route in routes:
        operation = document["paths"][route.path][route.method.lower()]
        sent = {"json" if route.method == "POST" else "params": route.example}
        answer = requests.request(route.method, server + route.path, **sent)
        schema = operation["responses"][str(answer.status_code)]["content"][
            answer.headers["content-type"].split(";")[0]
        ]
        assert answer.ok and f"{route.method} {route.path}" in page
        if route.method == "POST":
            jsonschema.validate(route.example, operation["requestBody"]["content"]["application/json"]["schema"])
        if "properties" in schema["schema"]:
            jsonschema.validate(answer.json(), schema["schema"] | {"additionalProperties": False})
    assert not re.search(r"<script|src=|https?:|url\(", page)


def test_every_option_of_a_query_is_a_described_field_of_every_route_for_lists(server):
    paths, page = requests.get(f"{server}/openapi.json").json()["paths"], requests.get(f"{server}/docs").text
    bodies = {
        path: paths[path]["post"]["requestBody"]["content"]["application/json"]["schema"]["properties"]
        for path in ("/recommend", "/invocations")
    }
    addresses = (paths["/recommend"]["get"]["parameters"], paths["/invocations"]["post"]["parameters"])
    described = [bodies["/recommend"], bodies["/invocations"]["params"]["properties"]]
    described += [{each["name"]: each for each in parameters} for parameters in addresses]
    for name, option in OPTIONS.items():
        assert [fields[name]["description"] for fields in described] == [option.description] * 4
        assert page.count(f"<td><code>{name}</code></td>") >= 3


@pytest.mark.parametrize(
    ("form", "texts", "value", "wrong"),
    [
        ("ids", ["1", "", "a"], ["1", "a"], ["1", [None], [[1]], ["\ud800"]]),
        ("text", ["a"], "a", [1, ["a"]]),
        ("flag", ["TRUE"], True, [1, "true"]),
        ("whole", ["-3"], -3, [3.0, "3", True, 2**63]),
        ("number", ["0.5"], 0.5, ["0.5", True, 10**400]),
        ("rule", ['{"by": 2}', '{"by": 3}'], [{"by": 2}, {"by": 3}], [1, [1], [[{}]]]),
    ],
)
def test_an_option_of_any_form_is_read_strictly_from_json_or_from_the_address(form, texts, value, wrong):
    option = Option(form, "", None, (lambda texts: list(map(json.loads, texts))) if form == "rule" else None)
    fields = fields_of({"new": option})
    assert fields.read({"new": texts}, is_text=True).given() == fields.read({"new": value}).given() == {"new": value}
    assert fields.read({"new": None}).given() == {}
    for each in wrong:
        with pytest.raises(osdl.OsdlError, match=r"^new must be \w.*, not "):
            fields.read({"new": each})

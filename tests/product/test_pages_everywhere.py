"""The commands, the pyfunc and the server answer every page as Python does, for a shop with all kinds of detail."""

import copy
import io
import json
from functools import cache

import pandas as pd
import pytest
import requests
from servers import in_thread, rows_of
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.core.errors import OsdlError
from osdl.data.demo import demo_items, demo_shop
from osdl.tracking.client import quiet_mlflow
from osdl.tracking.packaging import save_pyfunc

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
BRAND = demo_items()["brand"][0]
RULES = {"offset": 2, "pin": {"9": 4}, "boost": [{"where": {"brand": BRAND}, "by": 5}], "exclude": ["11"]}
AS_TEXT = RULES | {"pin": "9=4", "boost": f"brand={BRAND}:5"}
FLAGS = ["--offset", 2, "--pin", AS_TEXT["pin"], "--boost", AS_TEXT["boost"], "--exclude", 11]
RESULTS, SCORES = ["9", "new", "30", "11", "4", "17", "8"], [0.5, 3, 2, 1, 0, 4, 1.5]
VISIT = pd.DataFrame({"item": ["4", "7"], "event": ["cart", "buy"]})


@cache
def fitted():
    columns = {"session_column": "visit", "event_id_column": "id", "context_columns": ["device"]}
    log = demo_shop(days=90).rename(columns={"session": "visit", "event_id": "id"})
    return osdl.fit(log, items=demo_items(), target="buy", **columns).set_rules(exclude=["12"])


@pytest.fixture(scope="module")
def shop():
    return fitted()


@pytest.fixture
def saved(shop, tmp_path):
    shop.save(tmp_path / "shop.npz")
    return tmp_path / "shop.npz"


@pytest.fixture(scope="module")
def address(shop):
    with in_thread(shop) as served:
        yield served


def printed(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def command(*arguments):
    return pd.read_csv(io.StringIO(printed(*arguments)), dtype={"user": str, "item": str}).to_dict("records")


def test_the_commands_list_as_python_does(shop, saved, tmp_path):
    expected = shop.related_items([4, 7], 5, "3", **RULES)
    assert command("related", saved, 4, 7, "-n", 5, "--user", 3, *FLAGS) == rows_of(expected)
    assert command("similar", saved, 4, *FLAGS) == rows_of(shop.similar_items(4, **RULES))
    scores = ["--scores", ",".join(map(str, SCORES)), "--score-weight", 0.3]
    expected = shop.rerank("3", RESULTS, SCORES, score_weight=0.3, **RULES)
    assert command("rerank", saved, *RESULTS, "--user", 3, *scores, *FLAGS) == rows_of(expected)

    expected = shop.recommend("3", recent=VISIT, context={"device": "phone"})
    assert expected["score"][0] != shop.recommend("3", recent=VISIT["item"], context={"device": "phone"})["score"][0]
    for visit in (VISIT, VISIT.assign(user=3)):
        visit.to_csv(tmp_path / "visit.csv", index=False)
        found = command("recommend", saved, 3, "--recent", tmp_path / "visit.csv", "--context", "device=phone")
        assert found == rows_of(expected)
    (tmp_path / "ids.txt").write_text("4\n7\n")
    assert command("recommend", saved, "--recent", tmp_path / "ids.txt") == rows_of(shop.recommend(recent=[4, 7]))
    assert command("related", saved, tmp_path / "ids.txt") == rows_of(shop.related_items([4, 7]))


def test_the_command_of_rules_shows_sets_and_clears_them(saved):
    assert json.loads(printed("rules", saved)) == {"exclude": ["12"]}
    printed("rules", saved, "--pin", "9=1", "--at-most", "brand=2", "--out", saved)
    assert osdl.load(saved).rules_ == {"at_most": {"brand": 2}, "pin": {"9": 1}}
    with pytest.raises(OsdlError, match="--out FILE"):
        printed("rules", saved, "--clear")
    printed("rules", saved, "--clear", "--out", saved)
    assert osdl.load(saved).rules_ == {}


def test_export_writes_embeddings_and_every_items_related_items(shop, saved, tmp_path):
    out = tmp_path / "out.parquet"
    for role, expected in (("item", shop.item_embeddings()), ("user", shop.user_embeddings())):
        printed("export", saved, f"{role}-embeddings", "--out", out)
        pd.testing.assert_frame_equal(pd.read_parquet(out).set_index(role), expected)
    printed("export", saved, "related", "-n", 3, "--out", out)
    lists = pd.read_parquet(out).set_index("item").rename(columns={"related": "item"})
    assert len(lists) == 3 * len(shop.items_)
    for item in shop.items_[::20]:
        assert lists.loc[item].to_dict("records") == rows_of(shop.related_items(item, 3))


def test_the_routes_list_as_python_does(shop, address):
    def items(route, **request):
        answer = (requests.get if "params" in request else requests.post)(address + route, **request)
        assert answer.status_code == 200, answer.text
        return answer.json()["items"]

    related = rows_of(shop.related_items([4, 7], user="3", **RULES))
    assert items("/related", params={"item": [4, 7], "user": 3, **AS_TEXT}) == related
    assert items("/related", json={"items": [4, 7], "user": 3, **RULES}) == related
    assert items("/similar", params={"item": 4, **AS_TEXT}) == rows_of(shop.similar_items(4, **RULES))
    expected = shop.rerank(None, RESULTS, SCORES, recent=[5], **RULES)
    assert items("/rerank", json={"items": RESULTS, "scores": SCORES, "recent": [5], **RULES}) == rows_of(expected)

    phone = {"context": {"device": "phone"}}
    expected = rows_of(shop.recommend("3", recent=VISIT, **phone), "user")
    assert items("/recommend", json={"user": 3, "recent": VISIT.to_dict("records"), **phone}) == expected
    expected = rows_of(shop.recommend(recent=[4, 7], **phone), "user")
    assert items("/recommend", params={"recent": [4, 7], "context": "device=phone"}) == expected
    assert items("/recommend", json={"recent": [4, 7], **phone}) == expected


def test_the_routes_tell_of_unknown_items_and_refuse_bad_requests(address):
    answer = requests.get(f"{address}/related?item=new").json()
    assert answer["fallback"]
    assert "'new'" in answer["warnings"][0]
    for route, body in (
        ("/related", {}),
        ("/related", {"items": [4], "offset": 10_000}),
        ("/rerank", {"items": [4, 7], "scores": [1]}),
        ("/rerank", {"items": [4], "pin": "4"}),
        ("/recommend", {"boost": "brand=x"}),
    ):
        assert requests.post(address + route, json=body).status_code == 400


def test_the_pyfunc_lists_as_python_does(shop, address, tmp_path):
    quiet_mlflow()
    import mlflow.pyfunc

    save_pyfunc(copy.copy(shop), tmp_path / "logged")
    logged = mlflow.pyfunc.load_model(str(tmp_path / "logged"))

    def check(rows, params, expected):
        assert logged.predict(rows, params)[list(expected)].to_dict("records") == rows_of(expected)
        body = {"dataframe_records": json.loads(rows.to_json(orient="records")), "params": params}
        served = pd.DataFrame(requests.post(f"{address}/invocations", json=body).json()["predictions"])
        assert served[list(expected)].to_dict("records") == rows_of(expected)

    baskets = pd.DataFrame({"user": ["3", "3", "guest"], "item": ["4", "7", "5"]})
    expected = pd.concat([shop.related_items([4, 7], 3, "3", **RULES), shop.related_items(5, 3, **RULES)])
    check(baskets, {"page": "related", "top_n": 3, **AS_TEXT}, expected)
    check(baskets[:1], {"page": "similar"}, shop.similar_items(4))
    audiences = shop.recommend_users([4, 7, 5], 3, exclude=3, offset=1)
    check(baskets, {"page": "audience", "top_n": 3, "exclude": ["3"], "offset": 1}, audiences)
    results = pd.DataFrame({"user": "3", "item": RESULTS, "relevance": SCORES})
    check(results, {"page": "rerank", "score_weight": 0.3}, shop.rerank("3", RESULTS, SCORES, score_weight=0.3))

    expected = shop.recommend("3", 5, recent=[4, 7], context={"device": "phone"})
    check(pd.DataFrame({"user": ["3"]}), {"top_n": 5, "recent": ["4", "7"], "context": "device=phone"}, expected)
    check(pd.DataFrame({"user": ["3"], "device": ["phone"]}), {"top_n": 5, "recent": ["4", "7"]}, expected)
    history = VISIT.assign(user="new", visit=["a", "b"], id=["x", "y"], device="phone")
    check(history, {"top_n": 5}, shop.recommend(n=5, history=history))

"""Whatever is guessed, dropped or ignored in a request is told in its reply, and in no other."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import requests
from servers import in_thread

import osdl
from osdl.core.checks import collected_warnings, warn
from osdl.serving.requests.batching import Batcher
from osdl.serving.served import ServedModel

U1 = {"inputs": {"user": "u1"}}


def ask(address, route, body=None):
    if body is None:
        answer = requests.get(address + route)
    else:
        text = body if isinstance(body, str) else json.dumps(body)
        media_type = "application/json" if text.startswith("{") else "text/csv"
        answer = requests.post(address + route, data=text, headers={"Content-Type": media_type})
    assert answer.status_code == 200, answer.text
    return answer.json()


@pytest.mark.parametrize(
    "options", [{"candidates": ["201", "x"]}, {"where": {"colour": ["blue", "red"]}}, {"exclude": ["201,202"]}]
)
def test_the_warnings_of_python_are_in_the_reply(shop, shop_with_facts, options):
    with pytest.warns(osdl.FallbackWarning) as caught:
        shop_with_facts.recommend("u1", **options)
    expected = [str(each.message) for each in caught]
    assert ask(shop, "/recommend", {"user": "u1", **options})["warnings"] == expected
    assert ask(shop, "/invocations", U1 | {"params": {"top_n": 10, **options}})["warnings"] == expected


@pytest.mark.parametrize(
    ("route", "body", "phrase"),
    [
        ("/recommend?user=u1&exclude=201,202", None, "'201,202'"),
        ("/recommend?user=u1&exclude=201,202&exclude=203", None, "'201,202'"),
        ("/recommend?user=u1&recent=201&recent=x", None, "1 of the 2 items in recent ('x')"),
        ("/recommend?user=u1&recent=x", None, "'x'"),
        ("/recommend?user=u1&n=2&n=3", None, "gives n more than once"),
        ("/recommend?user=u1&at_most=colour=1,colour=2", None, "more than one cap for 'colour'"),
        ("/recommend?user=nobody", None, "'nobody'"),
        ("/similar?item=201&item=202", None, "gives item more than once"),
        ("/recommend", '{"user": "u1", "user": "u2"}', "'user' more than once"),
        ("/recommend", {"history": [201, 202, "x"]}, "1 of the 3 items in history ('x')"),
        ("/recommend", {"history": [{"item": 201, "rating": 1}]}, "history were ignored: 'rating'"),
        ("/invocations", U1 | {"params": {"top_n": 2, "exlude": [1]}}, "Did you mean 'exclude'"),
        ("/invocations?top_n=2&exlude=1", "user\nu1", "Did you mean 'exclude'"),
        ("/invocations?top_n=2", U1 | {"param": {}}, "Did you mean 'params'"),
        ("/invocations?top_n=2", U1 | {"params": {"top_n": 3}}, "differ in top_n"),
        ("/invocations?top_n=2", "user,itemid\nu1,201", "Did you mean 'item'"),
        ("/invocations?top_n=2", {"inputs": [{"user": "u1", "itemid": 201}]}, "Did you mean 'item'"),
        ("/invocations?top_n=2", {"inputs": {"user": "u1", "item": 201, "wine": 202}}, "both give the item"),
        ("/invocations?top_n=2", {"inputs": {"user": "u1", "item": [201, 202, "x"]}}, "1 of the 3 items in history"),
    ],
)
def test_input_that_is_not_used_gets_one_warning(shop, route, body, phrase):
    (message,) = ask(shop, route, body)["warnings"]
    assert phrase in message


def test_a_model_of_ratings_warns_too_and_a_sound_request_gets_no_warning(server):
    assert "baseline" in ask(server, "/predict?user=1&item=x")["warnings"][0]
    assert "no rating" in ask(server, "/invocations?top_n=2", {"inputs": {"user": 1, "item": 2}})["warnings"][0]
    assert "body of a GET" in requests.get(f"{server}/recommend?user=1", json={"n": 2}).json()["warnings"][0]
    bare = requests.post(f"{server}/invocations", json={"input": "", "user": 1, "top_n": 2, "exlude": [1]})
    assert len(bare.json()) == 2 and "'exlude'" in json.loads(bare.headers["X-Warnings"])[0]
    for route in ("/recommend?user=1&exclude=2&n=2&n=2", "/predict?user=1&item=2", "/similar?item=2"):
        assert "warnings" not in ask(server, route)


def test_requests_of_one_batch_get_only_their_own_warnings(shop_with_facts):
    served, batcher = ServedModel(shop_with_facts, "1", "shop"), Batcher()

    async def warnings_of(users):
        with collected_warnings() as messages:
            await batcher.lists(served, users, 5)
        return messages

    async def together():
        return await asyncio.gather(*map(warnings_of, (["Ada"], ["u1"], ["u2", "Bob"])))

    (first,), second, (third,) = asyncio.run(together())
    assert first.startswith("1 of 1 users ('Ada')") and not second and third.startswith("1 of 2 users ('Bob')")


def test_collecting_warnings_leaves_other_threads_and_later_calls_alone():
    with pytest.warns(UserWarning) as shown:
        with collected_warnings() as messages, ThreadPoolExecutor() as pool:
            pool.submit(warn, "another thread's").result()
            for number in [0, *range(100)]:
                warn(str(number))
        warn("later")
    assert messages == list(map(str, range(20)))
    assert [str(each.message) for each in shown] == ["another thread's", "later"]


def test_the_history_of_a_blank_user_counts(shop):
    anonymous = ask(shop, "/recommend", {"history": [201, 202]})
    assert ask(shop, "/recommend", {"user": "", "history": [201, 202]}) == anonymous | {"user": ""}
    assert not anonymous["fallback"] and not ask(shop, "/recommend?user=&recent=201")["fallback"]


def test_fallback_is_true_exactly_when_a_user_with_no_known_history_gets_the_popular_items():
    random, users = np.random.default_rng(0), np.repeat(np.arange(400), 8)
    items = np.where(users < 100, 40, 0) + np.minimum(random.geometric(0.12, len(users)), 39)
    countries = pd.DataFrame({"user": range(400), "country": ["north"] * 100 + ["south"] * 299 + ["island"]})
    model = osdl.fit(pd.DataFrame({"user": users, "item": items}), users=countries)
    with in_thread(model) as address:
        popular = [row["item"] for row in ask(address, "/recommend?user=nobody")["items"]]
        for user, is_popular in (("0", False), ("399", True), ("nobody", True)):
            answer = ask(address, "/recommend", {"user": user, "history": ["never seen"]})
            assert answer["fallback"] == ([row["item"] for row in answer["items"]] == popular) == is_popular
            rows = ask(address, "/invocations?top_n=10&fallback=true", {"inputs": {"user": user, "item": "never seen"}})
            assert {row["fallback"] for row in rows["predictions"]} == {is_popular}
        assert not ask(address, "/recommend?user=399")["fallback"]

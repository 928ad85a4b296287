"""The record of shown lists, and the arms of an A/B test."""

import copy

import pytest
import requests
from servers import in_thread, samples_of
from serving.live import live_server
from stores import shown

from osdl.event_store.records import CHALLENGER, CONTROL
from osdl.serving.app import Service
from osdl.serving.arms import Arms
from osdl.serving.limits import Limits
from osdl.serving.served import ServedModel


def test_each_list_of_items_is_recorded_under_its_id_and_is_not_history(live, store):
    live.post("events", {"user": "u2", "session": "s", "item": 200, "event": "view"})
    before = live.items(user="u1")
    replies = [
        live.get(user="u1"),
        live.get("/related", item=200, session="s"),
        live.get("/similar", item=200, session="guest"),
        live.send("POST", "/rerank", json={"items": [200, 201]}).json(),
    ]
    live.get(user="\0")
    live.service.list_log.flush()
    recorded = shown(store)[1:]
    assert [(each.list_id, each.items) for each in recorded] == [
        (each["list_id"], [row["item"] for row in each["items"]]) for each in replies
    ]
    assert [(each.page, each.user, each.session, each.version, each.arm) for each in recorded] == [
        ("recommend", "u1", None, "1", None),
        ("related", "u2", "s", "1", None),
        ("similar", None, "guest", "1", None),
        ("rerank", None, None, "1", None),
    ]
    assert [samples_of(live.address)["osdl_lists_total", each] for each in ("recorded", "dropped")] == [5, 1]
    assert live.items(user="u1") == before


def test_the_hash_gives_the_share_and_is_the_same_in_every_release():
    def challenged(share):
        return {user for user in map(str, range(20_000)) if Arms({}, share).arm_of(user, None) == CHALLENGER}

    tenth = challenged(0.1)
    assert len(tenth) == pytest.approx(2000, abs=130) and tenth < challenged(0.2)
    assert sorted(map(int, tenth))[:4] == [5, 7, 21, 29]


def test_each_arm_answers_its_users_follows_the_store_and_is_named_by_the_version(shop_with_facts, store):
    only_reds = copy.copy(shop_with_facts).set_rules(where={"colour": "red"})
    with live_server(shop_with_facts, store, challenger=only_reds, share=0.5) as live:
        users = [f"new{each}" for each in range(8)]
        live.post("events", *({"user": each, "session": each, "item": 230, "event": "buy"} for each in users))
        replies = [live.get(user=each) for each in users]
        assert {(each["arm"], each["version"]) for each in replies} == {(CONTROL, "1"), (CHALLENGER, "1-challenger")}
        for user, reply in zip(users, replies, strict=True):
            are_red = all(int(row["item"]) % 3 == 2 for row in reply["items"])
            assert are_red == (reply["arm"] == CHALLENGER) and not reply["fallback"]
            by_session = requests.get(f"{live.address}/similar", {"item": 200, "session": user})
            assert by_session.headers["X-Model-Version"] == reply["version"]
        assert "arm" not in live.get(recent=200)
        assert live.get("/model")["challenger"]["share"] == 0.5
    assert {(each.arm, each.share) for each in shown(store)} == {(CONTROL, 0.5), (CHALLENGER, 0.5), (None, None)}


def test_a_challenger_needs_no_store(shop_with_facts):
    models = {arm: ServedModel(shop_with_facts, arm, "shop") for arm in (CONTROL, CHALLENGER)}
    with in_thread(Service(Arms(models, 0.5), Limits(), None)) as address:
        replies = [requests.get(f"{address}/recommend?user=u{each}").json() for each in range(8)]
    assert {each["version"] for each in replies} == {CONTROL, CHALLENGER} and "list_id" not in replies[0]

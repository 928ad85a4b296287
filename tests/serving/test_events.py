"""The routes that write to an event store, and what they change in the lists."""

import copy
import time

import jsonschema
import pytest
import requests
from openapi_spec_validator import validate
from servers import samples_of
from serving.live import live_server
from stores import logged, shown

from osdl.event_store.records import Event
from osdl.serving.limits import Limits
from osdl.serving.live.sessions import Sessions

GOOD = {"user": "u1", "item": 200, "event": "view"}


def views(*items, **owner):
    return [{"item": item, "event": "view", **owner} for item in items]


def test_an_event_changes_its_users_list_and_counts_once(live, store):
    first = live.items(user="u1")[0]
    hide = {"id": 1, "user": "u1", "item": first, "event": "hide", "time": "2024-07-01T02:00:00+02:00"}
    assert live.post("events", hide, hide) == {"accepted": 1, "duplicates": 1}
    assert live.post("events", hide | {"id": "1"}) == {"accepted": 0, "duplicates": 1}
    assert first not in live.items(user="u1")
    assert [(each.item, each.time) for each in logged(store)] == [(first, 1719792000)]
    samples = samples_of(live.address)
    assert [samples["osdl_events_total", each] for each in ("accepted", "duplicate")] == [1, 2]
    assert samples["osdl_lag_entries", "control", "0"] == 0
    store.append([Event("200", "u1", event="view")])
    assert (live.get("/model")["position"], live.get("/model")["refit_due"]) == (1, False)


def test_a_new_user_and_a_new_item_are_served_after_their_first_events(live):
    assert live.get(user="ann")["fallback"]
    live.post("events", *views(200, "novelty", user="ann"))
    assert not live.get(user="ann")["fallback"]
    assert live.items(user="u1", candidates="novelty") == ["novelty"]
    assert live.items("/similar", item="novelty") and live.get("/audience", item="novelty")["users"]


def test_a_batch_with_a_bad_event_is_refused_whole_with_its_position(live, store):
    faults = [
        ({"item": None}, "needs an item"),
        ({"user": None}, "needs a user or a session"),
        ({"user": "undefined"}, "needs a user or a session"),
        ({"user": True}, "text or a number"),
        ({"session": "a\0"}, "no NUL"),
        ({"item": "\ud800"}, "valid Unicode"),
        ({"id": "x" * 501}, "500 characters"),
        ({"event": "stare"}, "no weight for the event 'stare'"),
        ({"event": None}, "no kind"),
        ({"weight": "3"}, "weight must be a number"),
        ({"weight": 10**400}, "weight must be a number"),
        ({"time": "yesterday"}, "seconds since 1970"),
        ({"time": time.time() * 1000}, "not milliseconds"),
        ({"time": "2999-01-01"}, "in the future"),
        ({"context": {"device": ["phone"]}}, "one value each"),
    ]
    for change, phrase in faults:
        answer = live.send("POST", "/events", json={"events": [GOOD, GOOD | change, GOOD]})
        message = answer.json()["message"]
        assert answer.status_code == 400 and message.startswith("events[1] was refused") and phrase in message, message
    assert live.send("POST", "/events", json={"event": [GOOD]}).status_code == 400
    assert live.send("POST", "/events", json={"events": [GOOD] * 10_001}).status_code == 413
    assert logged(store) == []


def test_what_is_ignored_or_changed_gets_a_warning(live, store):
    ahead = time.time() + 3600
    reply = live.post("events", GOOD | {"colour": "red", "rating": 4, "context": {"device": "phone"}, "time": ahead})
    for phrase in ("ahead of the server's clock", "ignored: 'colour'", "without them: 'rating', 'context.device'"):
        assert any(phrase in each for each in reply["warnings"]), reply
    assert logged(store)[0].time < ahead - 3000


def test_a_model_of_ratings_takes_ratings_on_its_scale(model, store):
    with live_server(model, store) as live:
        first = live.items(user=1)[0]
        for rating, phrase in ((None, "needs a rating"), (5000, "far outside")):
            answer = live.send("POST", "/events", json={"events": [{"user": 1, "item": first, "rating": rating}]})
            assert answer.status_code == 400 and phrase in answer.json()["message"]
        live.post("events", {"user": 1, "item": first, "rating": 2}, {"session": "s", "item": first, "rating": 2})
        assert first not in live.items(user=1) + live.items(session="s", recent=20)


def test_a_session_is_served_by_its_events_and_hands_them_to_its_user(live):
    assert live.get(session="s")["fallback"]
    live.post("events", *views(230, 231, session="s"))
    reply = live.get(session="s")
    assert (reply["user"], reply["fallback"]) == (None, False)
    assert live.items(session="s") == live.items(recent=[230, 231])
    assert live.items(session="s", recent=250) == live.items(recent=[230, 231, 250])
    assert live.items(session="s", user="u1") == live.items(user="u1", recent=[230, 231])
    assert live.items("/related", session="s", item=205) == live.items("/related", recent=[230, 231], item=205)
    live.post("events", *views(232, session="s", user="ann"), *views(233, session="s"))
    assert live.follower.view.served.history_length(["ann"]) == 4
    assert live.items(session="s") == live.items(user="ann") and live.get(session="s")["user"] is None


def test_an_idle_session_is_no_longer_served(shop_with_facts, store):
    with live_server(shop_with_facts, store, Limits(session_timeout=0.01)) as live:
        live.post("events", *views(230, session="s"))
        time.sleep(0.02)
        assert live.get(session="s")["fallback"]


def test_sessions_end_by_the_logs_own_times_and_stay_within_their_capacity():
    sessions = Sessions(timeout=10, capacity=50)
    sessions.take(Event("a", session="s", received=0))
    assert len(sessions.take(Event("b", "ann", "s", received=11))) == 1
    for position in range(1000):
        sessions.take(Event("a", session=str(position // 2), received=12))
    assert len(sessions) <= 26 and sessions.get("499", 12) and not sessions.get("s", 12)


def test_features_change_at_once_under_the_stored_rules(shop_with_facts, store):
    with live_server(copy.copy(shop_with_facts).set_rules(where={"year": {"min": 1900}}), store) as live:
        first, similar = live.items(user="u1")[0], live.items("/similar", item=200)[0]
        reply = live.post("items", {"item": first, "year": 1800}, {"item": similar, "year": 1800})
        assert reply == {"accepted": 2}
        assert first not in live.items(user="u1") and similar not in live.items("/similar", item=200)
        assert len(live.items(user="u1", where="colour=red,white,rosé", n=60)) > 50
        live.post("items", {"item": "new", "year": 2024, "colour": "orange"})
        assert live.items(user="u1", where="colour=orange") == ["new"]
        assert "new to the model: 'town'" in live.post("users", {"user": "ann", "town": "York"})["warnings"][0]
        live.post("items", {"item": 200, "taste": [0.5] * 16})
        position = store.head().position
        for row, phrase in (({"item": 201, "taste": [1]}, "taste"), ({"year": 5}, "its id"), ({"item": 5}, "features")):
            message = live.send("POST", "/items", json={"items": [{"item": 200, "year": 1999}, row]}).json()["message"]
            assert message.startswith("items[1] was refused") and phrase in message
        assert store.head().position == position


@pytest.mark.parametrize("path", ["/users/a%2Fb%2F", "/users?user=a/b/"])
def test_an_erased_user_leaves_the_model_the_sessions_and_the_store(live, store, path):
    live.post("events", *views(230, session="s"), *views(231, session="s", user="a/b/"))
    assert live.get("/audience", item=231, candidates="a/b/")["users"] and not live.get(session="s")["fallback"]
    assert live.send("DELETE", path).json() == {"user": "a/b/", "erased_events": 2}
    live.service.list_log.flush()
    assert logged(store) == shown(store) == []
    assert live.get(user="a/b/")["fallback"] and live.get(session="s")["fallback"]
    assert not live.get("/audience", item=231, candidates="a/b/")["users"]
    live.send("DELETE", "/users/u1")
    assert live.get(user="u1")["fallback"]
    live.post("events", *views(230, user="u1"))
    assert live.follower.view.served.history_length(["u1"]) == 1


def test_writes_get_503_without_the_store_and_lists_go_on(live, store):
    store.database.path.rename(moved := store.database.path.with_name("moved"))
    for method, path, body in (("POST", "/events", {"events": [GOOD]}), ("DELETE", "/users/u1", None)):
        answer = live.send(method, path, json=body)
        assert (answer.status_code, answer.headers["Retry-After"]) == (503, "1")
    list_id = live.get(user="u1")["list_id"]
    live.service.list_log.flush()
    moved.rename(store.database.path)
    live.service.list_log.flush()
    assert [each.list_id for each in shown(store)] == [list_id]


def test_the_new_routes_need_the_token_and_are_as_openapi_describes_them(shop_with_facts, store):
    headers = {"Authorization": "Bearer key"}
    with live_server(shop_with_facts, store, token="key", challenger=shop_with_facts, share=0.5) as live:
        validate(document := requests.get(f"{live.address}/openapi.json", headers=headers).json())
        page = requests.get(f"{live.address}/docs", headers=headers).text
        for route in (each for each in live.service.routes if each.writes or each.path in ("/rerank", "/model")):
            path, sent = route.path.format(user=1), {"json" if route.method == "POST" else "params": route.example}
            assert live.send(route.method, path, **sent).status_code == 401
            answer = live.send(route.method, path, headers=headers, **sent)
            described = document["paths"][route.path][route.method.lower()]["responses"]["200"]["content"]
            jsonschema.validate(
                answer.json(), described["application/json"]["schema"] | {"additionalProperties": False}
            )
            assert f"{route.method} {route.path}" in page


def test_without_a_store_there_are_no_such_routes_fields_or_keys(shop):
    assert requests.post(f"{shop}/events", json={"events": [GOOD]}).status_code == 404
    assert requests.delete(f"{shop}/users/u1").status_code == 404
    assert requests.get(f"{shop}/recommend?session=s").status_code == 400
    assert list(requests.get(f"{shop}/recommend?user=u1").json()) == ["user", "items", "fallback", "version"]

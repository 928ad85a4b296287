"""Workers that follow one store give the same lists, however and whenever they have read it."""

import time
from dataclasses import replace

import numpy as np
import pytest
from serving.live import follower_of

import osdl
from osdl.event_store.pruning import prune
from osdl.event_store.records import Event

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
USERS = ["u1", "u2", "u3", "new0", "new1", "nobody"]


def write_some(store, random):
    """Events of users and of guests, some with new items, or else a change of features."""
    item = str(random.integers(195, 260))
    if random.random() < 0.3:
        values = {"year": int(random.integers(1950, 2020))} if random.random() < 0.7 else {"colour": "orange"}
        store.change_features("item", {item: values})
        return
    for _ in range(random.integers(1, 4)):
        user, session = random.choice([*USERS[:-1], None, None, None]), f"s{random.integers(8)}"
        store.append([Event(str(random.integers(195, 260)), user, session, random.choice(["view", "buy"]))])


def answers_of(follower):
    view = follower.view
    lists = view.served.lists(USERS, 20) + view.served.lists(USERS, 20, where={"year": {"min": 1990}})
    sessions = [view.sessions.get(f"s{each}", time.time()) for each in range(8)]
    return [[(row["item"], round(row["score"], 4)) for row in each.items] for each in lists], sessions


def having_learned(model, store, position):
    state = model.state_
    return osdl.OSDL.from_state(
        replace(state, schema=replace(state.schema, store_id=store.id, store_position=position))
    )


def test_a_worker_that_starts_late_agrees_with_one_that_has_followed_all_along(shop_with_facts, store):
    running, random = follower_of(shop_with_facts, store), np.random.default_rng(0)
    before = answers_of(running)
    for _ in range(30):
        write_some(store, random)
        running.catch_up()
    assert running.progress.skipped == 0
    assert before != answers_of(running) == answers_of(follower_of(shop_with_facts, store))

    for remove in (lambda: store.erase("u2"), lambda: prune(store, time.time(), store.head().position // 2)):
        remove()
        write_some(store, random)
        running.catch_up()
        assert running.is_outdated
        running.rebuild()
        write_some(store, random)
        running.catch_up()
        assert not running.is_outdated
        assert answers_of(running) == answers_of(follower_of(shop_with_facts, store))


def test_a_new_version_replays_only_what_it_has_not_learned_but_keeps_sessions_and_features(shop_with_facts, store):
    store.append([Event("200", "ann", event="view"), Event("201", None, "s", "view")])
    store.change_features("item", {"205": {"colour": "orange"}})
    later = having_learned(shop_with_facts, store, 3)
    store.append([Event("202", "ann", event="view"), Event("203", "bob", "s", "view")])
    served = follower_of(later, store).view.served
    assert [served.history_length([each]) for each in ("ann", "bob")] == [1, 2]
    assert served.lists(["u1"], 5, where={"colour": "orange"})[0].item_ids == ["205"]


def test_what_a_model_cannot_take_is_skipped_counted_and_logged_once(shop_with_facts, store, caplog):
    store.append([Event(str(item), "ann", event=kind) for item, kind in enumerate(["view", "stare", "buy", "stare"])])
    store.change_features("item", {"202": {"taste": [0.5] * 16}})
    store.change_features("item", {"200": {"year": 1800, "taste": [1]}, "201": {"year": 1800}})
    follower = follower_of(shop_with_facts, store)
    assert (follower.progress.position, follower.progress.skipped) == (6, 3)
    assert follower.view.served.history_length(["ann"]) == 2
    assert follower.view.served.lists(["u1"], 5, where={"year": 1800})[0].item_ids == ["201"]
    assert caplog.text.count("skips the event at position 2") == caplog.text.count("skips the event") == 1


def test_a_version_that_lacks_pruned_events_says_so(shop_with_facts, store, caplog):
    store.append([Event("200", "ann", event="view", time=5)])
    prune(store, before=10, until=1)
    follower_of(having_learned(shop_with_facts, store, 1), store)
    assert not caplog.text
    follower_of(shop_with_facts, store)
    assert "events up to 1 were pruned" in caplog.text

"""A small change of features is patched in, and comes near what fitting the signals again gives."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest

import osdl
from osdl.core.rows import Rows
from osdl.features.encoders import Encoder, sparse_matrix
from osdl.features.patching import patched_rows, with_columns_inserted, with_rows_inserted
from osdl.model.updates import features as updates
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.spare import with_zero_rows

pytestmark = pytest.mark.filterwarnings("error::osdl.FallbackWarning", "ignore::osdl.ReadWarning")
ITEMS, USERS, GENRES = 160, 200, 8


def items_table(ids):
    ids = np.array(ids)
    return pd.DataFrame(
        {
            "item": ids,
            "genre": [f"genre {x % GENRES}" for x in ids],
            "description": [f"a tale of theme{x % GENRES} and word{x % 37}" for x in ids],
            "tags": [f"tag{x % GENRES}|other{x % 5}" for x in ids],
            "price": 1.0 + ids % 23,
            "in_stock": ids % 7 > 0,
        }
    )


def users_table(ids):
    return pd.DataFrame({"user": ids, "club": [f"club {x % GENRES}" for x in ids], "age": np.array(ids) % 50})


@cache
def _fitted(kind):
    """Each user keeps to one genre, and likes it."""
    random, users = np.random.default_rng(0), np.arange(USERS).repeat(12)
    is_own = random.random(len(users)) < 0.85
    genres = np.where(is_own, users % GENRES, random.integers(GENRES, size=len(users)))
    log = pd.DataFrame({"user": users, "item": random.integers(ITEMS // GENRES, size=len(users)) * GENRES + genres})
    if kind == "ratings":
        log = log.assign(rating=np.where(genres == users % GENRES, 5, 2)).drop_duplicates(["user", "item"])
    else:
        log["time"] = 1.7e9 + 60 * random.permutation(len(log))
    given = {} if kind == "bare" else {"items": items_table(range(ITEMS)), "users": users_table(range(USERS))}
    return osdl.fit(log, **given)


def fitted(kind):
    return copy.copy(_fitted(kind))


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(updates, "SMALL_MODEL", 0)
    monkeypatch.setattr(updates, "AGING_SHARE", 0.1)


@pytest.fixture
def no_fitting(monkeypatch):
    """Call it, and any later fit of encoders or signals fails."""

    def refuse(*arguments):
        raise AssertionError("something was fitted")

    return lambda: [monkeypatch.setattr(each, "fit", refuse) for each in (Encoder, CandidateGenerator)]


def reloaded(model, folder):
    model.save(folder / "model.npz")
    return osdl.load(folder / "model.npz")


def listed(model, user, n=10, **options):
    return model.recommend(user, n, **options)["item"].tolist()


def changed(model):
    """With new items, of which one has new terms in three columns, a known item in another genre, and new users."""
    new = items_table(range(1000, 1000 + GENRES))
    new.loc[0, ["description", "tags", "genre"]] = ["a tale of theme0 and dragons", "tag0|fresh", "genre 0"]
    model.add_items(new[::-1]).add_items(items_table([3]).assign(item=2, genre="unheard of"))
    model.add_users(users_table(range(5000, 5000 + GENRES)))
    return model.add_users(pd.DataFrame({"user": [1], "club": ["new club"]}))


@pytest.mark.parametrize("kind", ["events", "ratings"])
def test_patching_comes_near_fitting_the_signals_again(kind, monkeypatch, no_fitting, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(updates, "SMALL_MODEL", 10**9)
        whole = changed(fitted(kind))
    model = reloaded(fitted(kind), tmp_path)
    no_fitting()
    patched = changed(model)
    ours, theirs = (each.state_.ranker.generator.signals for each in (patched, whole))
    for name in ("vectors", "holders"):
        left, right = (sparse_matrix(getattr(x["content"], name), 2000).toarray() for x in (ours, theirs))
        assert np.abs(left - right).sum() < 0.03 * np.abs(right).sum()
    for item in patched.state_.items.find(["2", "1000", "1005"]):
        left, right = (each["content_dictionary"].matrix[item] for each in (ours, theirs))
        assert np.linalg.norm(left - right) < 0.25 * np.linalg.norm(right)
    users = [*range(40), *range(5000, 5000 + GENRES)]
    assert np.mean([len({*listed(patched, user)} & {*listed(whole, user)}) for user in users]) > 8.5
    best = patched.recommend(range(USERS), 1, candidates=range(1000, 1000 + GENRES))
    for lists in (best, patched.recommend(range(5000, 5000 + GENRES), 5)):
        assert np.mean(lists["item"] % GENRES == lists["user"] % GENRES) > 0.8
    if kind == "ratings":
        pairs = [(user, item) for user in (0, 3, 5000) for item in (2, 1000, 1003)]
        np.testing.assert_allclose(patched.predict(pairs), whole.predict(pairs), atol=0.2)  # of ratings from 2 to 5
    pd.testing.assert_frame_equal(reloaded(patched, tmp_path).recommend(users), patched.recommend(users))


def test_filters_and_stored_rules_see_a_patch_at_once_and_the_earlier_model_does_not(no_fitting):
    model = fitted("events").set_rules(where={"in_stock": True})
    before, lists = copy.copy(model), model.recommend(range(20))
    best, second, third = listed(model, 0, 3)
    no_fitting()
    model.add_items(pd.DataFrame({"item": [best], "in_stock": ["no"]}))
    assert best not in listed(model, 0, ITEMS)
    model.add_items(pd.DataFrame({"item": [third, 900, second], "genre": "Unseen", "in_stock": True}))
    assert set(listed(model, 0, where={"genre": "unseen"})) == {second, third, 900}
    assert len(listed(model, 0, where={"genre": "unseen"}, at_most={"genre": 2})) == 2
    assert listed(model, 0, 3, boost={"where": {"genre": "Unseen"}, "by": 1e20})[2] == 900
    pd.testing.assert_frame_equal(before.recommend(range(20)), lists)


def streamed(model, kind, batch):
    """After events of new users and items, in batches of this size, and features of some of those between them."""
    pairs = [(7000 + x % 9, 2000 + x * 7 % 13 if x % 3 else x) for x in range(60)]
    events = pd.DataFrame(pairs, columns=["user", "item"])
    events = events.assign(rating=4) if kind == "ratings" else events.assign(time=1.71e9 + events.index)
    for part, items, users in ((events[:30], [2007, 3001], [7001, 8002]), (events[30:], [3000, 2001], [8001, 7002])):
        for first in range(0, len(part), batch):
            model.partial_fit(part[first : first + batch], retrain=False)
        model.add_items(items_table(items).assign(badge="new")).add_users(users_table(users))
    return model


@pytest.mark.parametrize("kind", ["events", "ratings", "bare"])
def test_a_live_model_takes_features_with_no_learning_however_its_events_were_batched(kind, no_fitting, tmp_path):
    first, second = fitted(kind), fitted(kind)
    learned = first.state_.store.learned.size
    no_fitting()
    first, second = streamed(first, kind, 1), streamed(second, kind, 30)
    assert first.state_.activity and first.state_.store.learned.size == learned and first.state_.store.backlog
    assert list(first.items_) == list(second.items_) and list(first.users_) == list(second.users_)
    users = [0, 1, 7001, 7002, 7005, 8001, 8002]
    for other in (second, reloaded(first, tmp_path)):
        pd.testing.assert_frame_equal(other.recommend(users), first.recommend(users), atol=1e-5)
        assert set(listed(other, 0, where={"badge": "new"})) == {2001, 2007, 3000, 3001}
    if kind != "bare":
        assert np.mean(np.array(listed(first, 8002, 5)) % GENRES == 8002 % GENRES) > 0.5
        assert listed(first, 1, 1, candidates=[3000, 3001]) == [3001]


def test_a_live_model_with_no_features_lists_by_those_that_come_and_a_refresh_renews_them(tmp_path):
    model = fitted("bare").partial_fit(pd.DataFrame({"user": [0], "item": [8], "time": [1.71e9]}), retrain=False)
    model.add_items(items_table([0])).add_items(items_table(range(1, ITEMS))).add_items(items_table(range(1000, 1008)))
    with pytest.raises(osdl.OsdlError, match="cannot change the kind"):
        model.add_items(items_table([0]), {"price": "category"})
    model.add_items(pd.DataFrame({"item": [0], "genre": [["genre 0", "classic"]]}))
    assert listed(model, 1, where={"genre": "classic"}, repeats=True) == [0]
    for each in (reloaded(model, tmp_path), model.refresh()):
        best = each.recommend(range(USERS), 1, candidates=range(1000, 1008))
        assert np.mean(best["item"] % GENRES == best["user"] % GENRES) > 0.8
    assert not model.state_.item_features.is_outgrown and "content_dictionary" in model.state_.ranker.generator.signals


def test_patched_rows_are_those_of_a_dense_matrix():
    random = np.random.default_rng(0)

    def rows_of(dense):
        return Rows.from_entries(*dense.nonzero(), dense[dense.nonzero()], len(dense))

    for _ in range(50):
        dense, indices = random.integers(3, size=(6, 4)), np.flatnonzero(random.random(6) < 0.4)
        new, before = random.integers(2, size=(len(indices), 4)), np.sort(random.integers(5, size=random.integers(4)))
        rows = patched_rows(rows_of(dense), indices, rows_of(new))
        dense[indices] = new
        rows = with_rows_inserted(with_columns_inserted(rows, before), before)
        expected = np.insert(np.insert(dense, before, 0, axis=1), before, 0, axis=0)
        np.testing.assert_array_equal(sparse_matrix(rows, expected.shape[1]).toarray(), expected)


def test_padding_shares_only_rows_that_are_zero():
    ones = np.ones((5, 2))
    padded = with_zero_rows(ones[:3], 4)
    assert padded.sum() == 6 and not np.shares_memory(padded, ones)
    assert np.shares_memory(further := with_zero_rows(padded, 900), padded) and further.sum() == 6
    assert with_zero_rows(padded[1:], 5).sum() == 4 and len(with_zero_rows(padded, 9000)) == 9000

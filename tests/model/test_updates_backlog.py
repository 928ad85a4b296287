"""Small updates wait in a backlog, and the model answers for them all the same."""

import copy
import io
import pickle
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from logs import ITEMS, KINDS, aisle_of, fitted, items_of, out_of_range, tables
from pandas.testing import assert_frame_equal

import osdl
from osdl.core.extended_ids import with_new_ids
from osdl.core.ids import Ids
from osdl.model.storage import read_state, state_to_bytes
from osdl.model.updates import policy

pytestmark = pytest.mark.filterwarnings("error", "ignore::osdl.BaselineWarning")
USERS = list(range(0, 300, 7))
RATING_KINDS = [kind for kind in KINDS if "events" not in kind]
every_kind = pytest.mark.parametrize("kind", KINDS)
rating_kinds = pytest.mark.parametrize("kind", RATING_KINDS)
REAL_LIMITS = {name: getattr(policy, name) for name in ("SMALL_MODEL", "REFRESHING_SHARE")}


@pytest.fixture(autouse=True)
def small_models_wait(monkeypatch):
    """For about 80 rows."""
    monkeypatch.setattr(policy, "SMALL_MODEL", 0)
    monkeypatch.setattr(policy, "REFRESHING_SHARE", 0.02)


def after(model, *updates):
    model = fitted(model) if isinstance(model, str) else copy.copy(model)
    for update in updates:
        model.partial_fit(update)
    return model


def news(kind):
    """Rows of known users and items, of a new user, and of two new items."""
    train, later = tables(kind)
    own = later[later["user"].isin(USERS) & later["item"].isin(train["item"])].drop_duplicates(["user", "item"])
    newcomer = train[train["user"] == 2].drop_duplicates("item").assign(user=1000)
    return own[:20], newcomer, own[20:23].assign(user=[0, 7, 1000], item=[1001, 1000, 1000])


def waiting(kind):
    model = after(kind, *news(kind))
    assert model.state_.store.backlog.rows.size == sum(map(len, news(kind)))
    return model


def lists(model):
    return model.recommend([user for user in [*USERS, 1000] if user in set(model.users_)], 2 * ITEMS)


def assert_same(model, other):
    assert_frame_equal(lists(model), lists(other), check_exact=True)


def reopened(model):
    return osdl.OSDL.from_state(read_state(state_to_bytes(model.state_)))


def opposite(frame):
    return frame.assign(rating=np.where(frame["rating"] > 3, 1.0, 5.0))


@every_kind
def test_lists_follow_the_backlog_at_once(kind):
    model, everything = waiting(kind), pd.concat([tables(kind)[0], *news(kind)])
    history = everything[everything["user"].isin([*USERS, 1000])]
    assert_frame_equal(lists(model), model.recommend([*USERS, 1000], 2 * ITEMS, history))
    assert (model.users_[-1], list(model.items_[-2:]), len(model.dictionary_)) == (
        1000,
        [1000, 1001],
        len(model.items_),
    )
    for user in (0, 14, 1000):
        had = set(everything["item"][everything["user"] == user])
        assert sorted(items_of(model, user, 2 * ITEMS, repeats=False)) == sorted(set(model.items_) - had)
    assert np.isfinite(lists(model)["score"]).all()
    soon, later = (set(items_of(each, 1000, 20)) for each in (model, copy.copy(model).refresh()))
    assert len(soon & later) >= 8


@every_kind
def test_every_other_answer_counts_the_backlog_too(kind):
    model, (train, later) = waiting(kind), tables(kind)
    for user, item in ((1000, 1001), (0, 8)):
        reasons = model.explain(user, item)
        assert {1000: 1000, 0: 1001}[user] in reasons["item"].tolist()
        if kind in RATING_KINDS:
            assert reasons["contribution"].sum() == pytest.approx(model.predict([(user, item)])[0])
            assert abs(reasons["contribution"].iloc[-1]) < 1e-3
    assert np.isfinite(model.similar_items(1000)["similarity"]).all()
    assert f"{len(model.users_)} users of {len(model.items_)} items" in model._repr_html_()
    assert model.state_.store.whole.size == copy.copy(model).refresh().state_.store.whole.size > len(train) * 0.7
    test = later[~later["user"].isin(USERS)]
    assert osdl.evaluate(model, test)["ndcg"] == pytest.approx(osdl.evaluate(fitted(kind), test)["ndcg"], abs=0.02)


@pytest.mark.parametrize("kind", RATING_KINDS)
def test_an_items_predicted_rating_follows_the_backlog_for_everyone(kind):
    known = tables(kind)[0]["item"].value_counts().index[-1]
    for item in (1000, known):
        sent = tables(kind)[1].head(5).assign(user=range(2000, 2005), item=item)
        pairs = pd.DataFrame({"user": USERS, "item": item})
        low, high = (after(kind, sent.assign(rating=rating)).predict_interval(pairs) for rating in (1, 5))
        assert (high - low)["prediction"].between(0.8, 2.1).all()


@every_kind
def test_a_refresh_gives_the_model_that_one_update_with_the_whole_backlog_gives(kind, monkeypatch):
    model = waiting(kind)
    before, kept = lists(model), copy.copy(model)
    monkeypatch.setattr(policy, "REFRESHING_SHARE", 0)
    assert_same(model.refresh(), after(kind, pd.concat(news(kind))))
    assert model.state_.store.backlog is None and model.state_ is model.refresh().state_
    assert not lists(model).equals(before)
    assert_frame_equal(lists(kept), before, check_exact=True)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "untimed events"])
def test_sending_rows_twice_or_one_at_a_time_equals_sending_them_once(kind):
    own, *others = news(kind)
    assert_same(after(kind, own[:1], own[:5], own, *others, own, tables(kind)[0].tail(9)), waiting(kind))


def test_events_with_no_time_add_up_and_follow_each_other():
    sent = pd.DataFrame({"user": 1000, "item": [3, 9, 3, 4]})
    for kind in ("untimed events", "timed events"):
        model = after(kind, *(sent[row : row + 1] for row in range(len(sent))))
        assert_frame_equal(model.recommend(1000), after(kind, sent).recommend(1000))
        assert not model.recommend(1000).equals(after(kind, sent[[True, True, False, True]]).recommend(1000))


@rating_kinds
def test_a_correction_leaves_nothing_of_a_waiting_rating(kind):
    own, *others = news(kind)
    slipped = after(kind, opposite(own).assign(rating=lambda frame: frame["rating"].replace(5, 6)), *others)
    assert slipped.scale_ == (1, 6)
    corrected = after(slipped, own)
    assert corrected.scale_ == (1, 5)
    assert_same(corrected, waiting(kind))
    assert_same(corrected.refresh(), waiting(kind).refresh())
    first = tables(kind)[0].head(5)
    assert after(kind, opposite(first), first).state_.predictor is fitted(kind).state_.predictor


@rating_kinds
def test_a_correction_leaves_nothing_of_a_rating_of_the_last_refresh(kind):
    own, *others = news(kind)
    slipped, right = (after(after(kind, sent).refresh(), others[0]) for sent in (opposite(own), own))
    corrected, right = after(reopened(slipped), pd.concat([own, others[1]])), after(right, others[1])
    assert corrected.state_.store.backlog.rows.size == sum(map(len, others))
    pairs = lists(right)
    np.testing.assert_array_equal(corrected.predict(pairs), right.predict(pairs))


def test_a_stream_moves_only_the_rated_items_of_a_ridge_dictionary_also_when_it_is_corrected():
    (train, later), own = tables("online"), news("online")[0]
    model = osdl.OSDL(osdl.Tree(3), centering="bias", ridge=0.8, passes=4, id_type="original").fit(train)

    def moved(updated):
        return set(model.items_[(updated.dictionary_[: len(model.items_)] != model.dictionary_).any(axis=1)])

    streamed = after(model, own).refresh()
    assert moved(streamed) == set(own["item"])
    assert_same(after(reopened(after(model, opposite(own)).refresh()), own), streamed)
    assert moved(after(model, later[:60], later[60:90])) <= set(later[:90]["item"])
    assert moved(after(model, later[:90])) - set(later[:90]["item"])  # one large update is no stream


@every_kind
def test_a_file_or_a_pickle_between_any_two_updates_changes_nothing(kind):
    kept = stored = fitted(kind)
    later, waited = tables(kind)[1].query("user not in @USERS"), []
    for update in (*news(kind), later[:90], later[90:93].assign(item=2000)):
        kept, stored = after(kept, update), reopened(after(stored, update))
        waited.append(stored.state_.store.backlog is not None)
        assert_same(stored, kept)
    assert waited == [True, True, True, False, True]
    assert_same(pickle.loads(pickle.dumps(kept)), kept)


@pytest.mark.parametrize("kind", ["timed ratings", "weighted events"])
def test_a_file_with_a_damaged_backlog_is_refused(kind):
    with np.load(io.BytesIO(state_to_bytes(waiting(kind).state_))) as archive:
        arrays = dict(archive)
    names = [name for name in arrays if name.startswith("backlog.")]
    assert len(names) == (7 if kind == "weighted events" else 5)
    for name in names:
        rest, array = {key: each for key, each in arrays.items() if key != name}, arrays[name]
        for damage in [{}, {name: array[:-1]}, *([{name: out_of_range(array)}] if array.dtype.kind == "i" else [])]:
            np.savez(stream := io.BytesIO(), **rest, **damage)
            with pytest.raises(osdl.OsdlError, match="damaged"):
                read_state(stream.getvalue())


@every_kind
def test_nothing_is_learned_from_the_backlog_of_a_forgotten_user(kind):
    own, newcomer, new_items = news(kind)
    leavers = [pd.concat([newcomer.assign(user=user), new_items[:1].assign(user=user, item=999)]) for user in (1, 998)]
    model = after(kind, leavers[0], own, leavers[1], newcomer, new_items).forget([1, 998])
    without = waiting(kind).forget(1)
    assert_same(reopened(model), without)
    assert state_to_bytes(model.state_) == state_to_bytes(without.state_)
    assert_same(model.refresh(), without.refresh())


def test_forgetting_does_not_put_off_learning_the_signals_afresh():
    model = fitted("timed events").forget(list(range(150)))
    state = after(model, tables("timed events")[1][:90]).state_
    assert state.ranker.generator.fitted_size == state.store.whole.size


def test_an_item_that_many_take_up_does_not_wait():
    train, later = tables("timed events")
    fans = later[:10].assign(user=range(2, 62, 6), item=1000)
    assert after("timed events", fans[:9], fans[:9].assign(time=train["time"].max())).state_.store.backlog
    assert after("timed events", fans.assign(item=train["item"].mode()[0])).state_.store.backlog
    model = after("timed events", fans[:9], fans[9:])
    assert not model.state_.store.backlog and 1000 in items_of(model, 62, 30)


def test_a_stream_in_time_makes_the_rankers_choices_again_and_one_large_update_does_not():
    train, later = tables("timed events")
    streamed = after("timed events", later[:90])
    assert streamed.state_.ranker.tuned_size == len(train)
    assert after(streamed, later[90:180]).state_.ranker.tuned_size == len(train) + 180
    assert after("timed events", later[:180]).state_.ranker.tuned_size == len(train)


def test_a_rising_items_row_follows_its_neighbours_from_one_refresh_to_the_next():
    train, later = tables("timed events")
    first = after("timed events", later[:1].assign(user=1, item=1000)).refresh()
    visits = later[:16].assign(user=np.repeat(range(2000, 2008), 2), item=[10, 1000] * 8)

    def cosine(state):
        assert state.ranker.generator.fitted_size == len(train)
        old, new = state.ranker.generator.signals["sequence_dictionary"].matrix[state.items.find(["10", "1000"])]
        return old @ new / np.linalg.norm(old) / np.linalg.norm(new)

    assert cosine(first.state_) < 0.5 < cosine(after(first, visits).refresh().state_)


def test_held_out_pairs_stay_off_lists_when_the_backlog_brings_their_ids():
    train, later = tables("untimed events")
    strangers = pd.DataFrame({"user": [1, 9000], "item": [5000, 6]})
    model = osdl.fit(train[:1500], pd.concat([later, strangers]).merge(train[:1500], "left_anti"))
    model.partial_fit(pd.DataFrame({"user": [8000, 9000, 2], "item": [4000, 12, 5000]}))
    for each in (model, reopened(model), copy.copy(model).forget(8000)):
        assert each.state_.store.backlog
        assert {4000, 5000} & set(items_of(each, 1, ITEMS)) <= {4000}
        assert {6, 12, 5000} & set(items_of(each, 9000, 2 * ITEMS)) == {5000}


@pytest.mark.parametrize("kind", ["ratings", "timed events"])
def test_facts_and_rules_cover_the_ids_of_the_backlog(kind):
    items, users = (
        pd.DataFrame({role: range(200), "aisle": list("abcdef") * 33 + ["a", "b"]}) for role in ("item", "user")
    )
    model = after(fitted(kind).add_items(items).add_users(users), *news(kind))
    for each in (model, reopened(model), copy.copy(model).forget(3)):
        assert each.state_.store.backlog
        assert set(aisle_of(np.array(items_of(each, 14, 2 * ITEMS, where={"aisle": "a"})))) == {0}
        assert 1000 in items_of(each, 14, 2 * ITEMS, where={"aisle": {"not": "a"}}, at_most={"aisle": 1})
    assert_same(reopened(model), model)
    model.add_items(pd.DataFrame({"item": [1000], "aisle": "a"}))
    assert 1000 in items_of(model, 14, 2 * ITEMS, where={"aisle": "a"})


@pytest.mark.parametrize("id_type", ["str", "int64", "int8", "float64"])
@pytest.mark.parametrize("later", [["12", "9"], ["4.0", "8.0", "8"], ["300"], ["new", "007"], [str(2**63)]], ids=str)
def test_extended_ids_answer_as_ids_that_were_copied(later, id_type):
    first, asked = Ids(["3", "4", "5"]), ["3", "4.0", "6.0", "7", "8", "nobody", *later]
    copied, extended = first.extended(["6"]).extended(later), with_new_ids(with_new_ids(first, ["6"]), later)
    assert (len(extended), extended.are_whole_numbers) == (len(copied), copied.are_whole_numbers)
    assert extended.find(asked).tolist() == copied.find(asked).tolist()
    assert extended.advice_on(["7", "03"]) == copied.advice_on(["7", "03"])
    for places in (np.arange(len(copied))[::-1], np.array([1])):
        pd.testing.assert_series_equal(*(pd.Series(ids.column(places, id_type)) for ids in (extended, copied)))
    assert extended.texts.tolist() == copied.texts.tolist() and len(first) == 3


@cache
def large_model(users):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"user": np.repeat(np.arange(users), 4), "rating": random.integers(1, 6, 4 * users)})
    table["item"] = (table["user"] + np.tile([0, 1, 3, 7], users)) % (users // 10)
    return osdl.OSDL(osdl.Tree(2), centering="bias", ridge=1, correction="none", id_type="integer").fit(table)


def test_an_update_and_a_prediction_take_no_more_memory_on_ten_times_the_ratings(monkeypatch):
    """Going over all ratings, users or rows of the dictionary would show."""
    for name, limit in REAL_LIMITS.items():
        monkeypatch.setattr(policy, name, limit)

    def peak(model):
        for number in range(3):
            tracemalloc.start()
            sent = pd.DataFrame({"user": [5, 10**6 + number], "item": [10**6 + number, 6], "rating": 4})
            model.partial_fit(sent).predict(sent)
            most = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return most

    small, large = (peak(copy.copy(large_model(users))) for users in (7000, 70_000))
    assert large < small + 16 * 7000  # two numbers for each item

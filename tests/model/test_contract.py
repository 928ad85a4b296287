"""What every kind of model must do, whether it learned from ratings or from events."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from logs import AISLES, ITEMS, KINDS, aisle_of, fit, fitted, items_of, out_of_range, tables
from pandas.testing import assert_frame_equal

import osdl
from osdl.model.storage import read_state, state_to_bytes
from osdl.tracking.pyfunc import _load_pyfunc

pytestmark = pytest.mark.filterwarnings("error", "ignore::osdl.BaselineWarning")
USERS = list(range(0, 300, 7))
RATING_KINDS = [kind for kind in KINDS if "events" not in kind]
EVENT_KINDS = [kind for kind in KINDS if "events" in kind]
RANKING_KINDS = [kind for kind in KINDS if kind != "online"]


def of_kinds(kinds):
    return pytest.mark.parametrize("kind", kinds)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def model(kind):
    return fitted(kind)


@pytest.fixture
def train(kind):
    return tables(kind)[0]


@pytest.fixture
def later(kind):
    return tables(kind)[1]


def lists(model, n=20, **options):
    return model.recommend(USERS, n, **options)


def assert_same_lists(model, other):
    assert_frame_equal(lists(model), lists(other), check_exact=True)


def reopened(model):
    return osdl.OSDL.from_state(read_state(state_to_bytes(model.state_)))


def arrays_of(model):
    with np.load(io.BytesIO(state_to_bytes(model.state_)), allow_pickle=False) as archive:
        return dict(archive)


def hit_share(model, test):
    listed = model.recommend(test["user"][test["user"].isin(model.users_)], 10)
    return len(listed.merge(test[["user", "item"]].drop_duplicates())) / len(listed)


@of_kinds(RANKING_KINDS)
def test_lists_follow_each_users_taste(model):
    listed = lists(model, 5)
    assert np.mean(aisle_of(listed["item"]) == aisle_of(listed["user"])) > 0.75


def test_a_list_is_whole_and_repeats_only_if_the_log_does(kind, model, train):
    listed = lists(model)
    assert listed["rank"].tolist() == [*range(1, 21)] * len(USERS)
    assert np.isfinite(listed["score"]).all()
    assert not listed.duplicated(["user", "item"]).any()
    assert model.repeats_ == bool(len(listed.merge(train, on=["user", "item"]))) == bool(KINDS[kind][0])
    assert lists(model, ITEMS, repeats=False).merge(train, on=["user", "item"]).empty
    assert len(lists(model, ITEMS, repeats=True).merge(train, on=["user", "item"]))


def test_every_list_is_a_part_of_one_order(model):
    whole = lists(model, 10 * ITEMS)

    def assert_part(listed, kept):
        expected = whole[kept].groupby("user").head(12)
        np.testing.assert_array_equal(listed[["user", "item"]], expected[["user", "item"]])
        np.testing.assert_allclose(listed["score"], expected["score"], rtol=1e-4)

    some, own = whole["item"] % 17 == 3, (whole["item"] + whole["user"]) % 11 == 0
    assert_part(lists(model, 12), whole["rank"] > 0)
    assert_part(lists(model, 12, candidates=whole["item"][some]), some)
    assert_part(lists(model, 12, exclude=whole["item"][~some]), some)
    assert_part(lists(model, 12, candidates=whole[own]), own)
    assert_part(lists(model, 12, exclude=whole[own]), ~own)
    assert_part(lists(model, 12, candidates=whole[own], exclude=whole["item"][some]), own & ~some)
    assert_part(pd.concat(model.recommend(user, 12) for user in USERS), whole["rank"] > 0)
    assert lists(model, candidates=[]).empty


@of_kinds(EVENT_KINDS)
def test_scores_of_events_fall_with_rank(model):
    whole = lists(model, ITEMS)
    assert (whole.groupby("user")["score"].diff().dropna() <= 0).all()
    assert whole["score"].between(0, 1).all()


@of_kinds(RATING_KINDS)
def test_scores_of_ratings_are_the_predictions(model):
    whole = lists(model, ITEMS)
    np.testing.assert_allclose(whole["score"], model.predict(whole), atol=1e-4)


def test_a_stranger_with_a_users_history_gets_that_users_list(model, train):
    history = train[train["user"].isin(USERS)].assign(user=lambda frame: frame["user"] + 1000)
    strangers = model.recommend([user + 1000 for user in USERS], 20, history=history.sample(frac=1, random_state=0))
    assert_frame_equal(strangers.assign(user=strangers["user"] - 1000), lists(model))


def test_a_history_replaces_what_is_held_of_its_users_only(model, train):
    history = train[train["user"] == 1].assign(user=0)
    assert items_of(model, 0, history=history) == items_of(model, 1) != items_of(model, 0)
    assert items_of(model, [0, 2], history=history)[10:] == items_of(model, 2)
    assert_frame_equal(lists(model, history=train.head(0)), lists(model))


def test_users_of_whom_nothing_is_known_get_one_list_and_a_warning(model, train):
    notes = [pytest.warns(osdl.FallbackWarning, match=each) for each in ("2 of 2 users", "1 of the 1 items in history")]
    with notes[0], notes[1]:
        listed = items_of(model, [1000, 1001], history=train.head(1).assign(user=1000, item=9999))
    assert len(listed) == 20
    assert listed[:10] == listed[10:]


def test_an_explanation_is_of_the_users_own_items(model, train):
    best = model.recommend(3, 1).iloc[0]
    reasons = model.explain(3, best["item"])
    own = reasons[~reasons["item"].astype(str).str.startswith("(")]
    assert sorted(own["item"]) == sorted(set(train["item"][train["user"] == 3]))
    if model.feedback_ == "ratings":
        assert reasons["contribution"].sum() == pytest.approx(best["score"], abs=1e-4)
    if model.state_.ranker:
        assert reasons["relevance"].clip(lower=0).sum() == pytest.approx(1, abs=1e-4)
        assert aisle_of(own.loc[own["relevance"].idxmax(), "item"]) == aisle_of(best["item"])
    history = train[train["user"] == 3].assign(user=1000)
    assert_frame_equal(model.explain(1000, best["item"], history), reasons)


def test_similar_items_are_of_the_same_aisle(model):
    for item in range(AISLES):
        similar = model.similar_items(item, 5)
        assert item not in similar["item"].tolist()
        assert similar["similarity"].is_monotonic_decreasing
        assert similar["similarity"].between(0, 1).all()
        assert (aisle_of(similar["item"]) == item).sum() >= 4


def test_an_update_brings_in_new_users_and_items(model, train):
    newcomer = train[train["user"] == 2].assign(user=1000)
    fans = train[aisle_of(train["user"]) == 2].drop_duplicates("user", keep="last").head(30).assign(item=1000)
    model.partial_fit(pd.concat([newcomer, fans]))
    assert 1000 in model.users_
    assert 1000 in items_of(model, 1000, ITEMS + 1)
    assert not set(items_of(model, 1000, ITEMS, repeats=False)) & set(newcomer["item"])
    assert (aisle_of(model.similar_items(1000, 5)["item"]) == 2).all()


def test_an_update_that_fails_changes_nothing(kind, model, later):
    with pytest.raises(osdl.OsdlError, match="has no item"):
        model.partial_fit(later.assign(item=later["item"].where(later.index != later.index[-1])))
    assert_same_lists(model, fitted(kind))


def test_nothing_of_a_forgotten_user_is_left_in_the_file(kind, train, later):
    own = pd.concat([train, later]).query("user == 5").assign(user="Zoë-the-leaver")
    marks = []
    if "time" in own and kind != "ordered events":  # the model's latest moment is one of theirs
        own["time"] = train["time"].max() + pd.to_timedelta(np.arange(len(own)) * 7 + 3, unit="s")
        marks = (own["time"] - pd.Timestamp(0)).dt.total_seconds().tolist()
    model = fitted(kind).partial_fit(own[:3]).partial_fit(own[3:])

    def traces(model):
        arrays = arrays_of(model)
        words = [each.encode() for each in ("the-leaver", *map(str, map(int, marks)))]
        found = {name for name, array in arrays.items() if any(word in array.tobytes() for word in words)}
        return found | {name for name, array in arrays.items() if np.isin(array, marks).any()}

    assert {"users", *["ratings.times"] * bool(marks)} <= {name.replace("/", ".") for name in traces(model)}
    model.forget("Zoë-the-leaver")
    assert not traces(model)
    assert model.state_.store.whole.size == fitted(kind).state_.store.whole.size
    with pytest.warns(osdl.FallbackWarning):
        assert items_of(model, "Zoë-the-leaver") == items_of(model, "nobody")


def test_forgetting_leaves_the_others_lists_and_the_model_goes_on_learning(kind, model, train, later):
    assert_same_lists(model.forget([1, 2, 299]), fitted(kind))
    model.forget(model.users_).partial_fit(later)
    assert set(reopened(model).recommend()["user"]) == set(later["user"])


def test_a_file_and_a_pickle_give_the_same_answers(model, tmp_path):
    model.save(tmp_path / "model.npz")
    assert all(array.dtype != object for array in arrays_of(model).values())
    for copy in (osdl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_same_lists(copy, model)
        assert_frame_equal(copy.similar_items(0), model.similar_items(0))
        assert_frame_equal(copy.explain(0, 6), model.explain(0, 6))
        assert (repr(copy), copy._repr_html_()) == (repr(model), model._repr_html_())


def test_the_pyfunc_gives_the_models_own_lists(model, train, tmp_path):
    model.save(tmp_path / "model.npz")
    pyfunc, history = _load_pyfunc(str(tmp_path)), train[train["user"] == 3].assign(user=1000)
    assert_frame_equal(pyfunc.predict(pd.DataFrame({"user": USERS}), {"top_n": 20}), lists(model))
    asked = pd.concat([history, pd.DataFrame({"user": [4]})], ignore_index=True)
    listed = pyfunc.predict(asked, {"top_n": 5, "exclude": ["9"], "repeats": not model.repeats_})
    assert_frame_equal(listed, model.recommend([1000, 4], 5, history, exclude=[9], repeats=not model.repeats_))


DAMAGE = {
    "missing": lambda array: None,
    "shorter": lambda array: array[: len(array) // 2] if array.ndim and len(array) > 1 else array,
    "out of range": lambda array: out_of_range(array) if array.dtype.kind == "i" else array,
}


@pytest.mark.parametrize("damage", DAMAGE)
@of_kinds(["ranking", "timed ratings", "untimed events", "weighted events"])
def test_a_file_with_a_damaged_array_is_refused(model, damage):
    arrays, accepted = arrays_of(model), []
    harmless = {"out of range": ("reranker.band_users",)}  # any counts will do
    for name, array in arrays.items():
        damaged = DAMAGE[damage](array)
        is_of_lists = name.startswith(("ranker", "ratings", "items", "users", "header"))
        if is_of_lists and not (np.array_equal(damaged, array) or name.endswith(harmless.get(damage, ()))):
            stream = io.BytesIO()
            np.savez(stream, **{key: each for key, each in (arrays | {name: damaged}).items() if each is not None})
            try:
                read_state(stream.getvalue())
                accepted.append(name)
            except osdl.OsdlError as error:
                assert "damaged" in str(error)
    assert not accepted


@of_kinds(["online", "ratings", "timed ratings", "untimed events", "weighted events"])
def test_threads_batches_and_the_order_of_rows_change_nothing(kind, model, train, monkeypatch):
    monkeypatch.setenv("OSDL_NUM_THREADS", "1")
    expected = model.recommend()
    monkeypatch.setenv("OSDL_NUM_THREADS", "3")
    batches = fit(kind, train.sample(frac=1, random_state=0)).recommend_in_batches()
    assert_frame_equal(pd.concat(batches, ignore_index=True), expected, check_exact=True)


@pytest.mark.parametrize("size", [1, 40])
@of_kinds([kind for kind in KINDS if kind != "untimed events"])
def test_sending_rows_twice_equals_sending_them_once(kind, train, later, size):
    sent = later.sample(size, random_state=size)
    once = fitted(kind).partial_fit(sent)
    assert not lists(once).equals(lists(fitted(kind)))
    assert_same_lists(fitted(kind).partial_fit(sent).partial_fit(sent).partial_fit(train.tail(size)), once)
    assert_same_lists(fitted(kind).partial_fit(pd.concat([train.tail(size), sent])), once)


@pytest.mark.parametrize("size", [1, 500])
@of_kinds(RATING_KINDS)
def test_a_correction_leaves_nothing_of_the_old_rating(kind, later, size):
    right = later.sample(size, random_state=size)
    wrong = right.assign(rating=np.where(right["rating"] > 3, 1.0, 5.0))
    assert not lists(fitted(kind).partial_fit(wrong)).equals(lists(fitted(kind).partial_fit(right)))
    assert_same_lists(fitted(kind).partial_fit(wrong).partial_fit(right), fitted(kind).partial_fit(right))


def test_saving_and_loading_between_updates_changes_nothing(kind, later):
    kept, stored = fitted(kind), fitted(kind)
    for update in (later[:1], later[1:40], later[40:-5], later[-5:]):
        kept, stored = kept.partial_fit(update), reopened(stored).partial_fit(update)
        assert_same_lists(stored, kept)


@of_kinds(["ratings", "timed ratings", "untimed events", "ordered events", "repeated events"])
def test_a_model_that_started_small_ends_with_lists_as_good_as_a_fresh_fits(kind, model, train, later):
    grown = fit(kind, train[:30])
    for first, last in ((30, 200), (200, 3000), (3000, len(train))):
        grown = reopened(grown).partial_fit(train[first:last])
    assert grown.repeats_ == model.repeats_
    assert hit_share(grown, later) > 0.9 * hit_share(model, later)

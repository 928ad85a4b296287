import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from films import GENRES, error, films

import osdl
from osdl.ratings.dictionary import Dictionary, TrainingSet

pytestmark = [
    pytest.mark.filterwarnings("ignore::osdl.ReadWarning"),
    pytest.mark.filterwarnings("error::osdl.FallbackWarning"),
]
ITEMS, USERS, TRAIN, TEST, OF_NEW_ITEMS, OF_NEW_USERS = films()
# The ratings have a spread of 0.8, of which 0.3 is noise. Without the genres or the clubs, 0.7 is the best possible.
GOOD = 0.42


@cache
def _fitted(with_features):
    return osdl.fit(TRAIN, **({"items": ITEMS, "users": USERS} if with_features else {}))


def fitted(with_features=True):
    return copy.copy(_fitted(with_features))


def reloaded(model, folder):
    model.save(folder / "model.npz")
    return osdl.load(folder / "model.npz")


@pytest.mark.parametrize("make", [fitted, lambda: fitted(False).add_items(ITEMS).add_users(USERS)])
def test_items_and_users_with_only_features_are_predicted_from_them(make, tmp_path):
    model = make()
    loaded = reloaded(model, tmp_path)
    for part in (OF_NEW_ITEMS, OF_NEW_USERS):
        assert error(model, part) < GOOD
        assert not model.fallbacks(part).any()
        np.testing.assert_array_equal(loaded.predict(part), model.predict(part))
    assert loaded.facts_[["of", "column", "kind", "filled"]].to_numpy().tolist() == [
        ["item", "title", "text", 160],
        ["item", "genres", "tags", 160],
        ["item", "year", "number", 160],
        ["user", "club", "category", 200],
    ]


def test_features_help_where_ratings_are_few_and_noise_costs_next_to_nothing():
    random, train = np.random.default_rng(1), TRAIN.sample(1200, random_state=0)
    test = TEST[TEST["user"].isin(train["user"]) & TEST["item"].isin(train["item"])]

    def noise(role, count):
        return pd.DataFrame(
            {role: range(count), **{x: random.integers(40, size=count).astype(str) + "x" for x in "abc"}}
        )

    plain, helped, misled = (
        error(osdl.fit(train, ranking=False, **features), test)
        for features in (
            {},
            {"items": ITEMS, "users": USERS},
            {"items": noise("item", 160), "users": noise("user", 200)},
        )
    )
    assert helped < 0.8 * plain
    assert misled < 1.01 * plain


def test_a_new_item_is_explained_and_has_neighbours_of_its_genre():
    model = fitted()
    for user in (3, 190):
        parts = model.explain(user, 150).set_index("item")["contribution"]
        assert parts.sum() == pytest.approx(model.predict([(user, 150)])[0])
        assert abs(parts["(remainder)"]) < 1e-3
    assert set(ITEMS["genres"][model.similar_items(150, 5)["item"]]) == {ITEMS["genres"][150]}


def test_adding_features_changes_no_prediction_of_a_rated_item_and_can_be_repeated():
    before, model = fitted(False).predict(TEST), fitted(False).add_items(ITEMS).add_users(USERS)
    np.testing.assert_array_equal(model.predict(TEST), before)
    once = model.predict(OF_NEW_ITEMS)
    np.testing.assert_allclose(model.add_items(ITEMS).predict(OF_NEW_ITEMS), once, atol=1e-5)


def test_changed_features_take_effect_at_once():
    model, pair = fitted(), [(190, 150)]
    liked = int(USERS["club"][190][-1])
    model.add_items(pd.DataFrame({"item": [150], "genres": [GENRES[liked]]}))
    high = model.predict(pair)[0]
    model.add_users(pd.DataFrame({"user": [190], "club": [f"club {(liked + 1) % 4}"]}))
    assert high - model.predict(pair)[0] > 1


def test_a_new_column_of_profiles_keeps_what_was_learned_from_the_others():
    model = fitted()
    before = model.predict(TEST)
    model.add_users(pd.DataFrame({"user": range(200), "age": np.arange(200) % 60}))
    np.testing.assert_allclose(model.predict(TEST), before, atol=1e-3)
    assert error(model, OF_NEW_USERS) < GOOD


@pytest.mark.parametrize("size", [5, 600])
def test_features_stay_with_their_ids_through_updates_and_files(size, tmp_path):
    strangers = pd.DataFrame({"user": [900, 901], "item": [800, 3], "rating": 3.0})
    model = reloaded(fitted().partial_fit(pd.concat([strangers, TEST.head(size)])), tmp_path)
    model.partial_fit(TEST.head(1).assign(rating=2.0)).add_items(ITEMS.tail(1).assign(item=801))
    state = reloaded(model, tmp_path).state_
    assert [state.item_features.columns["genres"].cell(x) for x in state.items.find(["7", "800", "801"])] == [
        ITEMS["genres"][7],
        "",
        ITEMS["genres"][159],
    ]
    assert max(error(model, OF_NEW_ITEMS), error(model, OF_NEW_USERS)) < GOOD


def test_forgetting_a_user_leaves_no_word_of_their_profile_and_moves_nobody_elses(tmp_path):
    profiles = USERS.assign(
        bio=["I live in Timbuktu", *["I live in town"] * 199], mail=[f"u{x}@x.org" for x in range(200)]
    )
    model = fitted(False).add_users(profiles)
    others = OF_NEW_USERS[OF_NEW_USERS["user"] != 185]
    before = model.predict(others)
    model = reloaded(model.forget([0, 185]), tmp_path)
    content = (tmp_path / "model.npz").read_bytes().lower()
    assert b"u1@x.org" in content
    assert not any(word in content for word in (b"timbuktu", b"u0@x.org", b"u185@x.org"))
    np.testing.assert_allclose(model.predict(others), before, atol=1e-5)
    assert model.fallbacks([(185, 1)]).all()
    model = reloaded(model.forget(model.users_), tmp_path)
    assert not len(model.users_) and model.facts_["filled"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("settings", [{}, {"centering": "item"}, {"centering": "bias", "ridge": 0.5}])
def test_the_online_trainers_predict_a_new_item_from_the_baseline_of_its_features(settings, tmp_path):
    def make():
        return osdl.OSDL(osdl.Toroid(3, 1), passes=3, **settings)

    for model in (make().fit(TRAIN, items=ITEMS), make().fit(TRAIN).add_items(ITEMS)):
        assert error(reloaded(model, tmp_path), OF_NEW_ITEMS) < 0.93 * OF_NEW_ITEMS["rating"].std()
        before = error(model, TEST)
        assert error(model.partial_fit(OF_NEW_ITEMS.head(5)), TEST) < 1.1 * before


def test_a_training_with_features_that_is_cut_in_two_gives_the_same_dictionary():
    state = fitted().state_
    data, settings = TrainingSet(state.store.whole, state.predictor.baseline), state.predictor.dictionary.settings
    initial = Dictionary.initial(settings, 160)
    np.testing.assert_array_equal(data.train(data.train(initial, 0, 360), 360).matrix, data.train(initial).matrix)


def test_a_model_of_events_takes_features_and_keeps_held_out_items_off_its_lists(tmp_path):
    held_out = pd.concat([TEST, OF_NEW_ITEMS])[["user", "item"]]
    model = osdl.fit(TRAIN[["user", "item"]], held_out, users=USERS).add_items(ITEMS[::-1])
    listed = reloaded(model, tmp_path).recommend(3, 160)["item"]
    had = pd.concat([TRAIN, held_out]).query("user == 3")["item"]
    assert set(listed) == set(range(160)) - set(had)


def test_unmatched_ids_get_a_note():
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        osdl.OSDL(osdl.Toroid(2, 1)).fit(TRAIN, items=ITEMS.assign(item=ITEMS["item"].map("{:03}".format)))
    (note,) = (str(each.message) for each in notes if each.category is osdl.ReadWarning)
    assert "130 of the 160 items with features have no ratings" in note
    assert "100 of the 130 items with ratings have no features" in note
    assert "leading zeros" in note


def test_a_file_whose_features_point_astray_is_refused(tmp_path):
    fitted().save(tmp_path / "model.npz")
    arrays = dict(np.load(tmp_path / "model.npz"))
    arrays["item_facts.vectors.items"][0] = 10**6
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(osdl.OsdlError, match="damaged"):
        osdl.load(tmp_path / "bad.npz")

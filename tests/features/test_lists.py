"""Features in the ranker, on a log in which each user keeps to one genre."""

import numpy as np
import pandas as pd
import pytest

import osdl

GENRES, USERS, ITEMS, NEW = 6, 300, 120, 18
pytestmark = pytest.mark.filterwarnings("error::osdl.FallbackWarning")


def genre_log():
    random = np.random.default_rng(0)
    user = np.repeat(np.arange(USERS), 8)
    item = GENRES * random.integers(ITEMS // GENRES, size=len(user)) + user % GENRES
    return pd.DataFrame({"user": user, "item": item}).drop_duplicates()


def described(role, ids):
    noise = np.random.default_rng(len(ids)).integers(GENRES, size=len(ids))
    return pd.DataFrame({role: ids, "genre": [f"genre {each % GENRES}" for each in ids], "noise": noise.astype(str)})


CATALOGUE, PROFILES = described("item", range(ITEMS + NEW)), described("user", range(USERS + GENRES))


@pytest.fixture(scope="module", params=["events", "ratings", "events, described later", "ratings, described later"])
def fitted(request):
    table = genre_log()
    if "ratings" in request.param:
        table["rating"] = np.random.default_rng(1).choice([2, 4, 5, 5], len(table))
    if "later" in request.param:
        return osdl.fit(table).add_items(CATALOGUE).add_users(PROFILES)
    return osdl.fit(table, items=CATALOGUE, users=PROFILES)


@pytest.fixture
def model(fitted):
    return osdl.OSDL.from_state(fitted.state_)


def own_share(lists):
    return (lists["item"] % GENRES == lists["user"] % GENRES).mean()


def test_new_items_go_to_the_users_of_their_genre(model):
    assert own_share(model.recommend(range(60), NEW // GENRES, candidates=range(ITEMS, ITEMS + NEW))) > 0.9


def test_a_new_item_is_explained_by_the_items_that_are_like_it(model):
    history = pd.DataFrame({"user": "visitor", "item": [0, 1, 2], "rating": 5})
    assert model.explain("visitor", ITEMS + 1, history).nlargest(1, "relevance")["item"].tolist() == [1]


def test_a_user_with_only_a_profile_gets_what_such_users_choose(model):
    assert own_share(model.recommend(range(USERS, USERS + GENRES), 5)) > 0.7


def test_an_explanation_accounts_for_what_a_profile_adds(model):
    state, user = model.state_, model.state_.histories(["3"], None)
    generator = state.ranker.generator
    history = generator.users(user, None)
    shortlist = generator.candidates(history, user)
    for entry in np.argsort(-shortlist.values)[:5]:
        terms, rest = generator.contributions(history, user, shortlist.items[entry])
        assert terms.sum() + rest == pytest.approx(shortlist.values[entry], abs=1e-5)


def test_profiles_stay_with_their_users_when_others_are_forgotten(model):
    assert own_share(model.forget([0, 1]).recommend(range(USERS, USERS + GENRES), 5)) > 0.7


def test_features_keep_their_effect_after_saving_and_updating(model, tmp_path):
    model.save(tmp_path / "model.npz")
    loaded = osdl.load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(loaded.recommend(range(20), 200), model.recommend(range(20), 200))
    loaded.partial_fit(pd.DataFrame({"user": [9000], "item": [9000], "rating": [5]}))
    assert own_share(loaded.recommend(range(60), NEW // GENRES, candidates=range(ITEMS, ITEMS + NEW))) > 0.9


def test_beside_a_well_known_item_a_new_one_is_listed_only_for_features_that_tell_who_chooses_it():
    log = genre_log()
    twins = pd.DataFrame({"user": [*log["user"][log["item"] == 0]], "item": GENRES})  # a very near neighbour of item 0
    model = osdl.fit(pd.concat([log, twins]).drop_duplicates())
    colours = pd.DataFrame({"item": range(ITEMS + NEW), "colour": [f"tint {x % 5}" for x in range(ITEMS + NEW)]})
    by_colour = osdl.OSDL.from_state(model.state_).add_items(colours)
    assert (by_colour.similar_items(0, 5)["item"] < ITEMS).all()
    assert (by_colour.similar_items(ITEMS, 10)["item"] % 5 == ITEMS % 5).all()
    listed = model.add_items(CATALOGUE[["item", "genre"]]).similar_items(0, ITEMS // GENRES)["item"]
    assert set(listed[listed >= ITEMS]) == set(range(ITEMS, ITEMS + NEW, GENRES))

"""Updates replace ratings, in every kind of rating model. All is judged by predictions."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ratings import long_tailed, rmse, split

import osdl
from osdl.data.demo import demo_ratings
from osdl.ratings.predictors.blend import BlendPredictor

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning", "ignore::osdl.BaselineWarning")
EVERYONE = long_tailed(users=240, items=100, per_user=40).assign(rating=lambda frame: frame["rating"].clip(1, 5))
TRAIN, VALIDATION, LATER = split(EVERYONE)
PAIRS = pd.DataFrame({"user": range(0, 240, 6)}).merge(pd.DataFrame({"item": [*range(100), 1000]}), how="cross")
# An update by many users, and one more, after which none of those before can be undone exactly.
SETTLING = LATER[1:-1].drop_duplicates("user", keep="last").tail(150), LATER.tail(1)
FIXED = {"correction": "S1_0", "beta": 3, "gamma": (1, -0.2)}
SETTINGS = {
    "online": {"structure": osdl.Toroid(3, 1), "kappa": 2**-3, **FIXED},
    "centred": {"structure": osdl.Tree(3), "kappa": 2**-4, "centering": "item", "passes": 2, **FIXED},
    "ridge": {"structure": osdl.Tree(3), "centering": "bias", "ridge": 0.7, "passes": 4, "rho": 2, **FIXED},
    "variational": {"structure": osdl.Tree(3), "trainer": "variational", "passes": 16, **FIXED},
    "learned": {"structure": osdl.Tree(2), "centering": "bias", "ridge": 0.7, "correction": "learned", "beta": 3},
}
KINDS = [*SETTINGS, "blend", "automatic"]
every_kind = pytest.mark.parametrize("kind", KINDS)
every_size = pytest.mark.parametrize("size", [1, 30, 400], ids=["one", "a few", "a tenth"])


def fit(kind, train):
    if kind == "automatic":
        return osdl.fit(train, VALIDATION, ranking=False)
    if kind != "blend":
        return osdl.OSDL(**SETTINGS[kind]).fit(train, VALIDATION)
    states = [fit(member, train).state_ for member in ("variational", "ridge")]
    blend = BlendPredictor(tuple(state.predictor for state in states), (0.5, 0.3))
    return osdl.OSDL.from_state(states[0].with_parameters(predictor=blend))


@cache
def fitted(kind):
    return fit(kind, TRAIN)


def after(model, *updates):
    model = copy.copy(fitted(model) if isinstance(model, str) else model)
    for update in updates:
        model.partial_fit(update)
    return model


def assert_same(model, other):
    np.testing.assert_array_equal(model.predict(PAIRS), other.predict(PAIRS))
    assert model.scale_ == other.scale_


def assert_differ(model, other):
    assert np.abs(model.predict(PAIRS) - other.predict(PAIRS)).max() > 1e-3


def opposite(frame):
    return frame.assign(rating=np.where(frame["rating"] > 3, 1.0, 5.0))


def mixed(size, seed=0):
    """Ratings of new pairs and, if there are several, of held pairs, a new user and a new item as well."""
    new = LATER.sample(size, random_state=seed)
    if size == 1:
        return new
    strangers = pd.DataFrame({"user": [1000, 1000, 0], "item": [1, 1000, 1000], "rating": [2.0, 4.5, 3.5]})
    return pd.concat([new, strangers, TRAIN.sample(size // 10, random_state=seed).assign(rating=2.25)])


@every_kind
@every_size
def test_sending_ratings_again_changes_nothing(kind, size):
    sent = mixed(size)
    assert_same(after(kind, sent, sent, sent.head(1), TRAIN.tail(0)), after(kind, sent))
    assert_differ(after(kind, sent), fitted(kind))
    assert_same(after(kind, TRAIN.head(size)), fitted(kind))


@every_kind
@every_size
def test_a_correction_leaves_nothing_of_a_recent_rating(kind, size):
    right = mixed(size)
    assert_differ(after(kind, opposite(right)), after(kind, right))
    assert_same(after(kind, opposite(right), right.assign(rating=3), right), after(kind, right))


@every_kind
def test_other_updates_and_a_file_may_come_before_the_correction(kind, tmp_path):
    right, others = LATER.head(3), [LATER.iloc[[place]] for place in range(20, 200, 20)]
    after(kind, opposite(right), *others).save(tmp_path / "model.npz")
    assert_same(after(osdl.load(tmp_path / "model.npz"), right), after(kind, right, *others))


@every_kind
@every_size
def test_changing_first_ratings_and_changing_them_back_leaves_the_first_model(kind, size):
    right = TRAIN.sample(size, random_state=1)
    assert_differ(after(kind, opposite(right)), fitted(kind))
    assert_same(after(kind, opposite(right), right), fitted(kind))


@every_kind
def test_ratings_that_come_one_at_a_time_count_once(kind):
    sent = LATER[LATER["user"] == LATER["user"].mode()[0]]
    assert len(sent) > 5
    assert_same(after(kind, *(sent.iloc[[place]] for place in range(len(sent)))), after(kind, sent))


@every_kind
def test_a_file_between_any_two_updates_changes_nothing(kind, tmp_path):
    kept = stored = fitted(kind)
    for seed, size in enumerate([1, 30, 400, 30, 1]):
        for update in (opposite(mixed(size, seed)), mixed(size, seed)):
            kept = after(kept, update)
            after(stored, update).save(tmp_path / "model.npz")
            stored = osdl.load(tmp_path / "model.npz")
        assert_same(stored, kept)


@every_kind
def test_forgetting_a_user_between_updates_leaves_none_of_their_earlier_ratings(kind, tmp_path):
    first, user = np.float32(2.34567), TRAIN["user"].min()
    rating = LATER[LATER["user"] == user].head(1)
    model = after(kind, rating.assign(rating=first), *SETTLING, rating).forget([user])
    model.save(tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as archive:
        assert not any(first in array for array in archive.values())
    assert_same(after(model, opposite(LATER[-2:-1]), LATER[-2:-1]), after(model, LATER[-2:-1]))


@every_kind
def test_a_correction_does_not_train_afresh_on_the_few_users_who_were_not_forgotten(kind):
    own = TRAIN[TRAIN["user"] == TRAIN["user"].mode()[0]]
    model = after(kind).forget(TRAIN.drop(own.index))
    corrected = after(model, own.head(len(own) // 10).assign(rating=lambda frame: frame["rating"].clip(2, 4) + 0.1))
    np.testing.assert_allclose(corrected.predict(PAIRS, TRAIN), model.predict(PAIRS, TRAIN), atol=0.3)


def with_slips(count):
    """The training ratings with some that were high made low, each for another item, and those as they should be."""
    right = TRAIN[TRAIN["rating"] > 3.5].sample(frac=1, random_state=0).drop_duplicates("item").head(count)
    return pd.concat([TRAIN.drop(right.index), opposite(right)]), right


@pytest.mark.parametrize("kind", ["online", "centred", "ridge"])
def test_correcting_the_first_fit_of_a_small_online_model_is_exact(kind):
    wrong, right = with_slips(3)
    assert_differ(fit(kind, wrong), fitted(kind))
    assert_same(after(fit(kind, wrong), right), fitted(kind))
    assert_same(after(fit(kind, wrong), LATER.head(20), right), after(kind, LATER.head(20)))


@every_kind
@pytest.mark.parametrize("came_in", ["the first fit", "a settled update"])
def test_correcting_settled_ratings_takes_out_most_of_their_pull(kind, came_in):
    wrong, right = with_slips(30)
    if came_in == "the first fit":
        slipped, goal = after(fit(kind, wrong), *SETTLING), fitted(kind)
    else:
        rest = fit(kind, TRAIN.drop(right.index))
        slipped, goal = after(rest, opposite(right), *SETTLING), after(rest, right)
    goal, asked = after(goal, *SETTLING), PAIRS[PAIRS["item"].isin(right["item"])]
    pull, left = (np.mean(goal.predict(asked) - model.predict(asked)) for model in (slipped, after(slipped, right)))
    assert abs(left) < 0.25 * pull


@pytest.mark.parametrize("kind", ["online", "ridge", "variational", "blend"])
def test_once_many_ratings_have_been_corrected_the_model_is_as_if_fitted_on_the_right_ones(kind):
    right = TRAIN.sample(frac=0.06, random_state=0)
    model = fit(kind, pd.concat([TRAIN.drop(right.index), opposite(right)]))
    assert_same(after(model, right), fitted(kind))


@every_kind
@pytest.mark.parametrize("slip", [6, 0.5])
def test_a_correction_takes_back_the_scale_that_the_rating_widened(kind, slip):
    right = LATER.head(1)
    widened = after(kind, right.assign(rating=slip))
    assert slip in widened.scale_
    assert after(widened, right).scale_ == after(widened, *SETTLING, right).scale_ == (1, 5)


def test_a_given_scale_stays_when_the_highest_rating_is_corrected():
    model = osdl.OSDL(**SETTINGS["ridge"], scale=(0, 6)).fit(TRAIN)
    assert after(model, LATER.head(1).assign(rating=6), LATER.head(1)).scale_ == (0, 6)


@pytest.mark.parametrize("kind", ["ridge", "learned", "automatic"])
def test_choices_made_on_validation_outlast_the_next_update(kind):
    model = after(kind, LATER.head(5)).partial_fit(LATER[5:6], validation=opposite(LATER.tail(300)))
    widths = [
        np.ptp(each.predict_interval(PAIRS).to_numpy(), axis=1).mean()
        for each in (fitted(kind), after(model, LATER[6:7]))
    ]
    assert widths[1] > 1.2 * widths[0]


@pytest.mark.parametrize("calls", [1, 12])
def test_an_automatic_model_that_began_small_catches_up_with_a_fresh_fit(calls, tmp_path):
    train, _, test = split(demo_ratings(users=500, items=40).sample(frac=1, random_state=0))
    osdl.fit(train[:100], ranking=False).save(tmp_path / "model.npz")
    model = after(osdl.load(tmp_path / "model.npz"), *(train[100 + call :: calls] for call in range(calls)))
    fresh = osdl.fit(train, ranking=False)
    assert rmse(model.predict(test), test) < 1.012 * rmse(fresh.predict(test), test)


@pytest.mark.parametrize("kind", ["variational", "blend"])
def test_other_models_keep_their_settings_as_they_grow(kind, tmp_path):
    fit(kind, TRAIN.sample(500, random_state=0)).save(tmp_path / "model.npz")
    grown = after(osdl.load(tmp_path / "model.npz"), TRAIN)
    assert repr(osdl.OSDL.from_state(grown.state_)) == repr(fitted(kind))


def test_an_automatic_model_of_format_2_is_chosen_again_too():
    model = osdl.load(Path(__file__).parents[1] / "fixtures" / "v2" / "automatic.npz")
    more = demo_ratings(users=900, items=20, seed=3)
    before = len(model.dictionary_.T)
    assert len(model.partial_fit(more.assign(user="new " + more["user"].astype(str))).dictionary_.T) != before

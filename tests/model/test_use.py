import numpy as np
import pandas as pd
import pytest
from ratings import rmse, split

import osdl
from osdl.data.demo import demo_ratings
from osdl.metrics.bootstrap import paired_differences

pytestmark = pytest.mark.filterwarnings("error::osdl.FallbackWarning")


def test_predictions_follow_the_rows_and_stay_in_scale(model, parts):
    order = np.random.default_rng(0).permutation(len(parts[2]))
    predictions = model.predict(parts[2])
    np.testing.assert_array_equal(model.predict(parts[2].iloc[order]), predictions[order])
    assert parts[0]["rating"].min() <= predictions.min() < predictions.max() <= parts[0]["rating"].max()
    assert model.predict(parts[2].head(0)).shape == (0,)


def test_threads_do_not_change_predictions(model, parts, monkeypatch):
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("OSDL_NUM_THREADS", threads)
        results.append(model.predict(parts[2]))
    np.testing.assert_array_equal(*results)


def test_history_stands_for_new_users_beside_known_ones(model, parts):
    def rename(frame):
        return frame.assign(user=frame["user"].astype(str).map(lambda user: f"new {user}" if int(user) % 2 else user))

    history = rename(parts[0])
    history = history[history["user"].str.startswith("new")]
    np.testing.assert_array_equal(model.predict(rename(parts[2]), history=history), model.predict(parts[2]))


@pytest.mark.parametrize("write", [int, float, str, lambda text: f"{text}.0"])
def test_an_id_is_found_however_it_is_typed(model, parts, write):
    pairs = parts[2].head(50)
    typed = pd.DataFrame({name: [write(each) for each in pairs[name]] for name in ("user", "item")})
    np.testing.assert_array_equal(model.predict(typed), model.predict(pairs))


def test_ids_that_only_look_alike_stay_apart():
    users = ["7", "007", "NA", "é", "1234567890123456789", "1234567890123456788"]
    frame = pd.DataFrame({"user": users, "item": "x", "rating": range(6)})
    model = osdl.OSDL(osdl.Tree(1), kappa=1e-6, correction="none").fit(frame)
    np.testing.assert_allclose(model.predict(frame), range(6), atol=0.01)
    assert model.predict(pd.DataFrame({"user": [1234567890123456788], "item": "x"})) == pytest.approx(5, abs=0.01)
    with pytest.raises(osdl.OsdlError, match="too large"):
        model.predict(pd.DataFrame({"user": [1234567890123456788.0], "item": "x"}))


def test_unknown_ids_fall_back_to_the_baseline_and_are_marked(model):
    pairs = pd.DataFrame({"user": ["1", "nobody", "1", "nobody", None], "item": ["1", "1", "nothing", "nothing", "1"]})
    with pytest.warns(osdl.FallbackWarning, match="4 of 5"):
        predictions = model.predict(pairs)
    baseline = model.state_.predictor.baseline
    assert model.fallbacks(pairs).tolist() == [False, True, True, True, True]
    assert predictions[0] == model.predict(pairs.head(1))[0]
    assert predictions[[1, 3, 4]] == pytest.approx(
        baseline.mean + baseline.item_effects[0] * np.array([1, 0, 1]), abs=1e-5
    )
    assert predictions[2] != predictions[3]


@pytest.mark.parametrize("n", [1, 5, 1000])
def test_recommendations_are_the_best_unrated_items(model, parts, n):
    found = model.recommend(n=n)
    every = pd.MultiIndex.from_product([model.users_, model.items_], names=["user", "item"])
    unrated = every.difference(pd.MultiIndex.from_frame(parts[0][["user", "item"]].astype(str))).to_frame(index=False)
    best = unrated.assign(score=model.predict(unrated)).sort_values("score", ascending=False).groupby("user").head(n)
    assert list(found.columns) == ["user", "item", "score", "rank"]
    assert len(found.merge(unrated)) == len(found) == len(best)
    np.testing.assert_allclose(
        found.sort_values(["user", "rank"])["score"], best.sort_values("user", kind="stable")["score"], atol=1e-5
    )
    np.testing.assert_allclose(found["score"], model.predict(found), atol=1e-5)
    assert (found["rank"] == found.groupby("user").cumcount() + 1).all()
    pd.testing.assert_frame_equal(pd.concat(model.recommend_in_batches(n=n), ignore_index=True), found)


def test_recommendations_for_new_and_unknown_users(model):
    history = pd.DataFrame({"user": "new", "item": [1, 2, "unheard of"], "rating": [9, -9, 0]})
    found = model.recommend(history=history, n=100)
    assert set(found["item"]) == set(model.items_) - {"1", "2"}
    assert model.recommend(7, n=2)["user"].tolist() == ["7", "7"]
    assert model.recommend([]).empty
    with pytest.warns(osdl.FallbackWarning, match="'nobody'"):
        top = model.recommend(["nobody"], n=1)["item"][0]
    assert top == model.items_[model.state_.predictor.baseline.item_effects.argmax()]


def test_intervals_cover_and_widen_for_erratic_users():
    frame = demo_ratings(users=6000, items=40, seed=3)
    erratic = frame["user"].astype(int) % 4 == 0
    frame["rating"] += erratic * np.random.default_rng(0).normal(0, 6, len(frame))
    train, validation, test = split(frame)
    model = osdl.OSDL(osdl.Tree(3), kappa=0.25, centering="item").fit(train, validation)
    for level in (0.5, 0.9):
        bounds = model.predict_interval(test, level)
        assert test["rating"].between(bounds["lower"], bounds["upper"]).mean() == pytest.approx(level, abs=0.015)
    np.testing.assert_array_equal(bounds["prediction"], model.predict(test))
    widths = (bounds["upper"] - bounds["lower"]).groupby(test["user"].astype(int) % 4 == 0).mean()
    assert widths[True] > 1.3 * widths[False]
    with pytest.raises(osdl.OsdlError, match="level"):
        model.predict_interval(test, 90)


@pytest.mark.parametrize(
    ("scheme", "centering"), [("none", "none"), ("S1_0", "item"), ("S2", "bias"), ("learned", "item")]
)
def test_an_explanation_sums_to_the_prediction(parts, scheme, centering):
    train = parts[0].head(6000)
    model = osdl.OSDL(osdl.Toroid(4, 1), 2**-5, correction=scheme, centering=centering, scale=(-99, 99)).fit(
        train, parts[1]
    )
    for user, item, _ in parts[2].head(8).itertuples(index=False):
        shares = model.explain(user, item).set_index("item")["contribution"]
        assert shares.sum() == pytest.approx(model.predict(pd.DataFrame({"user": [user], "item": [item]}))[0])
        assert abs(shares["(remainder)"]) < 1e-3
        assert {name for name in shares.index if name[0] != "("} == set(
            train[train["user"] == user]["item"].astype(str)
        )


def test_a_copy_of_an_item_is_most_like_it(parts):
    copy = parts[0][parts[0]["item"].astype(str) == "3"].assign(item="copy")
    model = osdl.OSDL(osdl.Tree(4), kappa=0.25, passes=3).fit(pd.concat([parts[0], copy]), parts[1])
    similar = model.similar_items(3, n=4)
    assert similar["item"][0] == "copy" and "3" not in set(similar["item"])
    assert similar["similarity"].is_monotonic_decreasing and len(similar) == 4
    with pytest.raises(osdl.OsdlError, match="no item 'other'"):
        model.similar_items("other")


def test_the_bootstrap_tells_a_real_gap_from_noise(model, parts):
    random = np.random.default_rng(0)
    errors, users = model.predict(parts[2]) - parts[2]["rating"].to_numpy(), parts[2]["user"].astype(int).to_numpy()
    noise = 0.05 * random.normal(size=len(errors))
    gaps = paired_differences(users, {"a": errors + noise, "alike": errors - noise, "worse": 1.02 * errors}, "a")
    assert gaps["a"] == (0, 0, 0) and gaps["alike"][1] < 0 < gaps["alike"][2]
    assert 0 < gaps["worse"][1] < 0.02 * rmse(model.predict(parts[2]), parts[2]) < gaps["worse"][2]

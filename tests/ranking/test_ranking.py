import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from ratings import split
from typer.testing import CliRunner

import osdl
from osdl.cli.main import app
from osdl.core.rows import Rows

pytestmark = pytest.mark.filterwarnings("error::osdl.FallbackWarning", "ignore::osdl.BaselineWarning")
GENRES = 6


def by_genre(users=700, items=900, per_user=30, seed=0):
    """Users mostly rate within their genre, which is their id modulo GENRES, and dislike every fifth item."""
    random = np.random.default_rng(seed)
    popularity = 1 / (np.arange(items) + 20.0)
    user = np.repeat(np.arange(users), per_user)
    item = random.choice(items, len(user), p=popularity / popularity.sum())
    item = np.where(random.random(len(user)) < 0.85, item - item % GENRES + user % GENRES, item)
    rating = np.clip(np.round(4.2 - 2.2 * (item % 5 == 0) + 0.6 * random.normal(size=len(user))), 1, 5)
    return pd.DataFrame({"user": user, "item": item, "rating": rating}).drop_duplicates(["user", "item"])


def with_ranker(train, validation=None):
    model = osdl.OSDL(osdl.Tree(2), centering="bias", ridge=1.0, correction="none", ranking=True, id_type="original")
    return model.fit(train, validation)


def pairs(frame):
    return set(zip(frame["user"], frame["item"], strict=True))


@pytest.fixture(scope="module")
def genres():
    return split(by_genre())


@pytest.fixture(scope="module")
def fitted(genres):
    return with_ranker(*genres[:2])


@pytest.fixture
def ranked(fitted):
    return osdl.OSDL.from_state(fitted.state_)


def test_lists_hold_what_users_choose_and_like(ranked, genres):
    found = ranked.recommend()
    assert (found["item"] % GENRES == found["user"] % GENRES).mean() > 0.9
    assert (found["item"] % 5 == 0).mean() < 0.02
    np.testing.assert_allclose(found["score"], ranked.predict(found), atol=1e-5)
    result = osdl.evaluate(ranked, genres[2])
    assert result["ndcg"] > 2 * result["baselines"]["most_liked"]["ndcg"]


def test_by_rating_the_ranker_has_no_say(ranked):
    plain = osdl.OSDL.from_state(ranked.state_.with_parameters(ranker=None))
    pd.testing.assert_frame_equal(ranked.recommend(rank_by="rating"), plain.recommend())
    with pytest.raises(osdl.OsdlError, match="no ranker"):
        plain.recommend(rank_by="relevance")
    with pytest.raises(osdl.OsdlError, match="Did you mean 'rating'"):
        ranked.recommend(rank_by="ratings")


@pytest.mark.parametrize("rank_by", ["relevance", "rating"])
def test_every_list_is_part_of_one_order_of_the_unrated_items(ranked, genres, rank_by):
    users, random = [5, 0, 33], np.random.default_rng(0)
    whole = ranked.recommend(users, n=10**6, rank_by=rank_by)
    everything = {(user, item) for user in users for item in set(genres[0]["item"])}
    assert pairs(whole) == everything - pairs(pd.concat(genres[:2])) and not whole.duplicated(["user", "item"]).any()

    def check(keep, n, **choices):
        expected = whole[keep].groupby("user").head(n).reset_index(drop=True)
        expected["rank"] = expected.groupby("user").cumcount() + 1
        pd.testing.assert_frame_equal(ranked.recommend(users, n, rank_by=rank_by, **choices), expected, atol=1e-5)

    items, some = whole["item"].unique()[::9], random.random(len(whole)) < 0.1
    among, top = whole["item"].isin(items), whole["rank"] <= 250
    for n in (3, 60, 230):
        check(whole["rank"] > 0, n)
        check(among, n, candidates=items)
        check(~among, n, exclude=[*items, "unheard of"])
        check(some, n, candidates=whole[some])
        check(~top, n, exclude=whole[top])
        check(some & ~among, n, candidates=whole[some], exclude=whole.loc[among, ["item"]])
        check(among & ~some, n, candidates=pd.Series(items), exclude=whole[some])
    assert ranked.recommend(users, candidates=[], rank_by=rank_by).empty


def test_unknown_candidates_are_left_out_with_a_warning(ranked):
    wanted = pd.DataFrame({"user": [4, 4, 2], "item": [301, "nothing", 302]})
    with pytest.warns(osdl.FallbackWarning, match="1 of 3 candidates .'nothing'"):
        assert pairs(ranked.recommend(candidates=wanted)) == {(4, 301), (2, 302)}
    with pytest.raises(osdl.OsdlError, match="Row 1 of exclude"):
        ranked.recommend(exclude=pd.DataFrame({"user": [1, None], "item": 1}))


def test_a_user_in_history_is_ranked_from_those_rows_alone(ranked, genres):
    own = genres[0][genres[0]["user"] == 7]
    renamed = ranked.recommend(history=own.assign(user="new"), n=1000)
    assert ranked.recommend([3, 8], 1000, own.assign(user=8)).query("user == 8")["item"].tolist() == [*renamed["item"]]
    held_out = set(genres[1].query("user == 7")["item"])
    assert held_out and held_out <= set(renamed["item"])
    assert ranked.recommend(7, 1000)["item"].tolist() == [item for item in renamed["item"] if item not in held_out]
    with pytest.warns(osdl.FallbackWarning, match="most often liked"):
        assert ranked.recommend("nobody")["item"].max() < 60


def test_users_unlike_any_in_validation_get_sound_lists(ranked, genres):
    likes = genres[0].query("rating >= 4")["item"].value_counts()
    with pytest.warns(osdl.FallbackWarning):
        assert likes[ranked.recommend("nobody")["item"]].tolist() == likes.head(10).tolist()
    found = ranked.recommend(history=pd.DataFrame({"user": range(1, 25), "item": range(1, 25), "rating": 5}))
    assert (found["item"] % GENRES == found["user"] % GENRES).mean() > 0.8
    assert found["item"].isin(likes.index[:150]).mean() > 0.9


def test_held_out_pairs_of_unknown_ids_count_once_those_are_known(genres):
    strangers = pd.DataFrame({"user": [1, 9000], "item": [5000, 6], "rating": 5})
    model = with_ranker(genres[0].head(3000), pd.concat([genres[1].head(300), strangers]))
    model.partial_fit(pd.DataFrame({"user": [9000, 2], "item": [12, 5000], "rating": 5}))
    found = pairs(model.recommend([1, 3, 9000], n=1000))
    assert {(3, 5000), (9000, 5000)} <= found and not found & pairs(strangers)
    state = model.forget(1).state_
    assert (
        state.store.held_out.of(["1", "9000"], state.items).counts.tolist() == [0, 1] and "1" not in state.users.texts
    )


def test_threads_and_batches_do_not_change_a_ranker(fitted, genres, monkeypatch):
    expected = fitted.recommend()
    for threads in ("1", "3"):
        monkeypatch.setenv("OSDL_NUM_THREADS", threads)
        batches = with_ranker(*genres[:2]).recommend_in_batches()
        pd.testing.assert_frame_equal(pd.concat(batches, ignore_index=True), expected, check_exact=True)


@pytest.mark.parametrize(("raters", "refits"), [(8, False), (40, True)])
def test_an_update_brings_a_new_item_to_those_who_would_choose_it(ranked, raters, refits):
    before = ranked.state_.ranker.generator.fitted_size
    fans = np.arange(raters) * GENRES
    ranked.partial_fit(pd.DataFrame({"user": [*fans, 9000, 9000], "item": [*[5000] * raters, 5000, 6], "rating": 5}))
    assert (ranked.state_.ranker.generator.fitted_size != before) == refits
    found = ranked.recommend(range(300, 420), n=1000).query("item == 5000")
    ranks = found.groupby(found["user"] % GENRES == 0)["rank"].median()
    assert len(found) == 120 and ranks[True] < (20 if refits else 0.75 * ranks[False])
    assert (ranked.recommend(9000)["item"] % GENRES == 0).mean() >= 0.7


def test_a_later_validation_part_tells_what_is_popular_now(fitted, genres):
    assert not len(fitted.state_.ranker.generator.recent_counts)
    train, validation, _ = genres
    rising = train["item"].value_counts().index[200:205]
    rush = pd.DataFrame([(user, item, 5) for user in range(0, 700, 4) for item in rising], columns=train.columns)
    rush = rush[
        [pair not in pairs(train[train["item"].isin(rising)]) for pair in zip(rush.user, rush.item, strict=True)]
    ]
    model = with_ranker(train, pd.concat([validation, rush]).drop_duplicates(["user", "item"]))
    assert model.recommend(range(1, 700, 4))["item"].isin(rising).mean() > 0.3
    assert fitted.recommend(range(1, 700, 4))["item"].isin(rising).mean() < 0.02


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("users", "items", "per_user"), [(1, 6, 1), (1, 60, 30), (40, 6, 1), (12, 30, 9), (30, 6, 60)])
@pytest.mark.parametrize("constant", [False, True])
def test_tiny_data_gets_whole_lists(users, items, per_user, constant):
    frame = by_genre(users, items, per_user)
    model = with_ranker(frame.assign(rating=1) if constant else frame)
    found = model.recommend(n=1000)
    assert len(found) == users * frame["item"].nunique() - len(frame) and not pairs(found) & pairs(frame)
    assert all(np.isfinite(array).all() for array in model.state_.ranker.to_parts()[1].values())


def test_the_candidates_are_the_most_relevant_items(fitted):
    generator, history = fitted.state_.ranker.generator, fitted.state_.store.whole.take(np.array([4, -1, 9]))
    users, size = generator.users(history, None), generator.catalogue
    candidates = generator.candidates(users, history)
    every = generator.scores(users, history, Rows(np.arange(4) * size, np.tile(np.arange(size, dtype="i"), 3), None))
    every = every.reshape(3, size)
    every[history.users(), history.items] = -np.inf
    np.testing.assert_allclose(np.sort(candidates.values.reshape(3, -1)), np.sort(every)[:, -200:], atol=1e-5)
    first = history.span(slice(0, 1))
    terms, popularity = generator.contributions(generator.users(first, None), first, candidates.items[7])
    assert terms.sum() + popularity == pytest.approx(candidates.values[7], abs=1e-5)


def test_an_explanation_names_the_ratings_behind_a_recommendation(ranked):
    history = pd.DataFrame({"user": 9000, "item": [6, 12, 18, 7, 13, 19], "rating": 5})
    for item in (24, 31):
        parts = ranked.explain(9000, item, history)
        assert parts["contribution"].sum() == pytest.approx(ranked.predict(history[:1].assign(item=item), history)[0])
        assert parts["relevance"].clip(lower=0).sum() == pytest.approx(1)
        assert {each % GENRES for each in parts[:6].nlargest(3, "relevance")["item"]} == {item % GENRES}
    with pytest.warns(osdl.FallbackWarning):
        assert not ranked.explain(1, "nothing")["relevance"].any()
    with pytest.warns(osdl.FallbackWarning):
        assert ranked.explain("nobody", 1).set_index("item")["relevance"]["(baseline)"] == 1


def test_similar_items_are_of_one_kind_and_well_rated(ranked, genres):
    counts = genres[0]["item"].value_counts()
    for item in (1, 14, 33):
        similar = ranked.similar_items(item)["item"]
        assert (similar % GENRES == item % GENRES).all() and counts[similar].min() >= 10
    found = ranked.similar_items(1, n=1000, min_ratings=50)["item"]
    assert set(found) == set(counts.index[counts >= 50]) - {1}
    trial = osdl.OSDL.from_state(ranked.state_.for_prediction_only())
    assert counts[trial.similar_items(1)["item"]].min() >= 10


def test_a_saved_ranker_gives_the_same_lists_and_a_damaged_one_is_refused(ranked, tmp_path):
    path, expected = tmp_path / "model.npz", ranked.recommend(range(40))
    ranked.save(path)
    for copy in (osdl.load(path), pickle.loads(pickle.dumps(ranked))):
        pd.testing.assert_frame_equal(copy.recommend(range(40)), expected, check_exact=True)
    arrays = dict(np.load(path))
    names = [
        name for name in arrays if name.startswith(("ranker.", "held_out.")) and arrays[name].ndim and arrays[name].size
    ]
    damages = [(name, arrays[name][:-1]) for name in names if name != "held_out.starts"]
    damages += [(name, arrays[name] + 10_000) for name in names if name.endswith(("items", "starts"))]
    damages.append(("ratings.items", arrays["ratings.items"] * 0))
    for name, damaged in damages:
        np.savez(path, **arrays | {name: damaged})
        with pytest.raises(osdl.OsdlError, match="damaged"):
            osdl.load(path)


def test_the_commands_take_candidates_exclusions_and_an_order(ranked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ranked.save("model.npz")
    (tmp_path / "stock.txt").write_text("movieId\n" + "\n".join(map(str, range(100, 140))))
    seen = ranked.recommend([1, 2], 2, candidates=range(100, 140))[["user", "item"]]
    seen.to_csv("seen.csv", index=False)

    def run(command):
        return CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout

    def items(command):
        return pd.read_csv(io.StringIO(run(command)))["item"].tolist()

    expected = ranked.recommend([1, 2], candidates=range(100, 140), exclude=seen)["item"].tolist()
    assert items("recommend model.npz 1 2 --candidates stock.txt --exclude seen.csv") == expected
    expected = ranked.recommend(1, candidates=[101, 103], rank_by="rating")["item"].tolist()
    assert (
        items("recommend model.npz 1 --candidates 101,102 --candidates 103 --exclude 102 --rank-by rating") == expected
    )
    assert items("similar model.npz 1 --min-ratings 90") == ranked.similar_items(1, min_ratings=90)["item"].tolist()
    assert "relevance" in json.loads(run("explain model.npz 1 7 --json"))["contributions"][0]
    with pytest.raises(osdl.OsdlError, match="neither a file nor an item"):
        run("recommend model.npz 1 --exclude sene.csv")

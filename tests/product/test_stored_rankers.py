"""Released models that have a ranker give the answers that they gave, whether they are stored or fitted afresh."""

import gzip
import json
from pathlib import Path

import pandas as pd
import pytest
from released import answers_of, answers_of_backlogs, answers_of_logs, assert_same_answers, chosen_model, ranker_fits

import osdl

FOLDER = Path(__file__).parents[1] / "fixtures" / "rankers-v2"
EXPECTED = json.loads(gzip.decompress((FOLDER / "expected.json.gz").read_bytes()))
LOGS, BACKLOGS = FOLDER.with_name("logs-v3"), FOLDER.with_name("backlogs-v3")


@pytest.mark.parametrize("name", EXPECTED["stored"])
def test_a_stored_ranker_answers_as_it_did_also_once_it_is_saved_again(name, tmp_path):
    model = osdl.load(FOLDER / f"{name}.npz")
    model.save(tmp_path / "again.npz")
    for each in (model, osdl.load(tmp_path / "again.npz")):
        assert_same_answers(each, EXPECTED["stored"][name])


@pytest.mark.filterwarnings("error::osdl.FallbackWarning")
@pytest.mark.parametrize(("newcomers", "kept"), [(1, 0.85), (100, 0.4)], ids=["a little", "a fifth more"])
@pytest.mark.parametrize("name", EXPECTED["stored"])
def test_a_stored_ranker_learns_forgets_and_is_saved_again(name, newcomers, kept, tmp_path):
    ratings = pd.read_csv(FOLDER / "ratings.csv.gz", usecols=["user", "item", "rating"])
    more = ratings[ratings["user"] < newcomers].assign(user=lambda frame: frame["user"] + 1000)
    more.loc[len(ratings)] = 1000, 999, 5
    model = osdl.load(FOLDER / f"{name}.npz").partial_fit(more).forget(419)
    model.save(tmp_path / "updated.npz")
    loaded = osdl.load(tmp_path / "updated.npz")

    assert {"419", "1000"} & set(map(str, loaded.users_)) == {"1000"}
    listed = set(loaded.recommend(1000, 1000)["item"].astype(int))
    assert listed == set(map(int, loaded.items_)) - set(more.loc[more["user"] == 1000, "item"])
    assert 999 in set(loaded.recommend(1, 1000)["item"].astype(int))
    answers = answers_of(loaded)
    assert_same_answers(model, answers)
    before = pd.DataFrame(EXPECTED["stored"][name]["lists"])
    assert len(before.merge(answers["lists"], on=["user", "item"])) > kept * len(before)


@pytest.mark.filterwarnings("ignore:.*repeated a user and item")
@pytest.mark.parametrize("name", ["shifted", "timed"])
def test_a_ranker_with_chosen_settings_is_fitted_as_it_was(name):
    frames = ranker_fits(pd.read_csv(FOLDER / "ratings.csv.gz"))[name]
    # Training amplifies rounding: release 0.2 itself differs by 0.0022, and in 2% of the rows, between processors.
    assert_same_answers(chosen_model().fit(*frames), EXPECTED["fresh"][name], slack=3)


def test_a_ranker_with_a_network_is_fitted_much_as_it_was():
    """Training a network magnifies rounding: with another processor's BLAS, a tenth of the rows may change places."""
    model = chosen_model().fit(*ranker_fits(pd.read_csv(FOLDER / "ratings.csv.gz"))["network"])
    lists, was = answers_of(model)["lists"], pd.DataFrame(EXPECTED["fresh"]["network"]["lists"])
    assert len(lists.merge(was, on=["user", "item"])) >= 0.94 * len(was)
    assert (lists["item"] == was["item"]).mean() >= 0.75


@pytest.mark.parametrize("name", ["ratings", "untimed", "weighted"])
def test_a_stored_model_with_times_events_or_facts_answers_as_it_did_and_goes_on_learning(name, tmp_path):
    expected = json.loads(gzip.decompress((LOGS / "expected.json.gz").read_bytes()))[name]
    osdl.load(LOGS / f"{name}.npz").save(tmp_path / "again.npz")
    for model in (osdl.load(LOGS / f"{name}.npz"), osdl.load(tmp_path / "again.npz")):
        answers = answers_of_logs(model)
        # The release trusted features too far beside a well-known item, so similar items are a corrected result.
        assert len(set(answers.pop("similar")["item"]) - set(expected["similar"]["item"])) <= 1
        assert_same_answers(model, expected, lambda _, answers=answers: answers)
    model.partial_fit(pd.DataFrame({"user": 1000, "item": [1, 7, 13], "rating": 5, "action": "buy"})).forget(0)
    assert {0, 1000} & set(model.users_) == {1000}
    assert (model.recommend(1000, 3)["item"] % 6 == 1).all()


@pytest.mark.parametrize("name", ["ratings", "events"])
def test_a_stored_model_with_a_backlog_answers_as_it_did_and_then_learns_the_backlog(name, tmp_path):
    expected = json.loads(gzip.decompress((BACKLOGS / "expected.json.gz").read_bytes()))[name]
    osdl.load(BACKLOGS / f"{name}.npz").save(tmp_path / "again.npz")
    for model in (osdl.load(BACKLOGS / f"{name}.npz"), osdl.load(tmp_path / "again.npz")):
        assert_same_answers(model, expected, answers_of_backlogs)
    assert model.items_[-1] == 1000 and 1000 not in set(model.similar_items(1, 40, min_ratings=3)["item"])
    assert 1000 in set(model.refresh().similar_items(1, 40, min_ratings=2)["item"])
    assert set(model.items_) - set(model.recommend(1000, 40)["item"]) == {1, 7, 1000}

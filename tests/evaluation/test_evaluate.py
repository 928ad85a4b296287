"""`osdl.evaluate`, against what trec_eval makes of the model's own recommendations."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import pytrec_eval
import typer
from ratings import long_tailed, read_splits, rmse
from typer.testing import CliRunner

import osdl
from osdl.cli.commands.evaluate import evaluate as evaluate_command
from osdl.data.ingest import ingest
from osdl.evaluation.api import LeakWarning, evaluate
from osdl.evaluation.dataset import load_dataset
from osdl.evaluation.measures import evaluate_splits, without_nan
from osdl.metrics.bootstrap import interval, resampled_sums

pytestmark = pytest.mark.filterwarnings("ignore::osdl.FallbackWarning", "ignore:These settings predict")
TREC_NAMES = {
    "ndcg": "ndcg_cut_5",
    "recall": "recall_5",
    "precision": "P_5",
    "mrr": "recip_rank",
    "hit_rate": "success_5",
}
MEASURES = ["rmse", "mae", *TREC_NAMES, "coverage"]


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    ratings = long_tailed(users=200, items=600, per_user=25)
    ingest(ratings.assign(rating=ratings["rating"].round().clip(1, 5)), folder := tmp_path_factory.mktemp("shards"))
    return folder


@pytest.fixture(scope="module")
def parts(shards):
    return read_splits(shards)


def fit(train, **more):
    return osdl.OSDL(osdl.Tree(3), 0.1, centering="bias", ridge=1, correction="none").fit(train, **more)


@pytest.fixture(scope="module")
def model(parts):
    return fit(parts[0], validation=parts[1])


def judged_by_trec_eval(lists, test, item_count):
    """`lists` maps each user to their items, best first."""
    liked = {user: dict.fromkeys(rows["item"], 1) for user, rows in test[test["rating"] >= 4].groupby("user")}
    run = {user: {item: -float(rank) for rank, item in enumerate(lists[user])} for user in liked}
    by_user = pd.DataFrame(pytrec_eval.RelevanceEvaluator(liked, set(TREC_NAMES.values())).evaluate(run))
    means = {ours: by_user.loc[theirs].mean() for ours, theirs in TREC_NAMES.items()}
    return means | {"coverage": len({item for user in liked for item in lists[user]}) / item_count}


@pytest.mark.parametrize("ranking", [False, True])
def test_the_figures_are_those_of_the_models_own_predictions_and_lists(model, parts, ranking):
    train, validation, test = parts
    if ranking:
        model = osdl.OSDL(osdl.Tree(3), 0.1, centering="bias", ridge=1, ranking=True).fit(train, validation=validation)
    test = pd.concat([test, pd.DataFrame({"user": ["stranger"], "item": ["0"], "rating": [5.0]})])
    result = evaluate(model, test, k=5)
    # With `history`, only the training ratings stay off the lists.
    lists = model.recommend(test["user"], 5, history=train).groupby("user")["item"].agg(list)
    expected = judged_by_trec_eval(lists, test, train["item"].nunique())
    predictions = model.predict(test)
    expected |= {"rmse": rmse(predictions, test), "mae": np.abs(predictions - test["rating"]).mean()}
    assert {name: result[name] for name in MEASURES} == pytest.approx(expected)
    assert all(type(result[name]) is float for name in MEASURES) and result["ndcg"] > 0
    assert result["unseen"] == model.fallbacks(test).sum() > 1
    assert (result["liked"], result["ranked_by"]) == (4, "relevance" if ranking else "rating")
    assert all(low < result[name] < high for name, (low, high) in result["intervals"].items())


def test_the_most_liked_baseline_leaves_out_only_what_each_user_rated_in_training(model, parts):
    train, _, test = parts
    likes = (train["rating"] >= 4).groupby(train["item"]).sum()
    order = sorted(likes.index, key=lambda item: (-likes[item], int(item)))
    rated = train.groupby("user")["item"].agg(set)
    lists = {user: [item for item in order if item not in rated.get(user, ())][:5] for user in set(test["user"])}
    result = evaluate(model, test, k=5)
    assert result["baselines"]["most_liked"] == pytest.approx(judged_by_trec_eval(lists, test, len(order)))
    low, high = result["differences"]["most_liked"]["ndcg"]
    assert low < result["ndcg"] - result["baselines"]["most_liked"]["ndcg"] < high


def test_shards_frames_and_a_sweeps_arrays_give_one_result(model, parts, shards):
    result, splits = evaluate(model, shards), load_dataset(shards).splits
    assert evaluate(model, pl.from_pandas(parts[2][::-1])) == result
    from_arrays = evaluate_splits(model.state_.predictor, splits)
    assert json.loads(json.dumps(from_arrays), parse_float=lambda text: pytest.approx(float(text))) == result
    assert result["baselines"]["bias"]["rmse"] == pytest.approx(splits.baseline_errors()["bias"]["test_rmse"])


def test_test_items_stay_candidates_when_the_model_knows_them(parts):
    train, _, test = parts
    assert evaluate(fit(train, validation=test), test) == evaluate(fit(train), test)
    with pytest.warns(LeakWarning, match=f"{len(test)} of the {len(test)} test ratings"):
        result = evaluate(fit(pd.concat(parts)), test, k=10_000)
    assert result["recall"] == result["baselines"]["most_liked"]["recall"] == 1


def test_new_users_are_measured_from_their_history(model, parts):
    train, _, test = (part.assign(user="new-" + part["user"]) for part in parts)
    with pytest.warns(osdl.FallbackWarning, match="only a baseline's"):
        evaluate(model, test)
    result, expected = evaluate(model, test, history=train), evaluate(model, parts[2])
    assert [result[name] for name in MEASURES] == pytest.approx([expected[name] for name in MEASURES])


def test_many_users_are_sampled_and_the_result_says_so(model, parts):
    whole, sampled = evaluate(model, parts[2]), evaluate(model, parts[2], max_users=20)
    assert sampled["ranked_users"] == 20 < sampled["users_with_liked"] == whole["ranked_users"]
    assert "sample of 20" in sampled["notes"][-1] and "sample" not in " ".join(whole["notes"])
    assert sampled["rmse"] == whole["rmse"] and sampled == evaluate(model, parts[2], max_users=20)


@pytest.mark.parametrize("users", [400, 40_000])
def test_an_interval_is_as_wide_as_theory_says(users):
    values = np.random.default_rng(0).normal(size=(1, users))
    low, high = interval(resampled_sums(values)[0] / users)
    assert high - low == pytest.approx(2 * 1.96 / users**0.5, rel=0.12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"k": 0}, "k must be"), ({"liked": "top"}, "liked must be"), ({"model": "m"}, "osdl.load")],
)
def test_bad_arguments_are_named(model, parts, arguments, message):
    with pytest.raises(osdl.OsdlError, match=message):
        evaluate(**{"model": model, "test": parts[2]} | arguments)


def test_the_command(model, parts, shards, tmp_path):
    app = typer.Typer()
    app.command()(evaluate_command)
    model.save(tmp_path / "model.npz")
    parts[2].to_csv(tmp_path / "test.csv", index=False)

    def run(*arguments):
        return (
            CliRunner().invoke(app, list(map(str, [tmp_path / "model.npz", *arguments])), catch_exceptions=False).stdout
        )

    expected = evaluate(model, parts[2], k=3)
    assert json.loads(run(tmp_path / "test.csv", "-k", 3, "--json")) == expected
    (line,) = [line for line in run(shards, "-k", 3).splitlines() if "nDCG@3" in line]
    assert f"{expected['ndcg']:.4f}" in line and f"{expected['baselines']['most_liked']['ndcg']:.4f}" in line
    nothing_liked = json.loads(run(shards, "--liked", 6, "--json"))
    assert nothing_liked["ndcg"] is None and "cannot be measured" in nothing_liked["notes"][-1]

    parts[2].assign(rating=parts[2]["rating"] * 20).to_csv(tmp_path / "wide.csv", index=False)
    with pytest.raises(osdl.OsdlError, match="--scale"):
        run(tmp_path / "wide.csv")
    assert json.loads(run(tmp_path / "wide.csv", "--scale=1,100", "--json"))["rmse"] > 20


def test_a_comparison_in_which_nothing_is_liked_can_be_written_as_json(model, parts):
    comparison = without_nan(osdl.compare_models(model, model, parts[2], liked=6))
    assert json.loads(json.dumps(comparison, allow_nan=False))["differences"]["ndcg"] == [None] * 3


def test_learned_ratings_are_counted_and_listed_by_a_ranker_whatever_the_history(parts):
    train = parts[0]
    model, some = osdl.fit(train), train.sample(frac=0.1, random_state=0)
    with pytest.warns(LeakWarning):
        held, left_out = evaluate(model, some), evaluate(model, some, history=train.drop(some.index))
    assert held["already_known"] == left_out["already_known"] == len(some)
    assert held["ndcg"] > held["baselines"]["most_liked"]["ndcg"] / 2 > 0


def test_validation_that_was_learned_from_warns_and_steers_nothing(parts):
    train, validation, test = parts
    leaky = pd.concat([validation, train.sample(frac=0.1, random_state=0)])
    with pytest.warns(LeakWarning):
        model = osdl.fit(train, leaky, ranking=False)
    clean = osdl.fit(train, validation, ranking=False)
    pd.testing.assert_frame_equal(model.predict_interval(test), clean.predict_interval(test))
    with pytest.warns(LeakWarning):
        model.partial_fit(test, validation=test)
    pd.testing.assert_frame_equal(model.predict_interval(train), clean.partial_fit(test).predict_interval(train))


def test_liked_stays_where_it_was_and_odd_test_ratings_get_a_note(parts):
    train, _, test = parts
    model = fit(train).partial_fit(train[:1].assign(rating=6))
    assert evaluate(model, test)["liked"] == 4 and model.scale_[1] == 6
    assert "Every test rating is 3" in " ".join(evaluate(model, test.assign(rating=3))["notes"])
    assert "Only 0.2% of" in " ".join(evaluate(model, test.assign(rating=[5] + [3] * (len(test) - 1)))["notes"])


@pytest.mark.parametrize("role", ["user", "item"])
def test_each_group_has_the_figures_of_its_own_test_ratings(model, parts, role):
    train, _, test = parts
    test = pd.concat([test, pd.DataFrame({"user": ["stranger"], "item": ["0"], "rating": [5.0]})], ignore_index=True)
    counts, groups = test[role].map(train[role].value_counts()).fillna(0), evaluate(model, test)[f"by_{role}_count"]
    assert groups[0]["most"] == 0 and sum(group["ratings"] for group in groups) == len(test)
    for group in groups:
        own = evaluate(model, test[counts.between(group["least"], np.inf if group["most"] is None else group["most"])])
        names = group.keys() - {"least", "most"}
        assert {name: group[name] for name in names} == pytest.approx({name: own[name] for name in names})

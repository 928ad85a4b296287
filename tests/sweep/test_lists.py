"""Searching for the best lists."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from logs import shop_log, tables
from ray import tune
from sweeps import ONE_WORKER, Runner, mlflow_client, trial_runs

import osdl
from osdl.data.demo import demo_shop
from osdl.data.ingest import ingest
from osdl.evaluation.list_dataset import load_list_dataset
from osdl.fitting.parts import shard_parts
from osdl.model.storage import read_state
from osdl.ranking.presets import PLAIN_RATINGS
from osdl.sweep.pruning import RANKER_POINTS, Pruner
from osdl.sweep.samplers import TrialResult, sampler_for
from osdl.sweep.samplers.rankers import default_trial
from osdl.sweep.spec import load_spec
from osdl.sweep.trial import Record, settings_from_dict, trial_key
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.rankers import RankerRunner, make_list_winner
from osdl.sweep.worker.segments import Segment

SPEC = "{metric: ndcg, ranker: {shortlist: [10, 200], signals: {transitions: [0, 1]}, networks: 1, steps: 100}}"


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A sweep of a log file, which is then widened by one value and refitted."""
    folder = tmp_path_factory.mktemp("lists")
    shop_log(repeats=0.2).rename(columns={"user": "who"}).to_csv(folder / "log.csv", index=False)
    runner = Runner(folder, folder / "log.csv", SPEC)
    runner.flags = ["--user-column", "who"]
    runner.first = runner.finish()
    runner.spec.write_text(SPEC.replace("[10, 200]", "[10, 200, 100]"))
    runner.result = runner.finish("--extend", "--refit", ONE_WORKER)
    (runner.shards,) = (runner.workspace / "data").glob("log-*")
    return runner


def load(swept, uri):
    return osdl.load(uri, workspace=swept.workspace)


def test_each_setting_is_a_tune_trial_and_a_run_and_weak_ones_stop(swept):
    first = swept.first
    assert (first["metric"], first["trials"], first["stopped_early"], first["failed"]) == ("ndcg", 4, 2, 0)
    table = tune.ExperimentAnalysis(first["tune_experiments"][0]).dataframe()
    assert len(table.groupby(["config/shortlist", "config/signals.transitions"])) == len(table) == 4
    assert table.loc[table["fully_trained"], "val_ndcg"].max() == first["best"]["val_ndcg"]
    assert not [name for name in table if "test" in name]

    runs = trial_runs(swept.result).values()
    finished = [run.data.metrics for run in runs if run.data.tags["osdl.state"] == "finished"]
    assert len(runs) == 6 and all({"val_ndcg_sample", "test_ndcg_sample"} <= set(x.data.metrics) for x in runs)
    assert swept.result["best"]["val_ndcg"] == max(each["val_ndcg"] for each in finished)
    assert all(0 < each["test_ndcg"] < 1 for each in finished)


def test_an_extension_trains_only_what_is_new(swept):
    assert len(tune.ExperimentAnalysis(swept.result["tune_experiments"][1]).dataframe()) == 2


def test_a_trials_model_gives_its_figures_and_has_seen_only_the_training_part(swept):
    entry, (train, validation, _) = swept.result["leaderboard"][0], shard_parts(swept.shards)
    model = load(swept, f"runs:/{entry['run_id']}/model.npz")
    assert train["time"].max() < validation["time"].min() and model.state_.store.whole.size == len(train)
    assert osdl.evaluate(model, validation)["ndcg"] == pytest.approx(entry["val_ndcg"])


def test_a_stopped_trials_model_is_small_and_still_makes_lists(swept):
    client, sizes = mlflow_client(swept.result["tracking_uri"]), {}
    for run in trial_runs(swept.result).values():
        (file,) = client.list_artifacts(run.info.run_id)
        sizes[run.data.tags["osdl.state"]] = file.file_size, run.info.run_id
    assert sizes["stopped"][0] < sizes["finished"][0] / 10
    model, history = load(swept, f"runs:/{sizes['stopped'][1]}/model.npz"), pd.DataFrame({"user": "x", "item": [7]})
    assert (model.recommend("x", 5, history=history)["item"].astype(int) % 6 == 1).sum() >= 3


def test_the_winner_learns_from_validation_too_and_the_refit_from_everything(swept):
    best, parts = swept.result["best"], shard_parts(swept.shards)
    winner, refit = load(swept, best["model_uri"]), load(swept, swept.result["refit"]["model_uri"])
    assert [each.state_.store.whole.size for each in (winner, refit)] == [
        len(parts[0]) + len(parts[1]),
        sum(map(len, parts)),
    ]
    assert winner.state_.ranker.generator.settings == refit.state_.ranker.generator.settings
    assert winner.state_.ranker.generator.settings.shortlist == best["params"]["shortlist"]
    run = mlflow_client(swept.result["tracking_uri"]).get_run(best["run_id"])
    assert osdl.evaluate(winner, swept.shards)["ndcg"] == pytest.approx(best["test_ndcg"])
    assert (run.data.metrics["test_ndcg"], run.data.tags["osdl.winner"]) == (best["test_ndcg"], "true")
    assert winner.columns_["user"] == "who"


def test_the_table_the_view_and_the_report_follow_the_metric(swept, tmp_path):
    assert "val nDCG" in (printed := (swept.folder / "stderr").read_text()) and "RMSE" not in printed
    tags = mlflow_client(swept.result["tracking_uri"]).get_experiment_by_name("sweep").tags
    view = json.loads(json.loads(tags["mlflow.sharedViewState.osdl"])["state"])
    assert (view["orderByKey"], view["orderByAsc"]) == ("metrics.`val_ndcg`", False)
    page = osdl.build_report("sweep", tmp_path, workspace=swept.workspace).read_text()
    assert "What each setting does" in page and f"{swept.result['best']['test_ndcg']:.4f}" in page
    assert "RMSE" not in page


def test_only_better_lists_are_promoted(swept, root):
    promote = runpy.run_path(root / "pipelines/retrain.py")["promote_if_no_worse"]
    good, stale = load(swept, "models:/sweep@best"), osdl.fit(shard_parts(swept.shards)[0][:400], feedback="events")
    comparison = osdl.compare_models(good, stale, swept.shards)
    gain, low, high = comparison["differences"]["ndcg"]
    assert gain == pytest.approx(comparison["model"]["ndcg"] - comparison["other"]["ndcg"]) and 0 < low < gain < high
    assert comparison["left_out"] == 0
    with pytest.raises(osdl.OsdlError, match="cannot be compared fairly"):
        osdl.compare_models(good, load(swept, "models:/sweep@refit"), swept.shards)
    for _ in range(2):
        assert promote("models:/sweep@best", "shop", swept.shards, "ndcg", workspace=swept.workspace)
    objections = runpy.run_path(root / "pipelines/retrain.py")["objections"]
    assert objections(osdl.compare_models(stale, good, swept.shards), "ndcg", 0) == ["its nDCG is lower"]


def dataset_of(table, folder, method=None):
    ingest([table], folder / "shards", split=osdl.SplitOptions(method=method))
    return load_list_dataset(folder / "shards")


@pytest.mark.parametrize(
    ("kind", "method", "has_order"),
    [
        ("timed ratings", None, False),
        ("timed ratings", "time", True),
        ("untimed events", None, False),
        ("timed events", "random", False),
        ("ordered events", None, True),
    ],
)
def test_the_default_trial_is_osdl_fit_on_every_kind_of_data(kind, method, has_order, tmp_path):
    dataset, files = dataset_of(tables(kind)[0], tmp_path, method), JobFiles()
    settings, runner = default_trial(dataset.splits, 0), RankerRunner(dataset.splits, 0)
    assert dataset.splits.feedback.has_order == has_order
    other = type(settings)(**vars(settings) | {"neighbours": 5, "ease_items": 20})
    assert not runner.run(Segment(settings=other, points=RANKER_POINTS[:1], record=Record("a")), files).error
    assert not len(read_state(files.written["a.1.model.npz"]).users)
    record = runner.run(Segment(settings=settings, points=RANKER_POINTS[1:], record=Record("b")), files)
    train, validation, test = dataset.parts
    plain = osdl.fit(train, feedback=dataset.manifest.feedback)
    assert record.metrics["val_ndcg"] == pytest.approx(osdl.evaluate(plain, validation)["ndcg"])
    if kind == "timed ratings" and not has_order:
        state, result = make_list_winner(dataset, files, settings=settings, leaders=[record])
        assert result["evaluation"]["rmse"] < 1 and state.store.held_out.pairs.size == len(test)


def test_the_winner_on_a_log_that_does_not_repeat_lists_no_test_pair(tmp_path):
    dataset = dataset_of(shop_log(users=120), tmp_path)
    state, _ = make_list_winner(dataset, JobFiles(), settings=default_trial(dataset.splits, 0), leaders=[Record("a")])
    winner, test = osdl.OSDL.from_state(state), dataset.parts[2]
    test = test[test["user"].isin(winner.users_)]
    assert len(test) > 50 and not len(winner.recommend(test["user"], 50).merge(test, on=["user", "item"]))
    assert len(winner.recommend(test["user"], 50, repeats=True).merge(test, on=["user", "item"]))


@pytest.mark.filterwarnings("error::osdl.ReadWarning")
def test_trials_and_the_winner_aim_at_the_target_of_the_shards(tmp_path):
    options = osdl.ReadOptions(event_weights="view=1,cart=2,buy=4", session_column="session", context_columns="device")
    ingest([demo_shop(users=80, items=48, days=90)], tmp_path, options=options, split=osdl.SplitOptions(target="buy"))
    dataset, files = load_list_dataset(tmp_path), JobFiles()
    settings, runner = default_trial(dataset.splits, 0), RankerRunner(dataset.splits, 0)
    assert not runner.run(Segment(settings=settings, points=RANKER_POINTS[:1], record=Record("a")), files).error
    assert list(read_state(files.written["a.1.model.npz"]).schema.target) == ["buy"]
    record = runner.run(Segment(settings=settings, points=RANKER_POINTS[1:], record=Record("b")), files)
    train, validation, test = dataset.parts
    assert record.metrics["val_ndcg"] == pytest.approx(osdl.evaluate(osdl.fit(train, target="buy"), validation)["ndcg"])

    (searched,) = sampler_for(load_spec({"ranker": {"fadings": [["slow"]]}}), dataset.splits).propose([])
    assert searched.fadings == ("slow", "kind_0", "kind_1", "kind_2")

    state, result = make_list_winner(dataset, files, settings=settings, leaders=[record])
    bought = test[test["event"] == "buy"].dropna(subset="user")
    assert result["evaluation"]["target"] == ["buy"] and result["evaluation"]["ratings"] == len(bought)
    assert state.store.held_out.pairs.size == len(bought.drop_duplicates(["user", "item"]))
    assert set(state.store.whole.values) == {1, 2, 4} and state.schema.columns["context.device"] == "device"


def test_the_winner_reads_a_context_that_only_the_validation_part_bears_out(tmp_path):
    log = shop_log(users=200)
    log["device"] = (log["item"] % 2).where(np.arange(len(log)) >= 0.5 * len(log)).map({0: "phone", 1: "desk"})
    options, split = osdl.ReadOptions(context_columns="device"), osdl.SplitOptions(fractions=(45, 45, 10))
    ingest([log], tmp_path, options=options, split=split)
    dataset = load_list_dataset(tmp_path)
    state, _ = make_list_winner(dataset, JobFiles(), settings=default_trial(dataset.splits, 0), leaders=[Record("a")])
    assert not dataset.splits.feedback.contexts and "context" in state.ranker.generator.signals
    assert len(osdl.OSDL.from_state(state).recommend(0, context={"device": "phone"})) == 10


@pytest.mark.slow
def test_a_sweep_with_a_target_records_it_and_its_winner_and_refit_keep_it(tmp_path):
    demo_shop(users=80, items=48, days=90).rename(columns={"session": "visit"}).to_csv(
        tmp_path / "log.csv", index=False
    )
    runner = Runner(tmp_path, tmp_path / "log.csv", "{metric: ndcg, ranker: {networks: 1, steps: 100}}")
    result = runner.finish("--target=buy", "--session-column=visit", "--context-columns=device", "--refit", ONE_WORKER)
    client = mlflow_client(result["tracking_uri"])
    for entry in (result["leaderboard"][0], result["best"], result["refit"]):
        assert client.get_run(entry["run_id"]).data.params["target"] == "buy"
    for entry in (result["best"], result["refit"]):
        model = load(runner, entry["model_uri"])
        assert (model.target_, model.columns_["session"]) == (["buy"], "visit")
    assert "The target is 'buy'" in (tmp_path / "stderr").read_text()


def test_an_adaptive_search_keeps_to_its_ranges_and_follows_the_results(tmp_path):
    splits = dataset_of(tables("timed events")[0], tmp_path).splits
    ranker = {"rate": {"log": [1e-4, 0.1]}, "hidden": {"linear": [4, 64]}, "half_lives": [[0.1], [0.01, 0.1]]}
    sampler, generations = sampler_for(load_spec({"ranker": ranker, "search": {"adaptive": 40}}), splits), []
    while proposed := sampler.propose(generations):
        losses = [abs(np.log(each.rate / 0.01)) - 10 for each in proposed]
        results = zip(proposed, losses, strict=True)
        generations.append([TrialResult(settings=x, error=y, fully_trained=True, curve=((5, y),)) for x, y in results])
    trials = [result.settings for generation in generations for result in generation]
    assert len(set(map(trial_key, trials))) == 40 and {each.half_lives for each in trials} == {(0.1,), (0.01, 0.1)}
    assert all(1e-4 <= each.rate <= 0.1 and each.hidden in range(4, 65) for each in trials)
    assert np.mean([x.error for each in generations[-3:] for x in each]) < np.mean([x.error for x in generations[0]])
    assert [settings_from_dict(json.loads(json.dumps(each.to_dict()))) for each in trials] == trials
    automatic = sampler_for(load_spec({"metric": "ndcg"}), splits).propose([])
    assert len(automatic) == 4  # as more items for EASE would only repeat them
    assert default_trial(splits, 0) in automatic and {each.top_focus for each in automatic} == {0.1, 0.3}
    with pytest.raises(osdl.OsdlError, match="Its signals are ease, walk"):
        sampler_for(load_spec({"ranker": {"signals": {"content": 1}}}), splits)


def test_the_defaults_start_an_adaptive_search_and_are_never_stopped(tmp_path):
    splits = dataset_of(tables("timed events")[0], tmp_path).splits
    spec, defaults = load_spec("best").for_feedback("events").fallback, default_trial(splits, 0)
    first = sampler_for(spec, splits).propose([])
    assert first[0] == defaults and len(set(first)) == 8
    records = [Record(trial_key(each), curve=[{"val_ndcg": place}]) for place, each in enumerate(first)]
    going_on = Pruner(spec, 100, defaults).going_on(records, RANKER_POINTS, 1)
    assert going_on == {records[place].key for place in (0, 7)}
    elsewhere = load_spec({"ranker": {"rate": {"log": [0.05, 0.1]}}, "search": {"adaptive": 8}})
    assert defaults not in sampler_for(elsewhere, splits).propose([])


def test_auto_tries_no_fewer_than_one(tmp_path):
    splits = dataset_of(tables("timed ratings")[0], tmp_path).splits
    assert [each.networks for each in sampler_for(load_spec({"ranker": {"networks": "auto"}}), splits).propose([])] == [
        1,
        2,
    ]


def test_a_stored_trial_keeps_its_key():
    """If it moved, as by a new setting, a half-done sweep would train its finished trials again."""
    stored = {"ranker": PLAIN_RATINGS.to_dict() | {"shortlist": 100}, "seed": 0}
    assert trial_key(settings_from_dict(stored)) == "ae7be873af30d23b"


def test_the_presets_follow_the_kind_of_data():
    for name in ("quick", "best"):
        assert [load_spec(name).for_feedback(kind).metric for kind in ("ratings", "events")] == ["rmse", "ndcg"]
    assert load_spec({"seed": 3}).for_feedback("events") == replace(load_spec({"metric": "ndcg"}), seed=3)
    with pytest.raises(osdl.OsdlError, match="'paper' searches for the best predicted ratings"):
        load_spec("paper").for_feedback("events")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"metric": "ndcg", "kappa": [1, 2]}, "no use for kappa"),
        ({"metric": "mae", "ranker": "auto"}, "needs `metric: ndcg`"),
        ({"ranker": {"shortlists": 100}}, "shortlist"),
        ({"ranker": {"hidden": 2.5}}, "hidden must be a whole number"),
        ({"ranker": {"rate": {"log": [0.001, 0.1]}}}, "a grid cannot cover"),
        ({"ranker": {"fadings": ["slowly"]}}, "fadings cannot be 'slowly'"),
        ({"ranker": {"signals": {"walk": -1}}}, "at least 0"),
    ],
)
def test_a_wrong_spec_for_lists_names_its_fault(spec, message):
    with pytest.raises(osdl.OsdlError, match=message):
        load_spec(spec)

"""Searching for a sequence model."""

import json
import sys
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from logs import shop_log
from ray import tune
from sweeps import ONE_WORKER, Runner, kill_tree, mlflow_client, trial_runs

import osdl
from osdl.compat.journals import _BEST_ON_A_LOG
from osdl.data.ingest import ingest
from osdl.evaluation.list_dataset import JudgedUsers, load_list_dataset
from osdl.model.storage import read_state
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.sweep.fallback import usable_spec
from osdl.sweep.journal import Journal
from osdl.sweep.plan import spec_as_begun
from osdl.sweep.pruning import epoch_points
from osdl.sweep.results.mlflow_runs import trial_name
from osdl.sweep.samplers import sampler_for
from osdl.sweep.spec import load_spec
from osdl.sweep.trial import Record, settings_from_dict
from osdl.sweep.worker import sequences
from osdl.sweep.worker.final import FinalJob
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import Segment

SPEC = """
sequence: {width: 16, layers: 1, negatives: 64, epochs: 6, rate: [0.02, 0.0001], structure: [none, tree], kappa: 0.01}
"""
TINY = SequenceSettings(width=16, layers=1, negatives=64, epochs=3, rate=0.02)


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    ingest([shop_log(200)], folder := tmp_path_factory.mktemp("sequences") / "shards")
    return folder


@pytest.fixture(scope="module")
def swept(shards):
    """A sweep that is killed after five epochs, and run again with more workers."""
    runner = Runner(shards.parent, shards, SPEC)
    kill_tree(runner.start(5, ONE_WORKER))
    runner.release()
    runner.result = runner.finish()
    return runner


def load(swept, uri):
    return osdl.load(uri, workspace=swept.workspace)


def test_an_epoch_is_a_step_weak_trials_stop_and_a_killed_sweep_goes_on(swept):
    result, legs = swept.result, swept.legs()
    assert (result["trials"], result["stopped_early"], result["failed"], result["legs"]) == (4, 2, 0, 14)
    assert {each["params"]["rate"] for each in result["leaderboard"]} == {0.02}
    assert "Resuming" in (swept.folder / "stderr").read_text()
    # Only the epoch that was under way is begun twice.
    assert len(Counter((each.key, each.number) for each in legs)) == 14 == len(legs) - 1
    table = tune.ExperimentAnalysis(result["tune_experiments"][-1]).dataframe().query("fully_trained")
    assert table["training_iteration"].tolist() == [6, 6] and set(table["config/structure"]) == {"none", "tree"}


def test_each_trial_has_a_run_with_its_curves_and_its_dictionary(swept):
    client = mlflow_client(swept.result["tracking_uri"])
    for run in trial_runs(swept.result).values():
        epochs = 6 if run.data.tags["osdl.state"] == "finished" else 1
        for name in ("val_ndcg_sample", "test_ndcg_sample", "train_loss"):
            assert [x.step for x in client.get_metric_history(run.info.run_id, name)] == list(range(1, epochs + 1))
        model = load(swept, f"runs:/{run.info.run_id}/model.npz")
        assert model.state_.ranker.generator.signals["sequence"].network.weights["dictionary"].shape[1] == 16
        assert len(model.recommend("x", 5, history=pd.DataFrame({"user": "x", "item": [7]}))) == 5


def test_the_result_and_the_report_say_whether_the_winner_has_it(swept, shards, tmp_path):
    result = swept.result
    best, compared, winner = result["best"], result["sequence"], load(swept, result["best"]["model_uri"])
    assert ("sequence" in winner.state_.ranker.generator.signals) == compared["kept"]
    assert best["val_ndcg"] == compared["val_ndcg" if compared["kept"] else "plain_val_ndcg"]
    best_trial = mlflow_client(result["tracking_uri"]).get_run(result["leaderboard"][0]["run_id"])
    assert compared["epochs"] == best_trial.data.metrics["best_epoch"]
    assert osdl.evaluate(winner, shards)["ndcg"] == pytest.approx(best["test_ndcg"])
    page = osdl.build_report("sweep", tmp_path, workspace=swept.workspace).read_text()
    for text in (page, (swept.folder / "stderr").read_text()):
        assert f"{compared['plain_val_ndcg']:.4f}, and with the best one {compared['val_ndcg']:.4f}" in text
    assert "Learning curves" in page and "after epoch 1" in page


def run_epochs(runner, settings, files, between=lambda record: None):
    record = Record("trial")
    for point in epoch_points(settings.epochs, stopping=False):
        if record.state == "waiting":
            record = runner.run(Segment(settings=settings, points=[point], record=record), files)
            between(record)
    assert record.state == "finished", record.error
    return record


def test_a_damaged_checkpoint_is_trained_again_and_the_best_epoch_is_kept(shards, tmp_path, monkeypatch):
    def damage(record):
        """In turn, it is no archive at all, and has zeros from the middle of a large array's header."""
        if (file := tmp_path / record.checkpoint_file).exists():
            content = file.read_bytes()
            at = content.index(b"'shape'", content.index(b"dictionary.weight"))
            file.write_bytes(b"x" if record.legs % 2 else content[:at] + bytes(400) + content[at + 400 :])

    runner, files = sequences.SequenceRunner(load_list_dataset(shards).splits, 0, stops_early=True), JobFiles(tmp_path)
    first = run_epochs(runner, replace(TINY, epochs=2), files)
    weights = read_state(tmp_path / first.artifact_file).ranker.generator.signals["sequence"].network.weights

    scores = iter(np.repeat([0.1, 0.3, *[0.2] * 20], 2))
    monkeypatch.setattr(runner.task, "sampled_ndcg", lambda model, split: next(scores))
    record = run_epochs(runner, replace(TINY, epochs=20), files, damage)
    assert (len(record.curve), record.metrics) == (7, first.metrics | {"best_epoch": 2})
    kept = read_state(tmp_path / record.artifact_file).ranker.generator.signals["sequence"].network.weights
    np.testing.assert_equal(kept, weights)


@pytest.mark.slow
@pytest.mark.parametrize(("gains", "is_kept"), [((0.1, 0.1), True), ((0.5, -0.49), False)])
def test_the_winner_keeps_it_only_for_a_clear_gain_and_retraining_follows(gains, is_kept, tmp_path, monkeypatch):
    def measures(users, state):
        return {"ndcg": np.tile(gains, 20) * ("sequence" in state.ranker.generator.signals)}

    ingest([log := shop_log(40)], tmp_path / "shards")
    dataset, files = load_list_dataset(tmp_path / "shards"), JobFiles(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(JudgedUsers, "measures", measures)
        compared = sequences.compare_rankers(dataset, files, settings=TINY)[1]["sequence"]
    FinalJob(key="likely", inputs=[], make=partial(sequences.make_with_sequence, settings=TINY)).run(dataset, files)
    given = {"model": "likely.npz", "compared": compared, "leaders": [Record("trial")], "seed": 0}
    state, result = sequences.make_sequence_winner(dataset, files, **given)
    assert result["sequence"]["kept"] == ("sequence" in state.ranker.generator.signals) == is_kept
    if is_kept:
        osdl.promote(osdl.OSDL.from_state(state), "shop", workspace=tmp_path)
        more = log.tail(60).assign(item=lambda rows: rows["item"] + 1000, time=pd.Timestamp("2024-09-01"))
        osdl.retrain("shop", data=pd.concat([log, more]), workspace=tmp_path, force=True)
        old, new = state.ranker.generator, osdl.load("models:/shop@best", workspace=tmp_path).state_.ranker.generator
        assert new.settings.of_signals["sequence"] == old.settings.of_signals["sequence"] == vars(TINY)
        assert len(new.signals["sequence"].network.items) == new.catalogue > old.catalogue


def test_the_trainable_takes_a_log_and_goes_on_from_its_checkpoint(shards, tmp_path, monkeypatch):
    monkeypatch.setattr(tune, "with_parameters", lambda kind, **given: (kind, given))
    kind, given = osdl.trainable(shards, quiet=True)
    whole, resumed, other = (object.__new__(kind) for _ in range(3))
    for trial, width in ((whole, 16), (resumed, 16), (other, 8)):
        trial.setup(vars(TINY) | {"epochs": 2, "width": width}, **given)
    first = whole.step()
    whole.save_checkpoint(tmp_path)
    resumed.load_checkpoint(tmp_path), other.load_checkpoint(tmp_path)
    assert (last := resumed.step()) == whole.step() and other.step()["epoch"] == 1
    assert (first["done"], last["done"]) == (False, True) and last["val_ndcg"] > first["val_ndcg"]
    assert len(osdl.load(tmp_path).recommend("3")) == 10
    with pytest.raises(osdl.OsdlError, match="no setting 'rho'"):
        whole.reset_config({"rho": 1})


def test_best_falls_back_and_says_why_where_sequence_is_refused(shards, tmp_path, monkeypatch):
    def chosen(name, folder):
        said = []
        return usable_spec(load_spec(name), folder, osdl.data.shards.read_manifest(folder), said.append), said

    assert chosen("best", shards) == (load_spec("sequence"), [])
    ingest([shop_log(40).drop(columns="time")], tmp_path / "untimed")
    monkeypatch.setitem(sys.modules, "torch", None)
    for folder, reason in ((tmp_path / "untimed", "not split by time"), (shards, "pip install '.\\[sequence]'")):
        spec, (said,) = chosen("best", folder)
        assert set(spec.ranker) == {"ease_items", "shortlist", "evenness", "top_focus"}
        with pytest.raises(osdl.OsdlError, match=reason) as refusal:
            chosen("sequence", folder)
        assert str(refusal.value) in said
    with pytest.raises(osdl.OsdlError, match="--feedback events"):
        load_spec("sequence").for_feedback("ratings")


def test_a_sweep_of_best_resumes_the_search_that_it_began_with(tmp_path):
    today = load_spec("best").for_feedback("events")
    for number, begun in enumerate((load_spec(_BEST_ON_A_LOG), today.fallback, today)):
        (journal := Journal(tmp_path / str(number))).folder.mkdir()
        journal.write("plan", {"identity": begun.to_dict(), "edition": 0})
        assert spec_as_begun(today, journal) == begun
        assert spec_as_begun(today.fallback, journal) == (today.fallback if number else begun)


def test_the_preset_starts_from_the_defaults_and_gives_a_kappa_only_to_a_structure(shards):
    trials = sampler_for(load_spec("sequence"), load_list_dataset(shards).splits).propose([])
    assert trials[0] == SequenceSettings() and {each.structure for each in trials} == {"none", "toroid", "tree"}
    assert all((each.kappa > 0) == (each.structure != "none") for each in trials)
    assert [settings_from_dict(json.loads(json.dumps(each.to_dict()))) for each in trials] == trials


def test_a_trials_name_has_its_weight_decay_and_epochs_unless_they_are_the_defaults():
    usual = "width=64 layers=2 dropout=0.2 rate=0.004 negatives=256"
    assert trial_name(SequenceSettings()) == usual
    assert trial_name(SequenceSettings(weight_decay=0.5, epochs=4)) == f"{usual} weight_decay=0.5 epochs=4"


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"sequence": {"widht": 64}}, "width"),
        ({"sequence": {"dropout": 1}}, "below 1"),
        ({"sequence": {"rate": "auto"}}, "cannot be `auto`"),
        ({"sequence": {"kappa": 0.1}}, "Give both"),
        ({"sequence": {"structure": "tree"}}, "Give both"),
        ({"sequence": {"width": 8}, "ranker": "auto"}, "not both"),
        ({"sequence": {"width": 8}, "rho": 1}, "no use for rho"),
        ({"ranker": {"signals": {"sequence": 1}}, "fallback": {"ranker": "auto"}}, "needs that key beside it"),
    ],
)
def test_a_bad_spec_is_refused(spec, message):
    with pytest.raises(osdl.OsdlError, match=message):
        load_spec(spec)

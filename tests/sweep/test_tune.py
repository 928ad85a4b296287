"""What people who know Ray Tune get: its callbacks and its table in a sweep, and osdl in a Tuner of their own."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from ratings import read_splits, rmse
from sweeps import TRIALS, Runner, assert_same_sweep, trial_runs

import osdl

WITH_CALLBACKS = """
import json, logging, os, signal, sys
from ray import tune
from ray.tune.logger import TBXLoggerCallback
import osdl

def process():
    prefixes = ("RAY_", "TUNE_", "OSDL_", "PYTHON", "HOME", "LOG_")  # other libraries set a few on import
    levels = [logging.getLogger(name).level for name in ("ray", "ray.tune")]
    variables = {name: hash(value) for name, value in os.environ.items() if name.startswith(prefixes)}
    return [variables, levels, str(signal.getsignal(signal.SIGUSR1))]

class Watcher(tune.Callback):
    results, completed, environments = [], [], []

    def on_trial_result(self, iteration, trials, trial, result, **info):
        self.results.append({**result, "config": trial.config})
        self.environments.append(process()[0])
        print("seen")

    def on_trial_complete(self, iteration, trials, trial, **info):
        self.completed.append(trial.trial_id)

spec, data = sys.argv[1:]
before = process()
options = {"callbacks": [Watcher(), TBXLoggerCallback()], "workers": 1, "artifacts": "kept"}
result = osdl.run_sweep(spec, data, name="sweep", workspace="workspace", **options)
found = {"before": before, "after": process(), "during": Watcher.environments[-1]}
print(json.dumps({"result": result, "results": Watcher.results, "completed": Watcher.completed, **found}))
"""
OWN_TUNER = """
import json, sys
import osdl
from osdl.distributed.connection import RayConnection
(on_loopback := RayConnection(None)).open(lambda: None)
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

results = tune.Tuner(
    osdl.trainable(sys.argv[1], reports=4),
    param_space={"structure": osdl.Tree(levels=3), "centering": "item", "kappa": tune.loguniform(1e-4, 64)},
    tune_config=tune.TuneConfig(
        metric="val_rmse", mode="min", search_alg=OptunaSearch(seed=0), scheduler=ASHAScheduler(reduction_factor=2),
        num_samples=6, max_concurrent_trials=1, reuse_actors=True,
    ),
    run_config=tune.RunConfig(storage_path=sys.argv[2], verbose=0),
).fit()
found = [[each.metrics["training_iteration"], each.metrics["val_rmse"], each.checkpoint.path] for each in results]
print(json.dumps(found))
on_loopback.close()
"""


def last_line_of(runner, program, *arguments):
    process = runner.spawn([sys.executable, "-c", program, *map(str, arguments)], "sweep")
    assert process.wait(400) == 0, runner.stderr()
    return json.loads((runner.folder / "sweep.out").read_text().splitlines()[-1])


@pytest.fixture(scope="module")
def watched(reference, tmp_path_factory):
    runner = Runner(tmp_path_factory.mktemp("watched"), reference.data, reference.spec.read_text())
    runner.seen = last_line_of(runner, WITH_CALLBACKS, runner.spec, runner.data)
    return runner


def test_callbacks_see_each_setting_as_one_trial_and_each_segment_as_one_result(reference, watched):
    result, results = watched.seen["result"], watched.seen["results"]
    assert_same_sweep(result, reference.result)
    assert len(results) == result["legs"] > TRIALS
    assert sorted(watched.seen["completed"]) == sorted({each["trial_id"] for each in results})
    assert len(watched.seen["completed"]) == len({json.dumps(each["config"]) for each in results}) == TRIALS
    assert not [name for each in results for name in each if "test" in name]
    assert len(list(Path(result["tune_experiments"][0]).glob("*/events.out.tfevents.*"))) >= TRIALS


def test_tunes_own_table_has_each_trials_settings_and_errors(reference):
    from ray.tune import ExperimentAnalysis

    (folder,) = reference.result["tune_experiments"]
    table, best = ExperimentAnalysis(folder).dataframe(), reference.result["best"]
    assert len(table) == TRIALS and (~table["fully_trained"]).sum() == reference.result["stopped_early"]
    row = table.loc[table["val_rmse"].idxmin()]
    assert (row["val_rmse"], row["val_mae"]) == pytest.approx((best["val_rmse"], best["val_mae"]))
    for name in ("structure", "kappa", "rho", "batch_size", "centering"):
        assert row[f"config/{name}"] == best["params"][name]
    assert all(row[name] == best["params"][name] for name in ("scheme", "beta", "gamma0", "gamma1"))


def test_a_sweep_leaves_the_callers_output_environment_log_levels_and_signals_alone(watched):
    seen = watched.seen
    assert seen["after"] == seen["before"] and seen["during"] == seen["before"][0]
    assert (watched.folder / "sweep.out").read_text().count("seen\n") == len(seen["results"])


def test_a_cap_of_one_worker_uses_one_process_for_all_trials(watched):
    assert len({each.pid for each in watched.legs()}) == 1


def test_the_winner_outlives_a_workspace_whose_artifacts_are_elsewhere(watched, tmp_path):
    result, kept = watched.seen["result"], (watched.folder / "kept").as_uri()
    assert all(run.info.artifact_uri.startswith(kept) for run in trial_runs(result).values())
    database = shutil.copy(watched.workspace / "mlflow.db", tmp_path)
    assert not list(watched.workspace.rglob("*.npz"))
    assert len(osdl.load("models:/sweep@best", tracking_uri=f"sqlite:///{database}").users_) == 1500


@pytest.mark.parametrize(
    ("options", "message"),
    [({"callbacks": [print]}, "not a Tune callback"), ({"workers": 0}, "workers"), ({"artifacts": "z3://a"}, "z3://")],
)
def test_bad_options_are_refused_before_anything_is_made(tmp_path, options, message):
    with pytest.raises(osdl.OsdlError, match=message):
        osdl.run_sweep("quick", "demo", workspace=tmp_path / "workspace", **options)
    assert not list(tmp_path.iterdir())


def test_a_tuner_of_ones_own_stops_trials_early_and_leaves_models_that_load(reference, runner):
    results = last_line_of(runner, OWN_TUNER, reference.data, runner.folder / "results")
    assert len(results) == 6 and min(results)[0] < max(results)[0] == 4
    validation = read_splits(reference.data)[1]
    for _, reported, checkpoint in results:
        assert rmse(osdl.load(checkpoint).predict(validation), validation) == pytest.approx(reported, abs=1e-5)


@pytest.fixture
def training(reference):
    """Starts what `osdl.trainable` gives, in this process."""
    from osdl.evaluation.dataset import load_dataset
    from osdl.sweep.ray_tune.stepwise import OsdlTraining

    def start(**config):
        made = OsdlTraining.__new__(OsdlTraining)
        made.setup(config, load_dataset(reference.data), reports=3)
        return made

    return start


@pytest.mark.parametrize("settings", [{"passes": 2}, {"ridge": 1.0}, {"trainer": "variational", "passes": 6}])
def test_a_trial_that_goes_on_from_its_checkpoint_ends_as_an_unbroken_one(training, tmp_path, settings):
    unbroken, restored = (training(structure=osdl.Tree(3), **settings) for _ in range(2))
    assert not unbroken.step()["done"]
    unbroken.save_checkpoint(tmp_path)
    restored.load_checkpoint(tmp_path)
    reports = [[each.step(), each.step()] for each in (unbroken, restored)]
    assert reports[0] == reports[1] and reports[0][-1]["done"]


def test_a_misspelt_setting_is_named(training):
    with pytest.raises(osdl.OsdlError, match=r"no setting 'kapa'.*kappa"):
        training(kapa=1)


def test_a_log_that_is_split_at_random_is_refused():
    with pytest.raises(osdl.OsdlError, match="not split by time"):
        osdl.trainable("demo-log", split="random", quiet=True)

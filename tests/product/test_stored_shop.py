"""What e416acb stored of a shop with kinds of event, quantities, times and features opens, and answers as it did."""

import gzip
import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from released import answers_of_shop, assert_same_answers, shop_update
from sweeps import ONE_WORKER, Runner, osdl_command, trial_runs

import osdl
from osdl.tracking.workspace import Workspace

FOLDER = Path(__file__).parents[1] / "fixtures" / "release-e416acb"
EXPECTED = json.loads(gzip.decompress((FOLDER / "expected.json.gz").read_bytes()))
SWEEP = EXPECTED["sweep"]
STAGES = {
    "stored": lambda model: model,
    "refreshed": lambda model: model.refresh(),
    "updated": lambda model: model.partial_fit(shop_update(model)).refresh(),
}


def assert_same_but_for_corrections(model, expected):
    """Two answers of e416acb were wrong: lists for users with no events, and similar items of a well-known item."""
    users = [*map(str, range(40)), "1000", "1001", "2000", "2001", "9999"]
    counts = model.state_.histories(users).counts
    eventless = [user for user, count in zip(users, counts, strict=True) if not count]

    def kept(tables):
        tables = {question: pd.DataFrame(table) for question, table in tables.items() if question != "similar items"}
        return {
            question: table[~table["user"].isin(eventless)].reset_index(drop=True) if "lists" in question else table
            for question, table in tables.items()
        }

    answers = answers_of_shop(model)
    assert_same_answers(model, kept(expected), lambda _: kept(answers))
    assert len(set(answers["similar items"]["item"]) - set(expected["similar items"]["item"])) <= 1
    assert (answers["lists from user features"].query("user == '2000'")["item"].astype(int) % 6 == 2).all()


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("name", ["log", "ratings"])
def test_a_stored_model_answers_and_learns_as_it_did_also_once_it_is_saved_again(name, stage, tmp_path):
    model = STAGES[stage](osdl.load(FOLDER / f"{name}.npz"))
    model.save(tmp_path / "after.npz")
    osdl.load(FOLDER / f"{name}.npz").save(tmp_path / "before.npz")
    for each in (model, osdl.load(tmp_path / "after.npz"), STAGES[stage](osdl.load(tmp_path / "before.npz"))):
        assert_same_but_for_corrections(each, EXPECTED[name][stage])


@pytest.mark.slow
def test_stored_shards_hold_their_events_and_give_a_model_their_features_and_kinds(tmp_path):
    log = pd.read_csv(FOLDER / "events.csv.gz", parse_dates=["time"])
    log["weight"] = log["quantity"] * log["action"].map({"view": 1, "buy": 4, "hide": -2})
    columns = ["user", "item", "time", "weight"]
    read = osdl.read_events(FOLDER / "shards").astype({"user": int, "item": int})
    assert sorted(read[columns].to_numpy().tolist()) == sorted(log[columns].to_numpy().tolist())

    completed = osdl_command("fit", FOLDER / "shards", "--out", tmp_path / "model.npz")
    assert completed.returncode == 0, completed.stderr
    model = osdl.load(tmp_path / "model.npz")
    assert "2000" in set(map(str, model.users_))  # who has only features
    assert set(model.recommend(0, where={"aisle": "aisle 2"})["item"].astype(int) % 6) == {2}
    best = model.recommend(9000, 1, history=pd.DataFrame({"user": [9000], "item": 3, "event": "buy"}), repeats=False)
    assert int(best["item"][0]) % 6 == 3


@pytest.mark.slow
def test_a_stored_folder_of_lists_holds_its_models_lists_and_is_replaced(tmp_path):
    folder = shutil.copytree(FOLDER / "lists", tmp_path / "lists")
    stored, old_parts = pd.read_parquet(folder), set(folder.glob("*.parquet"))
    written = osdl.write_recommendations(FOLDER / "log.npz", folder, n=5, workers=1, quiet=True)
    lists = pd.read_parquet(folder)
    assert old_parts.isdisjoint(folder.iterdir()) and (folder / "_SUCCESS").exists()
    assert written["rows"] == len(lists) == len(stored) and lists.dtypes[list(stored)].equals(stored.dtypes)
    assert len(lists.merge(stored, on=["user", "item", "rank"])) >= 0.99 * len(stored)


@pytest.fixture
def stored_sweeps(tmp_path):
    with tarfile.open(FOLDER / "workspace.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return Runner(tmp_path, shutil.copytree(FOLDER / "shards", tmp_path / "shards"), (FOLDER / "spec.yaml").read_text())


@pytest.mark.slow
def test_a_half_done_sweep_for_lists_keeps_its_trials_and_repeats_no_finished_work(stored_sweeps):
    runner = stored_sweeps
    assert runner.finish("--name", "finished")["best"] == SWEEP["best"] and not runner.legs()
    resumed = runner.finish(ONE_WORKER)
    assert {key: run.data.tags["osdl.state"] for key, run in trial_runs(resumed).items()} == SWEEP["states"]
    left = {(key, 1) for key, state in SWEEP["states"].items() if state == "finished"} - set(map(tuple, SWEEP["done"]))
    assert [(each.key, int(each.number)) for each in runner.legs()] == list(left) != []
    assert resumed["best"]["val_ndcg"] == pytest.approx(SWEEP["best"]["val_ndcg"], rel=0.03)
    assert len(osdl.load("models:/sweep@best", workspace=runner.workspace).recommend(0)) == 10


@pytest.mark.slow
def test_a_finished_sweep_for_lists_gives_its_winner_its_trials_and_its_report(stored_sweeps):
    workspace = stored_sweeps.workspace
    assert_same_but_for_corrections(osdl.load("models:/finished@best", workspace=workspace), SWEEP["winner"])
    visit = pd.DataFrame({"user": ["new"], "item": "7"})
    files = list(workspace.glob("artifacts/finished/*/artifacts/model.npz"))
    assert len(files) == len(SWEEP["states"])
    for file in files:  # a stopped trial's is a compact one, with no users
        trial = osdl.load(f"runs:/{file.parents[1].name}/model.npz", workspace=workspace)
        assert (trial.recommend("new", 5, history=visit)["item"].astype(int) % 6 == 1).sum() >= 3
    page = osdl.build_report("finished", stored_sweeps.folder, workspace=workspace).read_text()
    assert f"{SWEEP['best']['test_ndcg']:.4f}" in page


LISTS_FROM_PYFUNC = """
import sys
import mlflow, pandas
mlflow.set_tracking_uri(sys.argv[1])
model = mlflow.pyfunc.load_model("models:/finished@best")
print(model.predict(pandas.DataFrame({"user": list(map(str, range(40)))}), {"top_n": 10}).to_json(orient="records"))
"""


@pytest.mark.slow
@pytest.mark.parametrize("first", ["import osdl.tracking.pyfunc\n", ""], ids=["installed code", "its own code"])
def test_a_stored_winner_for_lists_loads_through_pyfunc(stored_sweeps, first):
    workspace = stored_sweeps.workspace
    Workspace(workspace).open()  # MLflow's own client needs the paths of its new place
    arguments = [first + LISTS_FROM_PYFUNC, f"sqlite:///{workspace}/mlflow.db"]
    printed = subprocess.check_output([sys.executable, "-c", *arguments], cwd=stored_sweeps.folder)
    lists = pd.DataFrame(json.loads(printed)).astype({"user": str, "item": str})
    assert len(lists) == 400
    assert len(lists.merge(pd.DataFrame(SWEEP["winner"]["lists"]), on=["user", "item", "rank"])) >= 396

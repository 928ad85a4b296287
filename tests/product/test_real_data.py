import os
import runpy
from pathlib import Path

import numpy as np
import pytest
from ratings import read_splits, rmse
from sweeps import Runner

import osdl
from osdl.data.ingest import ingest

pytestmark = pytest.mark.real_data


def folder_in(variable):
    if not Path(os.environ.get(variable) or "/nowhere").is_dir():
        pytest.skip(f"{variable} does not name a folder with the data set")
    return Path(os.environ[variable])


def test_the_papers_best_settings_are_reproduced_on_jester(tmp_path):
    folder_in("OSDL_JESTER_DIR")
    ingest(["jester"], tmp_path / "shards")
    train, validation, test = read_splits(tmp_path / "shards")
    toroid = osdl.OSDL(osdl.Toroid(10, 4), 2**-10, 1 / 32, 8, correction="S1_0").fit(train, validation)
    bounds = toroid.predict_interval(test, 0.9)
    assert rmse(bounds["prediction"], test) <= 4.0774
    assert np.abs(bounds["prediction"] - test["rating"]).mean() <= 3.1544
    assert 0.89 <= test["rating"].between(bounds["lower"], bounds["upper"]).mean() <= 0.91
    assert rmse(osdl.OSDL(osdl.Tree(4), 2**-2).fit(train, validation).predict(test), test) <= 4.13


def test_quick_beats_the_biases_on_movielens(tmp_path):
    runner = Runner(tmp_path, folder_in("OSDL_MOVIELENS_DIR") / "ratings.csv", "")
    runner.spec = "quick"
    result = runner.finish()
    assert result["best"]["test_rmse"] <= result["baselines"]["bias"]["test_rmse"] - 0.005


@pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
@pytest.mark.parametrize(
    ("variable", "file"), [("OSDL_MOVIELENS_DIR", "ratings.csv"), ("OSDL_MOVIETWEETINGS_DIR", "ratings-100K.dat")]
)
def test_one_call_beats_both_baselines_on_real_catalogues(variable, file, tmp_path):
    ingest([folder_in(variable) / file], tmp_path / "shards")
    train, validation, test = read_splits(tmp_path / "shards")
    result = osdl.evaluate(osdl.fit(train, validation), test)
    assert result["rmse"] < result["baselines"]["bias"]["rmse"] - 0.025
    assert result["ndcg"] > 1.2 * result["baselines"]["most_liked"]["ndcg"]


def mean_ndcg(lists, task):
    """Over the test's users. An item that the model cannot know counts as missed."""
    relevant = task.test[["user", "item"]].drop_duplicates()
    discounts = 1 / np.log2(np.arange(task.k) + 2)
    hits = lists.merge(relevant)
    best = np.cumsum(discounts)[relevant.groupby("user").size().clip(upper=task.k) - 1]
    gains = hits.assign(gain=discounts[hits["rank"] - 1]).groupby("user")["gain"].sum()
    return np.mean(gains.reindex(np.sort(relevant["user"].unique()), fill_value=0).to_numpy() / best)


# The floors are about 3% below the figures of docs/results.md.
@pytest.mark.filterwarnings("ignore::osdl.FallbackWarning")
@pytest.mark.parametrize(("name", "floor"), [("retail", 0.388), ("beauty", 0.0639), ("movietweetings", 0.1455)])
def test_one_call_keeps_its_ndcg_on_real_logs(name, floor, root):
    read, _ = runpy.run_path(root / "benchmarks" / "protocols.py")["TASKS"][name]
    task = read(folder_in("OSDL_LOGS_DIR"))
    history = None if task.history is task.train else task.history
    lists = osdl.fit(task.train).recommend(task.test["user"].unique(), task.k, history=history)
    assert mean_ndcg(lists, task) >= floor

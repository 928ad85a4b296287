import pytest
from films import error, films
from ratings import read_splits
from sweeps import ONE_WORKER, Runner

import osdl

SPEC = """
structures:
  - tree: {levels: 3}
trainer: variational
prior_ridge: [3, 10]
passes: 8
correction: {beta: [1]}
blend: true
ranking: true
"""


@pytest.mark.filterwarnings("error::osdl.FallbackWarning")
def test_trials_learn_from_facts_and_the_winner_and_its_refit_hold_them(tmp_path):
    data = films()
    for name in ("train", "items", "users"):
        getattr(data, name).to_csv(tmp_path / f"{name}.csv", index=False)
    runner = Runner(tmp_path, tmp_path / "train.csv", SPEC)
    runner.flags = ["--items", tmp_path / "items.csv", "--users", tmp_path / "users.csv"]
    result = runner.finish("--refit", ONE_WORKER)
    winner, refit = (osdl.load(f"models:/sweep@{alias}", workspace=runner.workspace) for alias in ("best", "refit"))
    (shards,) = runner.workspace.glob("data/train-*")
    assert error(winner, read_splits(shards)[2]) == pytest.approx(result["best"]["test_rmse"], abs=1e-5)
    for model in (winner, refit):
        assert model.facts_["column"].tolist() == ["title", "genres", "year", "club"]
        assert max(error(model, data.of_new_items), error(model, data.of_new_users)) < 0.45
        model.add_items(data.items.tail(1).assign(item="later"))
        assert model.predict([(3, "later")]) == pytest.approx(model.predict([(3, 159)]), abs=1e-4)

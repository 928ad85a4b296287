"""The same sweep on another day: wider, under a production name, or after something was deleted."""

import json
import shutil

import pandas as pd
import pytest
from sweeps import ONE_WORKER, SPEC, TRIALS, mlflow_client, trial_runs

import osdl
from osdl.sweep.api import plan_sweep
from osdl.sweep.journal import Journal
from osdl.sweep.plan import check_plan, spec_as_begun
from osdl.sweep.spec import load_spec

# The plan that the first release stored for its `quick` preset.
FIRST_QUICK = {
    "structures": [{"toroid": {"side": 10, "radius": [3, 4]}}, {"tree": {"levels": [4, 5]}}],
    **dict.fromkeys(("kappa", "rho", "centering", "ridge", "passes"), "auto"),
}


@pytest.fixture
def again(reference, runner):
    """Runs a copy of the finished reference sweep again, in this process."""
    shutil.copytree(reference.workspace, runner.workspace)
    return lambda **options: osdl.run_sweep(
        runner.spec, runner.data, name="sweep", workspace=runner.workspace, **options
    )


def test_a_wider_grid_trains_only_what_is_new_and_moves_the_production_name(reference, runner, again):
    first = again(model="production")
    assert (first["best"]["model_uri"], first["best"]["version"]) == ("models:/production@best", "1")
    before = trial_runs(first)

    runner.spec.write_text(SPEC.replace("levels: 3", "levels: [3, 4]").replace("2^-2,", "2^-4, 2^-2,"))
    with pytest.raises(osdl.OsdlError, match="Add --extend"):
        again()
    result = runner.finish("--extend", "--model", "production", ONE_WORKER)
    after = trial_runs(result)
    assert len(after) == 30 and {each.key for each in runner.legs()} == after.keys() - before.keys()
    assert all(after[key].info.run_id == run.info.run_id for key, run in before.items()) and len(before) == TRIALS
    assert result["best"]["val_rmse"] == min(run.data.metrics.get("val_rmse", 99) for run in after.values())
    aliases = mlflow_client(result["tracking_uri"]).get_registered_model("production").aliases
    assert {alias: str(version) for alias, version in aliases.items()} == {"best": "2", "previous": "1"}
    assert again(extend=True, model="production") == result

    runner.spec.write_text(SPEC)
    with pytest.raises(osdl.OsdlError, match="can only add values"):
        again(extend=True)


@pytest.mark.parametrize(
    ("change", "widens"),
    [
        ({"kappa": [1, 2, 4]}, True),
        ({"kappa": "auto"}, True),
        ({"ranking": True}, True),
        ({"kappa": [2, 4]}, False),
        ({"rho": 0.5}, False),
        ({"seed": 1}, False),
        ({"metric": "mae"}, False),
    ],
)
def test_what_counts_as_wider(tmp_path, change, widens):
    journal, first = Journal(tmp_path), {"kappa": [1, 2]}
    journal.write("plan", {"identity": load_spec(first).to_dict()})
    identity = load_spec(first | change).to_dict()
    with pytest.raises(osdl.OsdlError, match="Add --extend" if widens else "Give this one another --name"):
        check_plan("sweep", journal, identity, extend=False)
    if widens:
        assert check_plan("sweep", journal, identity, extend=True)
    else:
        with pytest.raises(osdl.OsdlError, match=f"{next(iter(change))} was"):
            check_plan("sweep", journal, identity, extend=True)


def test_a_sweep_that_began_with_the_first_quick_preset_keeps_it(tmp_path):
    journal, first = Journal(tmp_path), load_spec(FIRST_QUICK)
    (tmp_path / "plan.json").write_text(json.dumps({"format_version": 1, "identity": first.to_dict(), "trials": []}))
    assert spec_as_begun(load_spec("quick"), journal) == first
    assert spec_as_begun(load_spec("best"), journal) == load_spec("best")


@pytest.mark.parametrize(
    ("delete", "message"),
    [
        (lambda client, result: client.delete_experiment(result["experiment_id"]), "experiment 'sweep' was deleted"),
        (lambda client, result: client.delete_run(result["best"]["run_id"]), "winning run .* was deleted"),
        (lambda client, result: client.delete_registered_model("sweep"), "model 'sweep' was deleted"),
    ],
)
def test_a_finished_sweep_names_what_was_deleted(again, delete, message):
    result = again()
    delete(mlflow_client(result["tracking_uri"]), result)
    with pytest.raises(osdl.OsdlError, match=message):
        again()


def test_a_result_is_a_plain_dict_that_a_notebook_shows_as_tables(again):
    result = again()
    assert isinstance(result, dict) and json.loads(json.dumps(result)) == result
    result["name"] = "<b>mine"
    page = result._repr_html_()
    assert f"{result['best']['test_rmse']:.4f}" in page and "nDCG@10" in page and "&lt;b&gt;mine" in page


def test_a_dry_run_refuses_bad_names_and_warns_of_constant_ratings(reference):
    for names in ({"name": "a/b"}, {"model": "a@b"}):
        with pytest.raises(osdl.OsdlError, match="cannot name"):
            plan_sweep("quick", reference.data, **names)
    frame = pd.read_csv(reference.folder / "ratings.csv").assign(rating=3)
    plan = plan_sweep(reference.spec, frame, name="mine", quiet=True)
    assert plan["name"] == "mine" and "Every training rating is 3" in plan["warnings"][0]


def test_a_dry_run_knows_the_disk_that_a_sweep_takes(reference):
    used = sum(file.stat().st_size for file in (reference.workspace / "artifacts").rglob("*"))
    assert used / 4 < plan_sweep(reference.spec, reference.data, quiet=True)["estimated_disk_bytes"] < 4 * used

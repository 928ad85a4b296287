import copy
import io
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from ratings import read_splits
from sweeps import assert_refused, osdl_command
from typer.testing import CliRunner

import osdl
from osdl.cli.commands.models import forget
from osdl.cli.main import app


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def in_process(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def table(*arguments):
    completed = osdl_command(*arguments)
    assert completed.returncode == 0, completed.stderr
    return pd.read_csv(io.StringIO(completed.stdout), dtype={"user": str, "item": str})


def test_predict_reads_a_saved_spreadsheet_and_marks_fallbacks(model, saved, tmp_path):
    (tmp_path / "pairs.csv").write_text("Movie ID;User ID\n3;7\n3;nobody\n", encoding="utf-16")
    found = table("predict", saved, tmp_path / "pairs.csv", "--interval", "0.8")
    expected = model.predict_interval(pd.DataFrame({"user": [7], "item": [3]}), 0.8)
    np.testing.assert_allclose(found.loc[:0, list(expected)], expected, rtol=1e-5)
    assert found["fallback"].tolist() == [False, True]


def test_recommend_explain_and_similar(model, saved, tmp_path):
    titles, history = tmp_path / "titles.csv", tmp_path / "history.csv"
    titles.write_text("item,title\n" + "".join(f'{item},"Joke, no. {item}"\n' for item in model.items_))
    history.write_text("user,item,rating\nnew,1,9\nnew,2,-4.5\n")
    found = table("recommend", saved, "--history", history, "-n", 3, "--titles", titles)
    assert found["item"].tolist() == model.recommend(n=3, history=pd.read_csv(history))["item"].tolist()
    assert found["title"][0] == f"Joke, no. {found['item'][0]}"
    assert osdl_command("recommend", saved, "--out", tmp_path / "all.parquet").returncode == 0
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "all.parquet"), model.recommend())
    printed = json.loads(osdl_command("recommend", saved, 7, 8, "--json").stdout)
    assert printed["recommendations"] == model.recommend([7, 8]).to_dict("records")
    assert table("explain", saved, 7, 3)["item"].tolist() == model.explain(7, 3)["item"].tolist()
    assert table("similar", saved, 3)["item"].tolist() == model.similar_items(3)["item"].tolist()


def test_an_update_is_a_new_version_and_leaves_the_old_one(reference, saved, tmp_path):
    workspace = shutil.copytree(reference.workspace, tmp_path / "copy")
    more = read_splits(reference.data)[1].assign(user=lambda frame: "new " + frame["user"])
    more.to_csv(tmp_path / "more.csv", index=False)
    completed = osdl_command("update", "models:/sweep@best", tmp_path / "more.csv", "--workspace", workspace)
    assert completed.stdout.strip() == "models:/sweep/2", completed.stderr
    old, new = (osdl.load(f"models:/sweep{which}", workspace=workspace) for which in ("@best", "@updated"))
    assert len(old.users_) == 1500 < len(new.users_)
    np.testing.assert_array_equal(old.partial_fit(more).dictionary_, new.dictionary_)
    assert not list(reference.workspace.rglob("model/MLmodel"))[1:]
    assert_refused(osdl_command("update", saved, tmp_path / "more.csv", "--out", saved), "would overwrite")

    assert osdl_command("forget", "models:/sweep@best", 7, "--workspace", workspace).returncode == 0
    held = [osdl.load(f"models:/sweep{which}", workspace=workspace).users_ for which in ("@best", "@updated", "/1")]
    assert ["7" in users for users in held] == [False, False, True] and len(held[1]) == len(new.users_) - 1


def test_update_and_history_refuse_a_rating_far_off_the_scale_until_it_is_widened(saved, tmp_path):
    more, out = tmp_path / "more.csv", tmp_path / "updated.npz"
    more.write_text("user,item,rating\n7,3,55\n")
    for command in (["update", saved, more, "--out", out], ["predict", saved, more, "--history", more]):
        with pytest.raises(osdl.OsdlError, match="rating 55, which is far outside") as refusal:
            in_process(*command)
        assert out.exists() == (command[0] == "predict")
        in_process(*command, re.search(r"--scale=\S+\d", str(refusal.value))[0])
    assert osdl.load(out).scale_[1] == 55


def test_commands_print_ids_as_text_and_leave_a_model_s_own_type_alone(model, tmp_path):
    path, more, out = tmp_path / "model.npz", tmp_path / "more.csv", tmp_path / "updated.npz"
    copy.copy(model).set_params(id_type="integer").save(path)
    assert json.loads(in_process("recommend", path, 7, "--json"))["recommendations"][0]["user"] == "7"
    more.write_text("user,item,rating\n7,3,1\n")
    in_process("update", path, more, "--out", out)
    assert osdl.load(out).users_[0] == 1


def test_forget_changes_a_file_in_place_and_loses_no_other_command_s_change(model, saved, tmp_path):
    saved.chmod(0o600)
    link = tmp_path / "link.npz"
    link.symlink_to(saved)
    printed = json.loads(in_process("forget", link, 7, "nobody", "--json"))
    assert printed == {"model_uri": str(link), "users": 1, "ratings": model.state_.store.whole.counts[6]}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda user: forget(str(saved), [user]), "1234"))
    assert set(model.users_) - set(osdl.load(saved).users_) == set("12347") and saved.stat().st_mode & 0o777 == 0o600
    with pytest.raises(osdl.OsdlError, match="none of these users"):
        in_process("forget", saved, 7)
    in_process("forget", saved, 8, "--out", tmp_path / "other.npz")
    assert "8" in osdl.load(saved).users_ and "8" not in osdl.load(tmp_path / "other.npz").users_


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["similar", "models:/swep@best", 1], "Did you mean 'sweep'"),
        (["similar", "models:/sweep@bset", 1], "Did you mean 'best'"),
        (["similar", "runs:/0123/model.npz", 1], "could not be fetched"),
        (["report", "swep"], "Did you mean 'sweep'"),
        (["sweep", "--name", "a/b"], "cannot name a sweep"),
    ],
)
def test_mistakes_get_a_message(reference, arguments, message):
    assert_refused(osdl_command(*arguments, "--workspace", reference.workspace), message)


def test_the_report_needs_only_mlflow(reference, tmp_path):
    workspace = shutil.copytree(reference.workspace, tmp_path / "copy", ignore=shutil.ignore_patterns("sweeps", "data"))
    assert osdl_command("report", "sweep", "--workspace", workspace, cwd=tmp_path).returncode == 0
    page, best = (tmp_path / "sweep.html").read_text(), reference.result["best"]
    assert page.count('src="data:image/png') == 4 and not re.search(r'(src|href)="(?!data:)', page)
    assert f"{best['test_rmse']:.4f}" in page and f"{best['test_mae']:.4f}" in page and "apart" in page
    assert "edge of the grid" in page and "equal amount of training" in page
    assert [path.read_text() for path in workspace.rglob("report.html")] == [page]


def test_an_update_with_no_retraining_learns_nothing_and_says_when_a_refit_is_due(model, parts, saved, tmp_path):
    more, out = parts[2].assign(user=lambda frame: "new " + frame["user"]), tmp_path / "updated.npz"
    more.to_csv(tmp_path / "more.csv", index=False)
    done = osdl_command("update", saved, tmp_path / "more.csv", "--out", out, "--no-retrain")
    assert "refit is due" in done.stderr.lower(), done.stderr
    updated = osdl.load(out)
    assert set(more["user"]) <= set(updated.users_) and updated.refit_due_
    np.testing.assert_array_equal(updated.dictionary_, model.dictionary_)

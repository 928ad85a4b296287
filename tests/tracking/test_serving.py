import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import requests
from sweeps import OSDL, free_port, is_listening, wait_until

import osdl
from osdl.tracking.client import quiet_mlflow
from osdl.tracking.packaging import save_pyfunc


def listening_addresses(process):
    processes = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    return {link.laddr.ip for each in processes for link in each.net_connections() if link.status == "LISTEN"}


def test_the_winner_loads_from_its_own_code_and_gives_the_logged_error(reference, tmp_path):
    # With -S the checkout's install is out of sight, and the model's requirements leave out the rest.
    script = f"""
import sys
sys.path.append({str(Path(np.__file__).parents[1])!r})
sys.modules.update(dict.fromkeys(["ray", "typer", "python_calamine", "polars", "optuna", "rich", "filelock"]))
import json
import os, mlflow, numpy as np, pandas as pd
mlflow.set_tracking_uri({reference.result["tracking_uri"]!r})
model = mlflow.pyfunc.load_model("models:/sweep@best")
ratings = pd.read_parquet({str(reference.data)!r})
test, train = (ratings[ratings["split"] == name].drop(columns="split") for name in ("test", "train"))
blanks = pd.concat([test.assign(rating=np.nan), train]).assign(user=lambda frame: "new " + frame["user"])
pairs = test[["user", "item"]]
answers = [model.predict(pairs), model.predict(pairs.astype(int)), model.predict(blanks)[: len(test)]]
errors = [float(np.sqrt(np.mean((answer - test["rating"]) ** 2))) for answer in answers]
print(json.dumps([errors, type(model.get_raw_model()).__module__, len(model.predict(model.input_example))]))
"""
    from osdl.kernels.cache import kernel_folder

    settings = {"NUMBA_CACHE_DIR": str(kernel_folder().parent), "PYTHONDONTWRITEBYTECODE": "1"}
    output = subprocess.check_output([sys.executable, "-S", "-c", script], cwd=tmp_path, env=os.environ | settings)
    errors, source, examples = json.loads(output)
    assert errors == pytest.approx([reference.result["best"]["test_rmse"]] * 3, abs=1e-4)
    assert source.startswith("osdl_") and examples == 3


def test_a_blend_with_a_ranker_needs_only_the_logged_requirements(parts, tmp_path):
    model = osdl.fit(parts[0].astype({"user": int, "item": int}))
    with quiet_mlflow():
        save_pyfunc(model, tmp_path / "model")
    # The logged model's own code, with no import allowed to it but the standard library and its requirements.
    script = """
import builtins, json, os, sys
import mlflow, pandas as pd
sys.modules["osdl"], [own] = None, os.listdir("model/code")
allowed = {line.split("==")[0] for line in open("model/requirements.txt")} | {own, "llvmlite"}
usual = builtins.__import__
def checked(name, scope=None, *others, **keywords):
    if (scope or {}).get("__name__", "").startswith("osdl"):
        assert name.split(".")[0] in allowed | sys.stdlib_module_names, name
    return usual(name, scope, *others, **keywords)
builtins.__import__ = checked
model, rows = mlflow.pyfunc.load_model("model"), pd.DataFrame({"user": [1, 2], "item": [1, 2], "rating": [None, 5]})
answers = model.predict(rows, {"fallback": True}), model.predict(rows, {"top_n": 3, "exclude": ["5"]})
assert "osdl-source-" in sys.modules[f"{own}.model"].__file__
print(json.dumps(answers[1].to_dict("records")))
"""
    lists = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    history = pd.DataFrame({"user": [2], "item": [2], "rating": [5]})
    assert lists == model.recommend([1, 2], 3, history, exclude=[5]).to_dict("records")


def test_a_logged_model_hides_no_installed_osdl_and_a_later_release_runs_its_own_code(model, tmp_path, root):
    later = shutil.copytree(root / "osdl", tmp_path / "later" / "osdl", ignore=shutil.ignore_patterns("__pycache__"))
    with (later / "tracking" / "pyfunc.py").open("a") as source:
        source.write('PARAMETERS["novel"] = ("long", 0)\nRatingModel.predict = lambda *_, **__: ["later"]\n')
    model.save(tmp_path / "model.npz")
    with quiet_mlflow():
        save_pyfunc(tmp_path / "model.npz", tmp_path / "today")
    script = """
import sys
from pathlib import Path
sys.path.insert(0, "later")
from osdl.tracking.packaging import save_pyfunc
save_pyfunc(Path("model.npz"), Path("tomorrow"))
sys.path.remove("later")
for name in [name for name in sys.modules if name.split(".")[0] == "osdl"]:
    del sys.modules[name]

import mlflow, pandas as pd
path = list(sys.path)
today, tomorrow = map(mlflow.pyfunc.load_model, ("today", "tomorrow"))
import osdl
from osdl.sweep.spec import presets
assert sys.path == path and "quick" in presets() and isinstance(today.get_raw_model(), osdl.OSDL)
rows = pd.DataFrame({"user": [1], "item": [1]})
assert tomorrow.predict(rows) == ["later"] and today.predict(rows) == osdl.load("model.npz").predict(rows)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_mlflows_evaluation_is_warned_of_ratings_among_the_inputs(model, parts, workspace, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", workspace.tracking_uri)
    with quiet_mlflow() as mlflow:
        save_pyfunc(model, tmp_path / "model")
        pyfunc, test = mlflow.pyfunc.load_model(tmp_path / "model"), parts[2].head(50)
        options = {"model_type": "regressor", "evaluators": ["regressor"]}
        with pytest.warns(UserWarning, match="Every row has a rating"):
            mlflow.models.evaluate(pyfunc, test.assign(truth=test["rating"]), targets="truth", **options)
    with warnings.catch_warnings(action="error", category=UserWarning):
        pyfunc.predict(test.drop(columns="rating"))
        pyfunc.predict(test, params={"top_n": 1})


@pytest.fixture
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=2000,1000"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_ui_shows_the_workspace_with_the_winner_first(reference, runner, browser):
    port = free_port()
    server = runner.spawn([*OSDL, "ui", "--workspace", reference.workspace, "--port", str(port)], "ui")
    wait_until(lambda: is_listening(port) or server.poll())
    found = requests.get(
        f"http://127.0.0.1:{port}/api/2.0/mlflow/experiments/get-by-name?experiment_name=sweep", timeout=90
    )
    assert found.json()["experiment"]["experiment_id"] == reference.result["experiment_id"]
    assert listening_addresses(server) == {"127.0.0.1"}

    def first_row():
        script = "return [...document.querySelectorAll('[row-index=\"0\"] [col-id]')].map(cell => cell.innerText)"
        return " ".join(browser.execute_script(script))

    best = reference.result["best"]
    browser.get(re.search(r"http://\S+", (runner.folder / "ui.err").read_text())[0])
    wait_until(lambda: all(str(text) in first_row() for text in (best["trial"], "true", best["test_rmse"])), 90)
    assert str(best["val_rmse"]) in first_row() and reference.result["fingerprint"][:12] in first_row()

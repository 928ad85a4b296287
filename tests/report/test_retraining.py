"""Comparing two models fairly, and the pipelines."""

import ast
import runpy

import pandas as pd
import pytest
from ratings import read_splits, rmse
from sweeps import mlflow_client

import osdl
from osdl.tracking.updates import change_model


def test_ratings_that_either_model_learned_from_are_left_out(home, reference):
    honest, leaky = (osdl.load("models:/sweep@best", workspace=home.root) for _ in range(2))
    test = read_splits(reference.data)[2]
    leaky.partial_fit(test[:1000])
    unknown = pd.DataFrame({"user": ["nobody", test["user"].iloc[0]], "item": ["1", "nothing"], "rating": 1.0})
    assert osdl.compare_models(leaky, honest, pd.concat([test, unknown]))["left_out"] == 1000

    comparison = osdl.compare_models(honest, leaky, reference.data)
    errors = [rmse(each.predict(test[1000:]), test[1000:]) for each in (honest, leaky)]
    assert (comparison["ratings"], comparison["left_out"]) == (len(test) - 1000, 1000)
    assert [comparison[side]["rmse"] for side in ("model", "other")] == pytest.approx(errors, abs=1e-5)
    assert comparison["differences"]["rmse"][0] == pytest.approx(errors[0] - errors[1], abs=1e-5)
    with pytest.raises(osdl.OsdlError, match="cannot be compared fairly"):
        osdl.compare_models(honest, leaky, test[:1000])


def test_only_a_model_that_is_no_worse_is_promoted(home, reference, root):
    promote_if_no_worse = runpy.run_path(root / "pipelines/retrain.py")["promote_if_no_worse"]
    train = read_splits(reference.data)[0]

    def spoil(model):
        model.partial_fit(train[::3].assign(rating=-train["rating"][::3]))
        return {}

    good, bad = "models:/sweep@best", change_model("models:/sweep@best", spoil, kind="update", workspace=home.root).uri
    outcomes = [promote_if_no_worse(uri, "shop", reference.data, workspace=home.root) for uri in (bad, good, bad, good)]
    assert outcomes == [True, True, False, True]
    aliases = mlflow_client(home.tracking_uri).get_registered_model("shop").aliases
    assert {alias: int(number) for alias, number in aliases.items()} == {"best": 2, "previous": 1}


def test_pipelines_use_only_public_names(root):
    for path in root.glob("pipelines/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "osdl":
                assert node.attr in osdl.__all__, path
            modules = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) else []
            assert not [name for name in modules if name.startswith("osdl.") and name != "osdl.data.demo"], path

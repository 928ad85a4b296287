"""Models in MLflow's registry."""

import os
import shutil
import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import pandas as pd

from osdl.core.errors import OsdlError, suggest
from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE
from osdl.tracking.client import connected, is_missing, is_store_fault, reason, redact
from osdl.tracking.workspace import existing_tracking_uri

# What loading and predicting import. osdl itself travels with the model, as it is on no package index.
_REQUIREMENTS = ("mlflow", "numba", "numpy", "pandas", "scipy", "threadpoolctl")


def save_pyfunc(model: OSDL, folder: Path) -> None:
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, ParamSchema, ParamSpec, Schema

    # Any type, because an id may come as a number or as text, and a rating as a whole number.
    columns = [ColSpec(AnyType(), name, required=name == "user") for name in ("user", "item", "rating")]
    signature = ModelSignature(
        Schema(columns), Schema([ColSpec("double")]), ParamSchema([ParamSpec("top_n", "long", 0)])
    )
    items = list(model.items_[:3])
    example = pd.DataFrame({"user": model.users_[0] if len(model.users_) else "new", "item": items}, dtype=object)
    with tempfile.TemporaryDirectory(prefix="osdl-pyfunc-") as scratch:
        model.save(Path(scratch, MODEL_FILE))
        code = shutil.copytree(
            Path(__file__).parents[1],
            Path(scratch, "osdl"),
            ignore=shutil.ignore_patterns("__pycache__", ".*"),
            copy_function=shutil.copyfile,
        )
        for inner in (code, *filter(Path.is_dir, code.rglob("*"))):
            inner.chmod(0o755)  # the install may be read-only
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module="osdl.tracking.pyfunc",
            data_path=str(Path(scratch, MODEL_FILE)),
            code_paths=[str(code)],
            signature=signature,
            input_example=example,
            pip_requirements=[f"{name}=={version(name)}" for name in _REQUIREMENTS],
        )


def register(client: Any, model: OSDL, name: str, run_id: str, alias: str, tags: Mapping[str, str]) -> str:
    """Make the model a version of `name`, once for each run, and return the version's number."""
    try:
        client.get_registered_model(name)
    except Exception as error:
        if not is_missing(error):
            raise
        client.create_registered_model(name)
    earlier = [each for each in client.search_model_versions(f"run_id = '{run_id}'") if each.name == name]
    if not earlier:
        with tempfile.TemporaryDirectory(prefix="osdl-pyfunc-") as scratch:
            save_pyfunc(model, Path(scratch, "model"))
            client.log_artifacts(run_id, str(Path(scratch, "model")), "model")
        source = f"{client.get_run(run_id).info.artifact_uri}/model"
        earlier = [client.create_model_version(name, source, run_id, dict(tags))]
    client.set_registered_model_alias(name, alias, str(earlier[0].version))
    return str(earlier[0].version)


def find_version(client: Any, uri: str) -> Any:
    """The model version that `models:/NAME@ALIAS`, `models:/NAME/NUMBER` or `models:/NAME/latest` names."""
    path = uri.removeprefix("models:/").strip("/")
    name, _, which = path.rpartition("@" if "@" in path else "/")
    if not name:
        raise OsdlError(f"{uri} names no version. Write it like models:/{path or 'NAME'}@best.")
    try:
        registered = client.get_registered_model(name)
    except Exception as error:
        if not is_missing(error):
            raise
        names = [each.name for each in client.search_registered_models(max_results=50)]
        fix = suggest(name, names) if names else "Let a sweep finish first."
        raise OsdlError(f"There is no model '{name}' at {redact(client.tracking_uri)}. {fix}") from None
    newest = max((int(each.version) for each in registered.latest_versions), default=0)
    numbers = dict(registered.aliases) if "@" in path else {str(number): number for number in range(1, newest + 1)}
    numbers["latest"] = newest
    if which not in numbers:
        raise OsdlError(
            f"The model '{name}' has no {'alias' if '@' in path else 'version'} '{which}'. {suggest(which, numbers)}"
        )
    return client.get_model_version(name, str(numbers[which]))


def download(uri: str, folder: Path, tracking_uri: str | None, workspace: str | os.PathLike[str] | None) -> Path:
    if uri.startswith("file:"):
        return Path(unquote(urlparse(uri).path))
    tracking_uri = existing_tracking_uri(tracking_uri, workspace)
    with connected(tracking_uri) as client:
        from mlflow.artifacts import download_artifacts

        try:
            source = find_version(client, uri).source if uri.startswith("models:/") else uri
            if source.startswith("runs:/"):
                run_id, _, path = source.removeprefix("runs:/").partition("/")
                source = f"{client.get_run(run_id).info.artifact_uri}/{path or MODEL_FILE}"
            return Path(download_artifacts(source, dst_path=str(folder), tracking_uri=tracking_uri))
        except Exception as error:
            if not is_store_fault(error):
                raise
            raise OsdlError(
                f"{uri} could not be fetched: {reason(error)}. Check the URI, and where the sweep ran."
            ) from None

"""Registering a model that no sweep made, with a run that says what it is."""

import hashlib
import tempfile
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.version import __version__
from osdl.model.estimator import OSDL
from osdl.model.storage import MODEL_FILE
from osdl.tracking.experiment import artifact_location
from osdl.tracking.registry import add_version, damaged_file, unless_missing, upload_model
from osdl.tracking.runs import KEY, KIND, RunContent, fill_run, killed_on_failure

_KIND = "fit"
_DIGEST = "osdl.digest"


def version_of_model(client: Any, model: OSDL, name: str, artifacts: Path | None) -> Any:
    """The version of `name` that holds this very model, which is added if there is none yet.

    `artifacts` is the folder for a new experiment's files, or None if a server keeps them.
    """
    with tempfile.TemporaryDirectory(prefix="osdl-model-") as folder:
        model.save(file := Path(folder, MODEL_FILE))
        with file.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        for version in client.search_model_versions(f"name = '{name}' and tags.`{_DIGEST}` = '{digest}'"):
            if unless_missing(client.get_run, version.run_id) and not damaged_file(client, version.source):
                return version
        content = RunContent(_KIND, digest, f"fitted model {digest[:12]}", _settings(model))
        experiment_id = _experiment_id(client, name, artifacts)
        run = client.create_run(experiment_id, tags={KIND: _KIND, KEY: digest}, run_name=content.name)
        with killed_on_failure(client, run.info.run_id):
            source = upload_model(client, file, run.info.run_id)
    fill_run(client, run, content)
    return add_version(client, name, source, run.info.run_id, {KIND: _KIND, _DIGEST: digest})


def _settings(model: OSDL) -> dict[str, Any]:
    """The ranker's have the names that a sweep's spec gives them. Its features follow from its signals."""
    arguments = {name: value for name, value in model.get_params(deep=False).items() if value is not None}
    ranker = model.state_.ranker
    of_ranker = ranker.generator.settings.to_dict() if ranker else {}
    return {
        **arguments,
        **{f"ranker.{name}": value for name, value in of_ranker.items() if name != "features"},
        **{f"{role}_column": column for role, column in model.columns_.items()},
        "feedback": model.feedback_,
        "repeats": model.repeats_,
        "users": len(model.users_),
        "items": len(model.items_),
        "osdl_version": __version__,
    }


def _experiment_id(client: Any, model_name: str, artifacts: Path | None) -> str:
    name = f"{model_name} (promoted)"  # no sweep's name has brackets
    if (found := client.get_experiment_by_name(name)) is None:
        location = artifacts and artifact_location(artifacts.as_uri(), name, client.tracking_uri)
        try:
            return client.create_experiment(name, location, {"mlflow.experimentKind": "custom_model_development"})
        except Exception as error:
            if getattr(error, "error_code", "") != "RESOURCE_ALREADY_EXISTS":
                raise
            found = client.get_experiment_by_name(name)
    if found.lifecycle_stage != "active":
        raise OsdlError(
            f"The MLflow experiment '{name}' was deleted. Restore it with "
            f"`mlflow experiments restore -x {found.experiment_id}`, or promote the model under another name."
        )
    return found.experiment_id

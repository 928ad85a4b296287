"""Registering an updated model as a new version of the one that it came from."""

import os
import uuid

from osdl.model.estimator import OSDL
from osdl.tracking.client import connected
from osdl.tracking.experiment import Experiment, RunContent
from osdl.tracking.registry import find_version, register
from osdl.tracking.workspace import existing_tracking_uri

ALIAS = "updated"


def register_update(
    model: OSDL,
    parent_uri: str,
    ratings: int,
    tracking_uri: str | None,
    workspace: str | os.PathLike[str] | None,
) -> str:
    """Returns the new version's URI. It claims no test score, and only the alias `updated` moves."""
    with connected(existing_tracking_uri(tracking_uri, workspace)) as client:
        parent = find_version(client, parent_uri)
        experiment = Experiment(client, client.get_run(parent.run_id).info.experiment_id, {})
        params = {
            "parent_version": parent.version,
            "ratings": ratings,
            "users": len(model.users_),
            "items": len(model.items_),
        }
        run_id = experiment.log(RunContent("update", uuid.uuid4().hex, f"update of version {parent.version}", params))
        tags = {"osdl.kind": "update", "osdl.parent_version": str(parent.version)}
        return f"models:/{parent.name}/{register(client, model, parent.name, run_id, ALIAS, tags)}"

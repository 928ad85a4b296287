"""Changing a registered model: it is loaded, changed and registered as a new version, and no change is lost."""

import os
import tempfile
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from osdl.core.errors import OsdlError
from osdl.model.estimator import OSDL
from osdl.model.storage import model_file, read_state
from osdl.tracking.client import connected
from osdl.tracking.experiment import check_not_deleted
from osdl.tracking.promotions import BEST, PROMOTED, model_lock, replace_promoted
from osdl.tracking.registry import (
    add_version,
    aliases_of,
    fetch,
    files_of,
    find_version,
    is_reference,
    split_uri,
    unless_missing,
    upload_model,
)
from osdl.tracking.runs import KIND, RunContent, fill_run, killed_on_failure, start_run
from osdl.tracking.workspace import existing_tracking_uri

ALIAS = "updated"
_PARENT, _ORIGIN = "osdl.parent_version", "osdl.origin_version"
Change = Callable[[OSDL], Mapping[str, Any] | None]


@dataclass
class Changed:
    """`uri` names the new version, `counts` is what the change returned, and `notes` are sentences for the user."""

    uri: str | None = None
    counts: Mapping[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def change_model(
    uri: str,
    change: Change,
    *,
    kind: Literal["update", "forget"],
    tracking_uri: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
) -> Changed:
    """Apply `change`, which alters a model in place and returns counts to log, or None if it altered nothing.

    An update moves only `@updated`, and an update of an alias builds on the earlier updates of that model.
    Forgetting is applied to every version that has an alias, and moves each alias to its new version.
    """
    tracking_uri, (name, _, is_alias) = existing_tracking_uri(tracking_uri, workspace), split_uri(uri)
    with connected(tracking_uri, name) as client, model_lock(tracking_uri, name):
        history = _History(client, find_version(client, uri))
        return history.update(change, by_alias=is_alias) if kind == "update" else history.forget(change)


def pending_update(client: Any, name: str) -> str | None:
    """The version that is `@updated`, if it holds changes to the one that is `@best` and has never been promoted."""
    aliases = aliases_of(client, name)
    best, updated = (_version(client, name, aliases.get(alias)) for alias in (BEST, ALIAS))
    if not (best and updated) or aliases[ALIAS] == aliases[BEST] or PROMOTED in updated.tags:
        return None
    return aliases[ALIAS] if _origin(client, updated) == _origin(client, best) else None


def _origin(client: Any, version: Any) -> str:
    """The trained version that this one comes from, through any number of changes."""
    if is_reference(version):  # a copy's tags hold the numbers of another name's versions
        return str(version.version)
    while _ORIGIN not in version.tags and (parent := _version(client, version.name, version.tags.get(_PARENT))):
        version = parent
    return version.tags.get(_ORIGIN, str(version.version))


def _version(client: Any, name: str, number: str | None) -> Any:
    return number and unless_missing(client.get_model_version, name, number)


class _History:
    """The versions of one name, as they stood when a change to the version `asked` began."""

    def __init__(self, client: Any, asked: Any) -> None:
        self._client, self._name, self._asked = client, asked.name, asked
        self._experiment_id = self._experiment_of(asked)
        self._aliases = aliases_of(client, asked.name)
        self._newest = int(find_version(client, f"models:/{asked.name}/latest").version)

    def update(self, change: Change, *, by_alias: bool) -> Changed:
        parent, changed, moves = self._asked, Changed(), True
        latest = self._version(self._aliases.get(ALIAS))
        if latest and str(latest.version) != str(parent.version):
            if _origin(self._client, latest) != _origin(self._client, parent):
                changed.notes.append(
                    f"@{ALIAS} leaves version {latest.version}, whose updates were made to another model."
                )
            elif by_alias:
                parent = latest
                changed.notes.append(f"This builds on version {latest.version}, which holds the earlier updates.")
            else:
                moves = False
                changed.notes.append(f"@{ALIAS} stays at version {latest.version}, which holds other updates.")
        if made := self._derive(parent, change, "update"):
            number, changed.counts = made
            changed.uri = f"models:/{self._name}/{number}"
            self._commit([number], {ALIAS: number} if moves else {})
        return changed

    def forget(self, change: Change) -> Changed:
        asked, changed, replaced = str(self._asked.version), Changed(), {}
        for old in dict.fromkeys([asked, *self._aliases.values()]):
            if made := self._derive(self._version(old), change, "forget"):
                replaced[old] = made[0]
                changed.counts = changed.counts or made[1]
        if not replaced:
            return changed
        moves = {alias: replaced[old] for alias, old in sorted(self._aliases.items()) if old in replaced}
        self._commit(list(replaced.values()), moves, replaced)
        changed.uri = f"models:/{self._name}/{replaced.get(asked, asked)}"
        changed.notes = [f"@{alias} is now version {number}, without them." for alias, number in moves.items()]
        changed.notes.append(
            f"Earlier versions still hold their rows, such as models:/{self._name}/{next(iter(replaced))}, and so "
            "do the shards. A running server keeps the version that it loaded, unless it has --follow."
        )
        return changed

    def _version(self, number: str | None) -> Any:
        return _version(self._client, self._name, number)

    def _derive(self, parent: Any, change: Change, kind: str) -> tuple[str, Mapping[str, Any]] | None:
        """A new version with no alias. It claims no test score."""
        client = self._client
        with tempfile.TemporaryDirectory(prefix="osdl-model-") as folder:
            model = OSDL.from_state(read_state(model_file(fetch(client, files_of(client, parent), Path(folder)))))
        if (counts := change(model)) is None:
            return None
        params = {"parent_version": parent.version, **counts, "users": len(model.users_), "items": len(model.items_)}
        content = RunContent(kind, uuid.uuid4().hex, f"{kind} of version {parent.version}", params)
        run = start_run(client, self._experiment_id, content)
        with killed_on_failure(client, run.info.run_id):
            source = upload_model(client, model, run.info.run_id)
        fill_run(client, run, content)
        tags = {KIND: kind, _PARENT: str(parent.version), _ORIGIN: _origin(self._client, parent)}
        return str(add_version(client, self._name, source, run.info.run_id, tags).version), counts

    def _experiment_of(self, version: Any) -> str:
        run = version.run_id and unless_missing(self._client.get_run, version.run_id)
        if not run:
            raise OsdlError(
                f"The run behind version {version.version} of '{self._name}' was deleted for good, so the change "
                "cannot be recorded. Write the changed model to a file with --out."
            )
        experiment = self._client.get_experiment(run.info.experiment_id)
        check_not_deleted(experiment)
        return experiment.experiment_id

    def _commit(self, numbers: list[str], moves: Mapping[str, str], replaced: Mapping[str, str] | None = None) -> None:
        """MLflow numbers versions in order, so of two machines that change a model at once, the later one sees it."""
        others = set(range(self._newest + 1, int(numbers[-1]))) - set(map(int, numbers))
        if aliases_of(self._client, self._name) != self._aliases or any(self._version(str(each)) for each in others):
            for number in numbers:
                self._client.delete_model_version(self._name, number)
            raise OsdlError(
                f"Someone else changed the model '{self._name}' meanwhile, so this change was not kept. "
                "Run the same command again."
            )
        if replaced:
            replace_promoted(self._client, self._name, replaced)
        for alias, number in moves.items():
            self._client.set_registered_model_alias(self._name, alias, number)

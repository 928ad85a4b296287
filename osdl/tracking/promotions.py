"""The promotions of a model name: which version is `@best`, and which were so before it.

The alias says what is in production. A tag of the name lists the promoted versions in order, so that a rollback can
be repeated. It is read only up to the version that is `@best`, so a command that is killed midway leaves no harm.
"""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.system.files import cache_folder
from osdl.tracking.client import connected
from osdl.tracking.registry import aliases_of, check_model_name, damaged_file, files_of, find_version, unless_missing
from osdl.tracking.runs import KIND
from osdl.tracking.workspace import existing_tracking_uri

BEST, PREVIOUS = "best", "previous"
PROMOTED = "osdl.promoted"  # the tag of a version that has been `@best`
_PROMOTIONS = "osdl.promotions"
_MOST_KEPT = 500  # a tag holds 5,000 characters


def model_lock(tracking_uri: str, name: str) -> FileLock:
    """Makes the changes to one name wait for each other, on one machine."""
    database = tracking_uri.removeprefix("sqlite:///")
    folder = Path(database).parent if database != tracking_uri else cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / f".model-{hashlib.sha256(name.encode()).hexdigest()[:16]}.lock")


def promotions_of(client: Any, name: str) -> list[str]:
    """The versions that were promoted and not rolled back, in order. The last is `@best`."""
    aliases = aliases_of(client, name)
    if (best := aliases.get(BEST)) is None:
        return []
    listed = client.get_registered_model(name).tags.get(_PROMOTIONS, "").split()
    if best not in listed:  # an earlier release moved the alias, or a person did
        if (previous := aliases.get(PREVIOUS, best)) != best and previous not in listed:
            listed.append(previous)
        return [*listed, best]
    return listed[: len(listed) - listed[::-1].index(best)]


def _record(client: Any, name: str, promotions: list[str]) -> None:
    client.set_registered_model_tag(name, _PROMOTIONS, " ".join(promotions[-_MOST_KEPT:]))


def replace_promoted(client: Any, name: str, replaced: Mapping[str, str]) -> None:
    """Let new versions stand in for old ones in a later rollback. Call it before their aliases move."""
    if promotions := promotions_of(client, name):
        _record(client, name, [replaced.get(number, number) for number in promotions])


def make_best(client: Any, version: Any, *, again: bool) -> dict[str, str]:
    """Move `@best` to the version, and `@previous` to the one that it replaces.

    Unless `again`, a version moves the aliases only once, so that repeating an old command undoes nothing.
    """
    name, number = version.name, str(version.version)
    promotions = promotions_of(client, name)
    best = promotions[-1] if promotions else None
    if best != number and (again or best is None or PROMOTED not in version.tags):
        _record(client, name, [*promotions, number])
        if best:
            client.set_registered_model_alias(name, PREVIOUS, best)
        client.set_registered_model_alias(name, BEST, best := number)
    if PROMOTED not in version.tags:
        client.set_model_version_tag(name, number, PROMOTED, "true")
    return {"model_uri": f"models:/{name}@{BEST}" if best == number else f"models:/{name}/{number}", "version": number}


def rollback(
    name: str, *, tracking_uri: str | None = None, workspace: str | os.PathLike[str] | None = None
) -> dict[str, str]:
    """Undo the last promotion, so that `models:/NAME@best` loads the model that it loaded before.

    Each further call goes back by one more promotion. Nothing is deleted, so `promote` can bring a version back.
    A version that was deleted or is damaged is passed over, with a warning.

    Args:
        name: The name that production loads.
        tracking_uri: Where MLflow is, as for `load`.
        workspace: The workspace that holds MLflow's database, as for `load`.

    Returns:
        A dict with `model_uri`, which is `models:/NAME@best`, the number of that `version`, and that of the version
        whose promotion was `undone`.
    """
    check_model_name(name)
    store = existing_tracking_uri(tracking_uri, workspace)
    with connected(store, name) as client, model_lock(store, name):
        undone = str(find_version(client, f"models:/{name}@{BEST}").version)
        earlier = promotions_of(client, name)[:-1]
        while earlier and not (earlier[-1] != undone and _is_usable(client, name, earlier[-1])):
            earlier.pop()
        if not earlier:
            raise OsdlError(
                f"No earlier promotion of '{name}' is left to go back to, so version {undone} stays. To choose a "
                f"version yourself, run `osdl promote models:/{name}/NUMBER {name}`."
            )
        client.set_registered_model_alias(name, BEST, number := earlier[-1])
        if len(earlier) > 1 and unless_missing(client.get_model_version, name, earlier[-2]):
            client.set_registered_model_alias(name, PREVIOUS, earlier[-2])
        elif PREVIOUS in aliases_of(client, name):
            client.delete_registered_model_alias(name, PREVIOUS)
        _record(client, name, earlier)
        _warn_of_forgotten_users(client, name, number)
    return {"model_uri": f"models:/{name}@{BEST}", "version": number, "undone": undone}


def _is_usable(client: Any, name: str, number: str) -> bool:
    version = unless_missing(client.get_model_version, name, number)
    if version and not damaged_file(client, files_of(client, version)):
        return True
    warn(f"Version {number} of '{name}' {'is damaged' if version else 'was deleted'}, and was passed over.")
    return False


def _warn_of_forgotten_users(client: Any, name: str, number: str) -> None:
    """`osdl forget` changes only the versions that have an alias at the time."""
    found = client.search_model_versions(f"name = '{name}' and tags.`{KIND}` = 'forget'")
    changed = {int(each.version) for each in found}
    if int(number) < max(changed, default=0) and int(number) not in changed:
        warn(f"Version {number} is older than a run of `osdl forget`, and may hold those users. Forget them again.")

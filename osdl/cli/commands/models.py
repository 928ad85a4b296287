"""The commands that predict ratings with a model, and change it."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from osdl.cli.flags.common import JsonOption, ModelArgument
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import (
    History,
    Output,
    Store,
    model_command,
    read_history,
    say_how_features_were_read,
    widened,
)
from osdl.cli.output.messages import print_result, say
from osdl.core.errors import OsdlError
from osdl.core.system.files import locked_folder, model_destination
from osdl.core.system.s3 import bucket_and_key, is_s3
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.model.estimator import OSDL

Counts = Mapping[str, int]
# Alters a model in place, and returns None if there was nothing to alter.
Change = Callable[["OSDL"], Counts | None]


@model_command
def predict(
    model: ModelArgument,
    pairs: Annotated[list[Path], typer.Argument(help="Files with a user and an item in each row.")],
    history: History = None,
    interval: Annotated[
        float | None,
        typer.Option("--interval", "--level", metavar="LEVEL", help="Add lower and upper bounds, such as 0.9."),
    ] = None,
    *,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """Predict a rating for each row.

    The table has the columns user, item, prediction and fallback, which marks rows whose user or item is unknown.
    With --interval it has lower and upper too. With --json, its rows are under the key predictions.
    """
    from osdl.data.readers import read_pairs
    from osdl.evaluation.files import named_for, options_for

    loaded = store.load(model, options)
    loaded.state_.check_has_ratings()
    frame = read_pairs(pairs, options=options_for(loaded, pairs, options))[["user", "item"]]
    asked, rated = named_for(loaded, frame), read_history(history, options, loaded)
    if interval is None:
        frame = frame.assign(prediction=loaded.predict(asked, rated))
    else:
        frame = frame.join(loaded.predict_interval(asked, interval, rated))
    output.write([frame.assign(fallback=loaded.fallbacks(asked, rated))], "predictions")


def _changed_copy(model: str, out: str, change: Change, store: Store) -> tuple[str | None, Counts | None]:
    """Under a lock, because `out` may be the model's own file, which another command may be changing too."""
    target = model_destination(out)
    file = target.resolve() if isinstance(target, Path) else None  # a link stays, and its file changes
    with locked_folder(file.parent) if file and _is_file_of(out, model) else nullcontext():
        loaded = store.open(model)
        if (counts := change(loaded)) is None:
            return None, None
        loaded.save(file or out)
    return out, counts


def changed_model(
    model: str, out: str | None, change: Change, kind: Literal["update", "forget"], store: Store
) -> tuple[str | None, Counts | None]:
    """Where the changed model is, and what `change` returned. The first is None if it changed nothing."""
    if out:
        return _changed_copy(model, out, change, store)
    if not model.startswith("models:/"):
        raise OsdlError(f"{model} is not in the registry, so say where the updated model goes with --out FILE.")
    from osdl.tracking.updates import change_model

    changed = change_model(model, change, kind=kind, tracking_uri=store.tracking_uri, workspace=store.workspace)
    for note in changed.notes:
        say(note)
    return changed.uri, changed.counts


def _is_file_of(out: str, model: str) -> bool:
    if is_s3(out) and is_s3(model):
        return bucket_and_key(out) == bucket_and_key(model)
    target, source = Path(out).expanduser(), Path(model).expanduser()
    return target.exists() and source.exists() and target.samefile(source)


@model_command
@with_flag_groups(FeatureFlags)
def update(
    model: ModelArgument,
    ratings: Annotated[list[Path] | None, typer.Argument(help="Files of new ratings or events.")] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a model file, local or s3://, and no registry version.")
    ] = None,
    as_json: JsonOption = False,
    retrain: Annotated[
        bool, typer.Option(help="With --no-retrain, the rows change histories and trends, and nothing is refitted.")
    ] = True,
    *,
    features: FeatureFlags,
    store: Store,
    options: ReadOptions,
) -> None:
    """Go on learning from new ratings or events, users and items. The old model stays as it is.

    --items and --users add or change features, which need no ratings or events to go with them.
    A rating far outside the model's scale is refused, unless --scale widens the scale. --event-weights adds kinds
    of event to those that the model knows. It prints where the new model is. With --json, the keys are model_uri,
    ratings (which counts events too), new_users and new_items.
    """
    from osdl.data.readers.lists import with_features_read
    from osdl.evaluation.files import read_for

    tables = with_features_read(features.given(options), options).tables
    if not (ratings or tables):
        raise OsdlError("There is nothing to learn from. Give a file of ratings or events, --items or --users.")
    if out and _is_file_of(out, model):
        raise OsdlError(f"--out would overwrite {model}. Give another file: an update leaves the old model alone.")
    kinds: list[str] = []

    def learn(loaded: "OSDL") -> Counts:
        before, more = loaded.state_, read_for(widened(loaded, options), ratings, options) if ratings else ()
        for role, table in tables.items():
            (loaded.add_items if role == "item" else loaded.add_users)(*table)
        say_how_features_were_read(loaded, tables)
        after = (loaded.partial_fit(more, retrain=retrain) if ratings else loaded).state_
        if not retrain and loaded.refit_due_:
            say("The model has recorded so much since its fit that a refit is due.")
        kinds.append(loaded.feedback_)
        new = {"new_users": len(after.users) - len(before.users), "new_items": len(after.items) - len(before.items)}
        return {"ratings": len(more), **new}

    where, counts = changed_model(model, out, learn, "update", store)
    assert counts is not None
    learned = f"Learned from {counts['ratings']:,} {kinds[0]}" if ratings else "Added the features"
    say("{0}, with {new_users:,} new users and {new_items:,} new items.".format(learned, **counts))
    print_result({"model_uri": where, **counts}, where, as_json)


@with_flag_groups(Store)
def forget(
    model: ModelArgument,
    users: Annotated[list[str], typer.Argument(metavar="USER...", help="The ids of the users.")],
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a model file, local or s3://, and leave MODEL as it is.")
    ] = None,
    as_json: JsonOption = False,
    *,
    store: Store,
) -> None:
    """Remove users and their ratings or events from a model.

    A local model file is changed in place. In the registry, each alias moves to a new version without these users, and
    the earlier versions still hold them. It prints where the new model is. With --json, the keys are model_uri, users
    and ratings, which count what was removed.
    """
    from osdl.core.ids import examples
    from osdl.model.inputs.later import distinct_ids

    missing: list[set[str]] = []
    kinds: list[str] = []

    def remove(loaded: "OSDL") -> Counts | None:
        before = loaded.state_
        asked = distinct_ids(before, users, "the users", "user")
        held = [user for user, is_held in zip(asked, before.store.holds(asked), strict=True) if is_held]
        missing.append(set(asked) - set(held))
        kinds.append(loaded.feedback_)
        after = loaded.forget(held).state_
        return {"users": len(held), "ratings": before.store.whole.size - after.store.whole.size} if held else None

    in_place = out is None and Path(model).expanduser().is_file()
    where, counts = changed_model(model, model if in_place else out, remove, "forget", store)
    unknown = examples(sorted(set.intersection(*missing)))
    if where is None:
        raise OsdlError(f"{model} holds none of these users ({unknown}), so nothing was changed. Check the ids.")
    if unknown:
        say(f"Note: {model} does not hold some of these users ({unknown}).")
    counts = counts or {"users": 0, "ratings": 0}
    say("Removed {ratings:,} {0} by {users:,} of the users.".format(kinds[0], **counts))
    print_result({"model_uri": where, **counts}, where, as_json)


COMMANDS = (predict, update, forget)

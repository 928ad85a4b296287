"""The commands that predict ratings with a model, and change it."""

from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.model_flags import History, Output, Store, model_command, read_history
from osdl.cli.options import JsonOption, ModelArgument
from osdl.cli.output import print_json, say
from osdl.core.errors import OsdlError
from osdl.data.readers.options import ReadOptions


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

    frame, rated = read_pairs(pairs, **vars(options))[["user", "item"]], read_history(history, options)
    loaded = store.load(model, options)
    if interval is None:
        frame = frame.assign(prediction=loaded.predict(frame, rated))
    else:
        frame = frame.join(loaded.predict_interval(frame, interval, rated))
    output.write([frame.assign(fallback=loaded.fallbacks(frame, rated))], "predictions")


@model_command
def update(
    model: ModelArgument,
    ratings: Annotated[list[Path], typer.Argument(help="Files of new ratings.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a model file instead of a registry version.")
    ] = None,
    as_json: JsonOption = False,
    *,
    store: Store,
    options: ReadOptions,
) -> None:
    """Go on learning from new ratings, users and items. The old model stays as it is."""
    from osdl.data.readers import read_ratings

    if out is None and not model.startswith("models:/"):
        raise OsdlError(f"{model} is not in the registry, so say where the updated model goes with --out FILE.")
    if out and out.exists() and Path(model).exists() and out.samefile(model):
        raise OsdlError(f"--out would overwrite {model}. Give another file: an update leaves the old model alone.")
    more, loaded = read_ratings(ratings, **vars(options)), store.load(model)
    users, items = len(loaded.users_), len(loaded.items_)
    loaded.partial_fit(more)
    if out:
        loaded.save(out)
        where = str(out)
    else:
        from osdl.tracking.updates import register_update

        where = register_update(loaded, model, len(more), store.tracking_uri, store.workspace)
    learned = {
        "ratings": len(more),
        "new_users": len(loaded.users_) - users,
        "new_items": len(loaded.items_) - items,
    }
    say("Learned from {ratings:,} ratings, with {new_users:,} new users and {new_items:,} new items.".format(**learned))
    if as_json:
        print_json({"model_uri": where, **learned})
    else:
        print(where)


COMMANDS = (predict, update)

"""The commands that use a trained model."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from osdl.cli.options import JsonOption, ModelArgument, TrackingOption, WorkspaceOption
from osdl.cli.output import print_json, say
from osdl.cli.reading import with_read_options
from osdl.cli.tables import write_table
from osdl.data.readers.options import ReadOptions
from osdl.errors import OsdlError

if TYPE_CHECKING:
    import pandas as pd

    from osdl.model.estimator import OSDL

History = Annotated[Path | None, typer.Option(metavar="FILE", help="Ratings to predict from, as for new users.")]
Titles = Annotated[Path | None, typer.Option(metavar="FILE", help="A table of items and their titles.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A .csv or .parquet file. [default: CSV on standard output]"),
]
Count = Annotated[int, typer.Option("-n", "--n", "--top", min=1, help="How many items.")]


def _load(model: str, workspace: Path | None, tracking_uri: str | None) -> "OSDL":
    from osdl.loading import load

    return load(model, tracking_uri=tracking_uri, workspace=workspace)


def _history(path: Path | None, options: ReadOptions) -> "pd.DataFrame | None":
    from osdl.data.readers import read_ratings

    return None if path is None else read_ratings(path, **vars(options))


def _titled(frames: Iterable["pd.DataFrame"], titles: Path | None, options: ReadOptions) -> Iterable["pd.DataFrame"]:
    from osdl.data.readers import read_titles

    if titles is None:
        return frames
    # The other reading flags describe the ratings.
    by_item = read_titles(titles, title_column=options.title_column, encoding=options.encoding)
    return (frame.assign(title=[by_item.get(item, "") for item in frame["item"]]) for frame in frames)


@with_read_options
def predict(
    model: ModelArgument,
    pairs: Annotated[list[Path], typer.Argument(help="Files with a user and an item in each row.")],
    history: History = None,
    interval: Annotated[
        float | None,
        typer.Option("--interval", "--level", metavar="LEVEL", help="Add lower and upper bounds, such as 0.9."),
    ] = None,
    out: Out = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """Predict a rating for each row. `fallback` marks rows whose user or item is unknown."""
    from osdl.data.readers import read_pairs

    frame, rated = read_pairs(pairs, **vars(options))[["user", "item"]], _history(history, options)
    loaded = _load(model, workspace, tracking_uri)
    if interval is None:
        frame = frame.assign(prediction=loaded.predict(frame, rated))
    else:
        frame = frame.join(loaded.predict_interval(frame, interval, rated))
    write_table([frame.assign(fallback=loaded.fallbacks(frame, rated))], out, "predictions" if as_json else None)


@with_read_options
def recommend(
    model: ModelArgument,
    ids: Annotated[
        list[str] | None, typer.Argument(metavar="[USER]...", help="[default: those of --history, or all]")
    ] = None,
    user: Annotated[list[str] | None, typer.Option(metavar="ID", help="A user. May be repeated.")] = None,
    users: Annotated[Path | None, typer.Option(metavar="FILE", help="A file of user ids.")] = None,
    history: History = None,
    count: Count = 10,
    titles: Titles = None,
    out: Out = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """List each user's best unrated items."""
    from osdl.data.readers import read_ids

    asked = [*(ids or ()), *(user or ()), *(read_ids(users, **vars(options)) if users else ())]
    loaded, rated = _load(model, workspace, tracking_uri), _history(history, options)
    batches = loaded.recommend_in_batches(asked if asked or users else None, count, rated)
    write_table(_titled(batches, titles, options), out, "recommendations" if as_json else None)


@with_read_options
def explain(
    model: ModelArgument,
    user: str,
    item: str,
    history: History = None,
    titles: Titles = None,
    out: Out = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """Show what each of a user's ratings adds to one prediction."""
    parts = _load(model, workspace, tracking_uri).explain(user, item, _history(history, options))
    write_table(_titled([parts], titles, options), out, "contributions" if as_json else None)


@with_read_options
def similar(
    model: ModelArgument,
    item: str,
    count: Count = 10,
    titles: Titles = None,
    out: Out = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """List the items most like an item."""
    items = _load(model, workspace, tracking_uri).similar_items(item, count)
    write_table(_titled([items], titles, options), out, "items" if as_json else None)


@with_read_options
def update(
    model: ModelArgument,
    ratings: Annotated[list[Path], typer.Argument(help="Files of new ratings.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a model file instead of a registry version.")
    ] = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """Go on learning from new ratings, users and items. The old model stays as it is."""
    from osdl.data.readers import read_ratings

    if out is None and not model.startswith("models:/"):
        raise OsdlError(f"{model} is not in the registry, so say where the updated model goes with --out FILE.")
    if out and out.exists() and Path(model).exists() and out.samefile(model):
        raise OsdlError(f"--out would overwrite {model}. Give another file: an update leaves the old model alone.")
    more, loaded = read_ratings(ratings, **vars(options)), _load(model, workspace, tracking_uri)
    users, items = len(loaded.users_), len(loaded.items_)
    loaded.partial_fit(more)
    if out:
        loaded.save(out)
        where = str(out)
    else:
        from osdl.tracking.updates import register_update

        where = register_update(loaded, model, len(more), tracking_uri, workspace)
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


def serve(
    model: ModelArgument,
    port: Annotated[int, typer.Option(help="The port, on loopback.")] = 5001,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
) -> None:
    """Answer predictions and top-N over HTTP, with MLflow's scoring server."""
    from osdl.tracking import servers

    servers.check_port(port)
    loaded = _load(model, workspace, tracking_uri)
    say(f"Serving {model} at http://{servers.HOST}:{port}/invocations. Ctrl-C stops it.")
    servers.serve(loaded, port)

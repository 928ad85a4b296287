"""The commands that list items: recommendations, their reasons, and similar items."""

from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.model_flags import History, Output, Store, Titles, model_command, read_history, titled
from osdl.cli.options import ModelArgument
from osdl.data.readers.options import ReadOptions

Count = Annotated[int, typer.Option("-n", "--n", "--top", min=1, help="How many items.")]


@model_command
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
    *,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """List each user's best unrated items."""
    from osdl.data.readers import read_ids

    asked = [*(ids or ()), *(user or ()), *(read_ids(users, **vars(options)) if users else ())]
    loaded, rated = store.load(model), read_history(history, options)
    batches = loaded.recommend_in_batches(asked if asked or users else None, count, rated)
    output.write(titled(batches, titles, options), "recommendations")


@model_command
def explain(
    model: ModelArgument,
    user: str,
    item: str,
    history: History = None,
    titles: Titles = None,
    *,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """Show what each of a user's ratings adds to one prediction."""
    parts = store.load(model).explain(user, item, read_history(history, options))
    output.write(titled([parts], titles, options), "contributions")


@model_command
def similar(
    model: ModelArgument,
    item: str,
    count: Count = 10,
    titles: Titles = None,
    *,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """List the items most like an item."""
    items = store.load(model).similar_items(item, count)
    output.write(titled([items], titles, options), "items")


COMMANDS = (recommend, explain, similar)

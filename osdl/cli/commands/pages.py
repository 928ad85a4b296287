"""The commands that list what goes with a basket, and put the caller's own items in order."""

import os
from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.cli.commands.lists import Count
from osdl.cli.flags.common import ModelArgument
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import History, Output, Store, Titles, model_command, read_history, titled
from osdl.cli.flags.query import QueryFlags, RerankFlags, query_options
from osdl.core.errors import OsdlError
from osdl.core.query import SCORE_WEIGHT
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.model.estimator import OSDL

Items = Annotated[list[str], typer.Argument(metavar="ITEM...", help="The items' ids, or one file of them.")]
User = Annotated[str | None, typer.Option(metavar="ID", help="The user's id. [default: an anonymous visitor]")]


def _item_ids(values: list[str], model: "OSDL", options: ReadOptions) -> list[str]:
    """The arguments themselves, or the ids in the file that the only one names."""
    from osdl.data.readers import read_items
    from osdl.evaluation.files import options_for

    file, known = values[0], model.state_.items
    if len(values) > 1 or not os.path.isfile(os.path.expanduser(file)) or known.find(values)[0] >= 0:
        return values
    found = read_items(file, known=known.texts, options=options_for(model, file, options))
    if not isinstance(found, list):
        raise OsdlError(f"{file} is a table of users and items. Give one list of items, and name its user with --user.")
    return found


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise OsdlError(f"--scores must be numbers separated by commas, one for each item, not {text!r:.60}.") from None


@model_command
@with_flag_groups(QueryFlags)
def related(
    model: ModelArgument,
    items: Items,
    user: User = None,
    history: History = None,
    count: Count = 10,
    titles: Titles = None,
    *,
    flags: QueryFlags,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """List what goes with an item or a basket.

    With --json, the rows are under `items`. Each has `item`, `score` and `rank`.
    """
    loaded = store.load(model, options)
    asked: dict[str, Any] = {"history": read_history(history, options, loaded), **query_options(flags, loaded, options)}
    found = loaded.related_items(_item_ids(items, loaded, options), count, user, **asked)
    output.write(titled([found], titles, options, loaded), "items")


@model_command
@with_flag_groups(RerankFlags)
def rerank(
    model: ModelArgument,
    items: Items,
    user: User = None,
    scores: Annotated[
        str | None, typer.Option(metavar="X,Y,...", help="Your own relevance of each item, in their order.")
    ] = None,
    score_weight: Annotated[
        float, typer.Option(metavar="SHARE", help="From 0 to 1: the share that --scores have in the order.")
    ] = SCORE_WEIGHT,
    history: History = None,
    count: Annotated[
        int | None, typer.Option("-n", "--n", "--top", min=1, help="How many items. [default: all]")
    ] = None,
    titles: Titles = None,
    *,
    flags: RerankFlags,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """Put your own items, such as search results, in order for a user.

    Each comes back unless a rule bars it, even one that the model does not know. With --json, the rows are under
    `items`. Each has `item`, `score` and `rank`.
    """
    loaded = store.load(model, options)
    asked: dict[str, Any] = {"history": read_history(history, options, loaded), **query_options(flags, loaded, options)}
    own = None if scores is None else _numbers(scores)
    found = loaded.rerank(user, _item_ids(items, loaded, options), own, score_weight=score_weight, n=count, **asked)
    output.write(titled([found], titles, options, loaded), "items")


COMMANDS = (related, rerank)

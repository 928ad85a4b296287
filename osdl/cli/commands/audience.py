"""`osdl audience`."""

from typing import TYPE_CHECKING, Annotated

import typer

from osdl.cli.flags.common import ModelArgument
from osdl.cli.flags.models import Output, Store, Titles, model_command, titled
from osdl.cli.flags.query import literal_ids
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.model.estimator import OSDL

_HOW_TO_WRITE = " Give a file of user ids, or ids separated by commas."


@model_command
def audience(
    model: ModelArgument,
    items: Annotated[list[str], typer.Argument(metavar="ITEM...", help="The items' ids.")],
    count: Annotated[int, typer.Option("-n", "--n", "--top", min=1, help="How many users.")] = 100,
    candidates: Annotated[
        list[str] | None, typer.Option(metavar="FILE|IDS", help="The only users who may be listed." + _HOW_TO_WRITE)
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="FILE|IDS", help="Users to keep off the lists." + _HOW_TO_WRITE)
    ] = None,
    offset: Annotated[int, typer.Option(metavar="N", min=0, help="How many of the best users to skip.")] = 0,
    titles: Titles = None,
    *,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """List the users who are likeliest to choose each item next.

    With --json, the rows are under `users`. Each has `item`, `user`, `score` and `rank`. The score is the user's
    expected share of the item's next choices.
    """
    loaded = store.load(model, options)
    wanted = _named_users("--candidates", candidates, loaded, options) if candidates else None
    unwanted = _named_users("--exclude", exclude, loaded, options) if exclude else None
    users = loaded.recommend_users(items, count, wanted, unwanted, offset=offset)
    output.write(titled([users], titles, options, loaded), "users")


def _named_users(flag: str, values: list[str], model: "OSDL", options: ReadOptions) -> list[str]:
    """The user ids that a flag names, itself or in files."""
    from osdl.data.readers import read_ids
    from osdl.evaluation.files import options_for

    users: list[str] = []
    for value in values:
        ids = literal_ids(flag, value, model.state_.users, "a user")
        users += ids or read_ids(value, options=options_for(model, value, options, ["user"]))
    return users


COMMANDS = (audience,)

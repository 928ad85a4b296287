"""The command that writes a model's embeddings, or every item's related items, for other systems to read."""

from collections.abc import Iterator
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.cli.flags.common import ModelArgument
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import Output, Store
from osdl.cli.flags.query import RuleFlags, query_options
from osdl.core.errors import OsdlError
from osdl.core.query import Query
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from osdl.model.state import State


class Table(StrEnum):
    ITEM_EMBEDDINGS = "item-embeddings"
    USER_EMBEDDINGS = "user-embeddings"
    RELATED = "related"


def _related(state: "State", query: Query) -> Iterator["pd.DataFrame"]:
    import pandas as pd

    from osdl.model.pages import related_to_each

    for top in related_to_each(state, query):
        items, related = (state.id_column("item", state.items, each) for each in (top.users, top.items))
        yield pd.DataFrame({"item": items, "related": related, "score": top.scores, "rank": top.ranks})


@with_flag_groups(RuleFlags, Store, Output)
def export(
    model: ModelArgument,
    table: Annotated[Table, typer.Argument(metavar="TABLE", help="item-embeddings, user-embeddings or related.")],
    count: Annotated[
        int | None, typer.Option("-n", "--n", "--top", min=1, help="How many related items each gets. [default: 10]")
    ] = None,
    *,
    flags: RuleFlags,
    output: Output,
    store: Store,
) -> None:
    """Write embeddings, or every item's related items, as a table.

    Embeddings have the id in `item` or `user`, and then a column for each dimension. Related items have `item`,
    `related`, `score` and `rank`, and follow the rules. With --json and no --out, the rows are under `rows`.
    """
    loaded = store.load(model)
    options: dict[str, Any] = query_options(flags, loaded, ReadOptions()) | ({"n": count} if count else {})
    if table is Table.RELATED:
        output.write(_related(loaded.state_, Query(**options)), "rows")
        return
    if options:
        raise OsdlError(
            f"--{next(iter(options)).replace('_', '-')} shapes lists, and embeddings are none. Leave it out."
        )
    embeddings = loaded.item_embeddings() if table is Table.ITEM_EMBEDDINGS else loaded.user_embeddings()
    output.write([embeddings.reset_index()], "rows")


COMMANDS = (export,)

"""The commands that list items: recommendations, their reasons, and similar items."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.cli.flags.common import JsonOption, ModelArgument
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import History, Output, Store, Titles, model_command, read_history, titled
from osdl.cli.flags.query import QueryFlags, RuleFlags, query_options
from osdl.cli.flags.reading import with_read_options
from osdl.cli.output.messages import exit_on_interrupt, print_json, say, standard_output_hidden
from osdl.core.errors import OsdlError
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.model.estimator import OSDL

Count = Annotated[int, typer.Option("-n", "--n", "--top", min=1, help="How many items.")]
Item = Annotated[str, typer.Argument(help="The item's id.")]


@dataclass(frozen=True)
class ListOutput:
    """Where the lists go, and whether Ray makes them."""

    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|FOLDER",
            help="A .csv or .parquet file. With --workers or --address, a folder for Parquet parts, which may be "
            "s3://BUCKET/FOLDER. [default: CSV on standard output]",
        ),
    ] = None
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Make the lists on Ray, with at most this many CPUs and a worker on each."
        ),
    ] = None
    address: Annotated[
        str | None, typer.Option(metavar="RAY", help="Make the lists on a running cluster: auto or HOST:PORT.")
    ] = None
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", envvar="OSDL_WAIT", min=0, help="How long to wait for a CPU of Ray's.")
    ] = 60
    as_json: JsonOption = False

    def __post_init__(self) -> None:
        if self.is_on_ray and not self.out:
            raise OsdlError("With --workers or --address, the lists go to a folder. Name it with --out.")
        if not self.is_on_ray and self.out and (self.out.lower().startswith("s3://") or not Path(self.out).suffix):
            raise OsdlError(
                "--out must be a local file with an ending that says its form: .csv, .tsv or .parquet. For a folder of "
                "Parquet parts, local or in S3, add --workers or --address."
            )

    @property
    def is_on_ray(self) -> bool:
        return self.workers is not None or self.address is not None

    def write_parts(self, model: "OSDL", request: dict[str, Any]) -> None:
        from osdl.batch.api import write_recommendations

        with exit_on_interrupt("Stopped before the lists were complete."), standard_output_hidden():
            result = write_recommendations(
                model, self.out or "", workers=self.workers, address=self.address, wait=self.wait, **request
            )
        parts = f"{result['parts']:,} part{'s' * (result['parts'] != 1)}"
        say(f"Wrote {result['rows']:,} rows to {result['path']}, in {parts}.")
        if self.as_json:
            print_json(result)


@with_read_options
@with_flag_groups(QueryFlags, Store, ListOutput)
def recommend(
    model: ModelArgument,
    ids: Annotated[
        list[str] | None,
        typer.Argument(metavar="[USER]...", help="The users' ids. [default: those of --history, or all]"),
    ] = None,
    user: Annotated[list[str] | None, typer.Option(metavar="ID", help="A user. May be repeated.")] = None,
    users: Annotated[Path | None, typer.Option(metavar="FILE", help="A file of user ids.")] = None,
    history: History = None,
    count: Count = 10,
    titles: Titles = None,
    *,
    flags: QueryFlags,
    output: ListOutput,
    store: Store,
    options: ReadOptions,
) -> None:
    """List each user's best items.

    With --json, the rows are under `recommendations`. Each has `user`, `item`, `score` and `rank`. The score is
    the predicted rating or, for events, the item's share of the chance of being chosen next. A --history with no times
    is taken in the order of its rows.

    With --workers or --address, Ray makes the same rows, and --json prints `path`, `users`, `rows` and `parts`.
    """
    from osdl.data.readers import read_ids
    from osdl.evaluation.files import options_for
    from osdl.evaluation.titles import ItemTitles

    loaded = store.load(model, options)
    listed = read_ids(users, options=options_for(loaded, users, options, ["user"])) if users else ()
    asked, rated = [*(ids or ()), *(user or ()), *listed], read_history(history, options, loaded)
    request: dict[str, Any] = {
        "users": asked if asked or users else None,
        "n": count,
        "history": rated,
        **query_options(flags, loaded, options),
    }
    if output.is_on_ray:
        output.write_parts(loaded, request | {"titles": titles and ItemTitles.from_file(titles, options, loaded)})
    else:
        batches = titled(loaded.recommend_in_batches(**request), titles, options, loaded)
        Output(None if output.out is None else Path(output.out), output.as_json).write(batches, "recommendations")


@model_command
def explain(
    model: ModelArgument,
    user: Annotated[str, typer.Argument(help="The user's id.")],
    item: Item,
    history: History = None,
    titles: Titles = None,
    *,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """Show what each of a user's items adds to an item's place on their list, and to its predicted rating.

    With --json, the rows are under `contributions`. Each has `item`, `contribution` (to the predicted rating) and, if
    the model has a ranker, `relevance` (the share that this rating has in putting the item on the list). For a model
    of events, the two are the same.
    """
    loaded = store.load(model, options)
    parts = loaded.explain(user, item, read_history(history, options, loaded))
    output.write(titled([parts], titles, options, loaded), "contributions")


@model_command
@with_flag_groups(RuleFlags)
def similar(
    model: ModelArgument,
    item: Item,
    count: Count = 10,
    titles: Titles = None,
    min_ratings: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="List only items with at least this many ratings, or users.")
    ] = None,
    *,
    flags: RuleFlags,
    output: Output,
    store: Store,
    options: ReadOptions,
) -> None:
    """List the items most like an item.

    With --json, the rows are under `items`. Each has `item` and `similarity`.
    """
    loaded = store.load(model, options)
    items = loaded.similar_items(item, count, min_ratings, **query_options(flags, loaded, options))
    output.write(titled([items], titles, options, loaded), "items")


COMMANDS = (recommend, explain, similar)

"""The commands that look after an event store."""

import time
from datetime import UTC, datetime
from typing import Annotated

import typer

from osdl.cli.flags.common import JsonOption
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import Store
from osdl.cli.output.messages import print_json, say
from osdl.core.checks import number
from osdl.core.errors import OsdlError

StoreArgument = Annotated[str, typer.Argument(metavar="STORE", help="An event store's file, or its postgresql:// URL.")]


def events(location: StoreArgument, as_json: JsonOption = False) -> None:
    """Show what an event store holds.

    --json prints store, store_id, format_version, position, pruned_position, events, first_time and last_time (in
    seconds since 1970), feature_rows, erasures and lists.
    """
    from osdl.event_store.pruning import summary
    from osdl.event_store.store import EventStore

    with EventStore(location) as store:
        found = summary(store)
    if as_json:
        print_json(found)
        return
    for name, value in found.items():
        if name.endswith("_time") and value is not None:
            value = f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M:%S} UTC"
        print(f"{name.replace('_', ' '):<16} {'none' if value is None else value}")


@with_flag_groups(Store)
def prune(
    location: StoreArgument,
    days: Annotated[float, typer.Option(metavar="N", help="Keep the events and the lists of so many days.")],
    models: Annotated[
        list[str] | None,
        typer.Option("--model", metavar="MODEL", help="A model that is served, or may be again. Repeat it for each."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Delete old events that no model has learned too.")] = False,
    as_json: JsonOption = False,
    *,
    store: Store,
) -> None:
    """Delete old events and lists from an event store, while servers go on using it.

    Events that a --model has not learned are kept. So are erasures, and the latest value of each feature. Later fits
    cannot read what was deleted. --json prints events, lists and feature_rows, which count what was deleted, and
    unlearned, which counts the old events that were kept.
    """
    from osdl.event_store.pruning import prune as prune_store
    from osdl.event_store.store import EventStore

    before = time.time() - number("--days", days, at_least=0) * 86_400
    if bool(models) == force:
        raise OsdlError(
            "Give either --model, for each model that is served, so that the events it has not learned are kept, or "
            "--force, to delete those too."
        )
    with EventStore(location) as opened:
        learned = [store.open(each).state_.schema.position_in(opened.id) for each in models or ()]
        pruned = prune_store(opened, before, min(learned, default=opened.head().position))
    say(f"Deleted {pruned.events:,} events, {pruned.lists:,} lists and {pruned.feature_rows:,} replaced feature rows.")
    if pruned.unlearned and models:
        behind = models[learned.index(min(learned))]
        say(f"Kept {pruned.unlearned:,} old events that {behind} has not learned. Retrain with this store, then prune.")
    if as_json:
        print_json(pruned._asdict())


COMMANDS = (events, prune)

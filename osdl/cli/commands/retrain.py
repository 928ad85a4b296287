"""`osdl retrain`."""

from typing import Annotated

import typer

from osdl.cli.commands.promote import Name
from osdl.cli.flags.common import JsonOption
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import Store
from osdl.cli.flags.reading import with_read_options
from osdl.cli.output.messages import print_result, say
from osdl.data.readers.options import ReadOptions

OLD_MODEL_STAYS = 3


@with_read_options
@with_flag_groups(FeatureFlags, Store)
def retrain(
    name: Name,
    data: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="Files, folders or shards with all ratings or events. May be repeated."),
    ] = None,
    events: Annotated[
        str | None, typer.Option(metavar="STORE", help="A server's event store: a path, or a postgresql:// URL.")
    ] = None,
    like: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="Fit as this model was, such as a sweep's winner. [default: the old model]"),
    ] = None,
    tolerance: Annotated[
        float, typer.Option(metavar="X", help="How much less nDCG, or more RMSE, counts as no worse.")
    ] = 0.0,
    force: Annotated[
        bool, typer.Option("--force", help="Promote with no comparison, even from much less data.")
    ] = False,
    as_json: JsonOption = False,
    *,
    features: FeatureFlags,
    store: Store,
    options: ReadOptions,
) -> None:
    """Fit the model in production again on all the data, and promote the result.

    The new model has the columns, target, features, stored rules and settings of models:/NAME@best. The old one stays,
    and the exit status is 3, if the data is broken or much smaller, if a new fit is worse on rows that neither has
    learned from, or if nothing is new. It is safe to stop this, and to run it twice at once.

    --json prints promoted, outcome, reason, model_uri, version, run_id and comparison.
    """
    from osdl.evaluation.measures import without_nan
    from osdl.retraining import api

    result = api.retrain(
        name,
        data or None,
        events=events,
        like=like,
        tolerance=tolerance,
        force=force,
        options=options,
        **vars(features.given(options)),
        **vars(store),
    )
    say(result["reason"])
    say(f"Version {result['version']} of '{name}' {'is now' if result['promoted'] else 'stays'} in production.")
    print_result(without_nan(result), result["model_uri"], as_json)
    if not result["promoted"]:
        raise typer.Exit(OLD_MODEL_STAYS)


COMMANDS = (retrain,)

"""The commands that choose which model production loads."""

from typing import Annotated

import typer

from osdl.cli.flags.common import JsonOption
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import Store
from osdl.cli.flags.reading import with_read_options
from osdl.cli.output.messages import print_result, say
from osdl.data.readers.options import ReadOptions

Name = Annotated[str, typer.Argument(metavar="NAME", help="The name that production loads, as models:/NAME@best.")]


@with_read_options
@with_flag_groups(Store)
def promote(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A model file, or a URI such as models:/SWEEP@best.")],
    name: Name,
    test: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Rows that the model has not learned from, whose measures go to its run."),
    ] = None,
    as_json: JsonOption = False,
    *,
    store: Store,
    options: ReadOptions,
) -> None:
    """Make a model the one that models:/NAME@best loads.

    A model file becomes the next version of NAME, with an MLflow run that holds its settings, its data and its
    measures. The workspace is created if there is none. --json prints model_uri and version.
    """
    from osdl.evaluation.api import read_test_ratings
    from osdl.tracking import winners

    rows = read_test_ratings(test, options, store.open(source)) if test else None
    result = winners.promote(source, name, test=rows, **vars(store))
    say(f"Version {result['version']} of '{name}' is in production.")
    print_result(result, result["model_uri"], as_json)


@with_flag_groups(Store)
def rollback(name: Name, as_json: JsonOption = False, *, store: Store) -> None:
    """Undo the last promotion. Run it again to undo the one before.

    A server with --follow changes to that model by itself, and with --events it still serves the events that have
    come since. --json prints model_uri, version, and the version that was undone.
    """
    from osdl.tracking import promotions

    result = promotions.rollback(name, **vars(store))
    say(
        f"Version {result['version']} of '{name}' is in production again. To bring back version {result['undone']}, "
        f"promote models:/{name}/{result['undone']}."
    )
    print_result(result, result["model_uri"], as_json)


COMMANDS = (promote, rollback)

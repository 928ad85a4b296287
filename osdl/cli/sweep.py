"""`osdl sweep`."""

import signal
from typing import Annotated

import typer

from osdl.cli.options import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.output import print_json, say
from osdl.cli.reading import with_read_options
from osdl.data.readers.options import ReadOptions


@with_read_options
def sweep(
    spec: Annotated[
        str, typer.Argument(metavar="[SPEC]", help="A preset (quick, best, paper) or a YAML file.")
    ] = "quick",
    data: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SOURCE",
            help="jester, demo, a ratings file, or shards. May be repeated. [default: jester]",
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(help="Names the experiment and the model. [default: DATA-SPEC]")] = None,
    workspace: WorkspaceOption = None,
    address: Annotated[str | None, typer.Option(metavar="RAY", help="A running cluster: auto or HOST:PORT.")] = None,
    tracking_uri: TrackingOption = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Also train the winner on all ratings, as NAME@refit.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print the size and the likely time.")] = False,
    wait: Annotated[
        float,
        typer.Option(metavar="SECONDS", envvar="OSDL_WAIT", min=0, help="How long to wait for a usable CPU."),
    ] = 60,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """Search for the best model, and register it in MLflow. The same command resumes a stopped sweep."""
    try:
        from osdl.cli.summary import describe_plan, describe_result
        from osdl.sweep.api import plan_sweep, run_sweep

        if dry_run:
            result = plan_sweep(spec, data, options=options)
        else:
            places = {"name": name, "workspace": workspace, "address": address, "tracking_uri": tracking_uri}
            result = run_sweep(spec, data, **places, refit=refit, wait=wait, options=options)  # type: ignore[arg-type]
    except KeyboardInterrupt as interrupt:
        say("\nStopped. Finished work is kept: run the same command again to resume.")
        raise typer.Exit(128 + getattr(interrupt, "signal_number", signal.SIGINT)) from None
    text = (describe_plan if dry_run else describe_result)(result)
    if as_json:
        say(text)
        print_json(result)
    else:
        print(text)


COMMANDS = (sweep,)

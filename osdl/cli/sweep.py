"""`osdl sweep`, and the commands that show a sweep's results."""

import signal
import sys
from pathlib import Path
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
        from osdl.sweep.runner import plan_sweep, run_sweep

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


def report(
    name: Annotated[str, typer.Argument(help="The sweep's name.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write the page. [default: NAME.html]")
    ] = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a sweep's tables and figures as one HTML page, and log it in MLflow."""
    from osdl.report.page import build_report

    path = build_report(name, out, workspace=workspace, tracking_uri=tracking_uri)
    if as_json:
        print_json({"name": name, "path": str(path)})
    else:
        print(path)


def ui(
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    port: Annotated[int, typer.Option(help="The port, on loopback.")] = 5000,
    browser: Annotated[bool, typer.Option(help="Open a browser, when run from a terminal.")] = True,
) -> None:
    """Open MLflow's UI on the workspace."""
    from osdl.tracking.client import redact
    from osdl.tracking.servers import HOST, become_ui, check_port, open_when_ready
    from osdl.workspace import existing_tracking_uri

    uri = existing_tracking_uri(tracking_uri, workspace)
    if uri.startswith("http"):
        say(f"That MLflow server has its own UI, at {redact(uri)}")
        return
    check_port(port)
    say(f"MLflow's UI is starting at http://{HOST}:{port}. Ctrl-C stops it.")
    if browser and sys.stderr.isatty():
        open_when_ready(port)
    become_ui(uri, port)

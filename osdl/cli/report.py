"""The commands that show a sweep: `osdl report` and `osdl ui`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.options import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.output import print_json, say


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
    from osdl.tracking.workspace import existing_tracking_uri

    uri = existing_tracking_uri(tracking_uri, workspace)
    if uri.startswith("http"):
        say(f"That MLflow server has its own UI, at {redact(uri)}")
        return
    check_port(port)
    say(f"MLflow's UI is starting at http://{HOST}:{port}. Ctrl-C stops it.")
    if browser and sys.stderr.isatty():
        open_when_ready(port)
    become_ui(uri, port)


COMMANDS = (ui, report)

"""The commands that show a sweep: `osdl report` and `osdl ui`."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from osdl.cli.flags.common import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.output.messages import print_result, say
from osdl.core.errors import OsdlError


def report(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="A sweep's name, or several to compare.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to write the page. [default: NAME.html, or comparison.html]"),
    ] = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a sweep's tables and figures as one HTML page, and log it in MLflow. With several names, compare them.

    --json prints name and path. For several sweeps it prints names, path, same_data, notes, and sweeps, which has
    the rows of `osdl.compare_sweeps`.
    """
    names = list(dict.fromkeys(names))
    if len(names) == 1:
        from osdl.report.page import build_report

        path = build_report(names[0], out, workspace=workspace, tracking_uri=tracking_uri)
        result: dict[str, Any] = {"name": names[0], "path": str(path)}
    else:
        from osdl.report.comparison import Comparison

        comparison = Comparison.of(names, workspace=workspace, tracking_uri=tracking_uri)
        result = {"names": names, "path": str(comparison.write(out)), **comparison.to_dict()}
        say(comparison.as_text())
    print_result(result, result["path"], as_json)


def ui(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The sweep or promoted model. By default the latest sweep.")
    ] = None,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    port: Annotated[int, typer.Option(help="The port, on loopback.")] = 5000,
    browser: Annotated[bool, typer.Option(help="Open a browser, when run from a terminal.")] = True,
) -> None:
    """Open MLflow's UI on a sweep's runs, with the best first."""
    from osdl.tracking.faults import redact
    from osdl.tracking.servers import HOST, become_ui, check_port, open_when_ready
    from osdl.tracking.workspace import existing_tracking_uri

    uri = existing_tracking_uri(tracking_uri, workspace)
    if uri.startswith("http"):
        page = ""
        with suppress(*[] if name else [OsdlError]):  # its address is worth having even while it is down
            page = _first_page(uri, name)
        say(f"That MLflow server has its own UI, at {redact(uri).rstrip('/')}{page}")
        return
    check_port(port)
    page = _first_page(uri, name)
    say(f"MLflow's UI is starting at http://{HOST}:{port}{page}\nCtrl-C stops it.")
    if browser and sys.stderr.isatty():
        open_when_ready(port, page)
    become_ui(uri, port)


def _first_page(uri: str, name: str | None) -> str:
    from osdl.tracking.client import connected
    from osdl.tracking.experiment import all_sweeps, find_sweep
    from osdl.tracking.fitted_models import promoted_experiments
    from osdl.tracking.views import sweep_page

    with connected(uri) as client:
        if name and not client.get_experiment_by_name(name) and (found := promoted_experiments(client, name)):
            return sweep_page(client, found[0])
        found = [find_sweep(client, name)] if name else all_sweeps(client) or promoted_experiments(client)
        return sweep_page(client, found[0]) if found else ""


COMMANDS = (ui, report)

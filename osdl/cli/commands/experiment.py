"""`osdl experiment`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.flags.common import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.output.messages import print_json, say


def experiment(
    events: Annotated[
        str, typer.Option(metavar="STORE", help="The server's event store: a path, or a postgresql:// URL.")
    ],
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND", help="The kind of event that decides. Repeat it for several. [default: all]"),
    ] = None,
    test: Annotated[int | None, typer.Option(metavar="N", help="The number of the test. [default: the latest]")] = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Add up the lists from this date or time on, in UTC.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Leave out the lists from this time on.")] = None,
    page: Annotated[
        str | None, typer.Option(metavar="ROUTE", help="Only this route's lists, such as recommend or related.")
    ] = None,
    within_hours: Annotated[
        float, typer.Option(metavar="N", help="How long after a list an event with no list_id is credited to it.")
    ] = 24,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The HTML page to write.")] = Path("experiment.html"),
    track: Annotated[bool, typer.Option(help="Record the result as a run in MLflow.")] = True,
    workspace: WorkspaceOption = None,
    tracking_uri: TrackingOption = None,
    as_json: JsonOption = False,
) -> None:
    """Judge an A/B test of `osdl serve --challenger`: each arm's rates of events, and whether they differ.

    --json prints measures, which has the rows of `osdl.experiment`, and the keys of its attrs.
    """
    from osdl.report.experiment import experiment as judged

    frame = judged(
        events,
        target=[kind.strip() for each in target or () for kind in each.split(",")],
        test=test,
        since=since,
        until=until,
        page=page,
        within_hours=within_hours,
        out=out,
        track=track,
        tracking_uri=tracking_uri,
        workspace=workspace,
    )
    (say if as_json else print)(frame.attrs["summary"])
    say(f"Wrote {frame.attrs['path']}")
    if run_id := frame.attrs["run_id"]:
        say(f"Recorded the run {run_id} in MLflow. See it with `osdl ui`.")
    if as_json:
        print_json({"measures": json.loads(frame.to_json(orient="records", double_precision=15)), **frame.attrs})


COMMANDS = (experiment,)

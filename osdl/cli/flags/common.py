"""Single flags and arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

WorkspaceOption = Annotated[
    Path | None,
    typer.Option(
        "--workspace",
        metavar="DIR",
        help="The folder with mlflow.db. [default: osdl-workspace, or OSDL_WORKSPACE]",
    ),
]
TrackingOption = Annotated[
    str | None,
    typer.Option(
        "--tracking-uri",
        metavar="URI",
        help="Another MLflow. [default: the workspace's, or MLFLOW_TRACKING_URI]",
    ),
]
RayWorkers = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="For a log, work on Ray, on at most this many CPUs at a time.")
]
RayAddress = Annotated[
    str | None, typer.Option(metavar="RAY", help="For a log, work on a running Ray cluster: auto or HOST:PORT.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a URI such as models:/NAME@best.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The seed of every random choice.")]
ListLength = Annotated[int, typer.Option("-k", "--k", "--top", metavar="N", help="The length of each list.")]
MaxUsers = Annotated[
    int | None, typer.Option(metavar="N", help="Measure lists on a sample of users. [default: by the catalogue's size]")
]
Target = Annotated[
    list[str] | None,
    typer.Option(metavar="KIND,...", help="The kinds of event to predict, such as buy. May be repeated."),
]


def joined_target(kinds: list[str] | None) -> str | None:
    """Every `--target`, as one argument."""
    return ",".join(kinds) if kinds else None

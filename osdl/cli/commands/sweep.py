"""`osdl sweep`."""

import atexit
import gc
import os
import signal
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from osdl.cli.flags.common import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.reading import with_read_options
from osdl.cli.flags.splitting import SplitFlags
from osdl.cli.output.messages import print_json, say
from osdl.data.readers.options import ReadOptions

WorkersOption = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="The most CPUs to take, with a worker on each. [default: all]")
]
ArtifactsOption = Annotated[
    str | None,
    typer.Option(metavar="URI", help="Where MLflow keeps this sweep's models: a folder, or such as s3://BUCKET/PATH."),
]


@with_read_options
@with_flag_groups(SplitFlags, FeatureFlags)
def sweep(
    spec: Annotated[
        str, typer.Argument(metavar="[SPEC]", help="A preset (quick, best, paper, sequence) or a YAML file.")
    ] = "quick",
    data: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SOURCE",
            help="jester, demo, demo-log, demo-shop, a file of ratings or events, or shards. May be repeated. "
            "[default: jester]",
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(help="Names the experiment and the model. [default: DATA-SPEC]")] = None,
    workspace: WorkspaceOption = None,
    address: Annotated[str | None, typer.Option(metavar="RAY", help="A running cluster: auto or HOST:PORT.")] = None,
    tracking_uri: TrackingOption = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Also train the winner on all the data, as NAME@refit.")
    ] = False,
    model: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Also make the winner the next version of this model, and its @best."),
    ] = None,
    extend: Annotated[
        bool, typer.Option("--extend", help="Widen the grid of the sweep with this name, and train only what is new.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the size and the likely time, memory and disk.")
    ] = False,
    wait: Annotated[
        float,
        typer.Option(metavar="SECONDS", envvar="OSDL_WAIT", min=0, help="How long to wait for a usable CPU."),
    ] = 60,
    as_json: JsonOption = False,
    workers: WorkersOption = None,
    artifacts: ArtifactsOption = None,
    *,
    split: SplitFlags,
    features: FeatureFlags,
    options: ReadOptions,
) -> None:
    """Search for the best model, and register it in MLflow. The same command resumes a stopped sweep.

    --json prints the result of osdl.run_sweep, whose main keys are name, best, leaderboard, evaluation and baselines.
    With --dry-run its keys are name, dataset, trials, configurations, cores, workers, estimated_seconds,
    estimated_memory_bytes, estimated_worker_memory_bytes, estimated_disk_bytes and warnings.
    """
    # Python's last collection would walk every object of Ray and MLflow, for well over a second.
    atexit.register(gc.freeze)
    try:
        from osdl.cli.output.summary import describe_plan, describe_result
        from osdl.sweep.api import plan_sweep, run_sweep

        common: dict[str, Any] = {"name": name, "model": model, "split": split.options(), "options": options}
        common |= vars(features.given(options))
        if dry_run:
            result = plan_sweep(spec, data, workers=workers, **common)
        else:
            # Ray prints a dead worker's or node's obituary to standard output, where the result belongs.
            with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
                result = run_sweep(
                    spec,
                    data,
                    workspace=workspace,
                    address=address,
                    tracking_uri=tracking_uri,
                    refit=refit,
                    extend=extend,
                    wait=wait,
                    workers=workers,
                    artifacts=artifacts,
                    **common,
                )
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

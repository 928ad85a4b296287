"""`osdl sweep`."""

from typing import Annotated, Any

import typer

from osdl.cli.flags.common import JsonOption, TrackingOption, WorkspaceOption
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.reading import with_read_options
from osdl.cli.flags.splitting import SplitFlags
from osdl.cli.output.messages import exit_on_interrupt, print_json, say, standard_output_hidden
from osdl.data.readers.options import ReadOptions

SpecArgument = Annotated[
    str, typer.Argument(metavar="[SPEC]", help="A preset (quick, best, paper, sequence) or a YAML file.")
]
DataOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SOURCE",
        help="jester, demo, demo-log, demo-shop, a file of ratings or events, or shards. May be repeated. "
        "[default: jester]",
    ),
]
NameOption = Annotated[str | None, typer.Option(help="Names the experiment and the model. [default: DATA-SPEC]")]
RefitOption = Annotated[bool, typer.Option("--refit", help="Also train the winner on all the data, as NAME@refit.")]
ModelOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Also make the winner the next version of this model, and its @best."),
]
ExtendOption = Annotated[
    bool, typer.Option("--extend", help="Widen the grid of the sweep with this name, and train only what is new.")
]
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
    spec: SpecArgument = "quick",
    data: DataOption = None,
    name: NameOption = None,
    workspace: WorkspaceOption = None,
    address: Annotated[str | None, typer.Option(metavar="RAY", help="A running cluster: auto or HOST:PORT.")] = None,
    tracking_uri: TrackingOption = None,
    refit: RefitOption = False,
    model: ModelOption = None,
    extend: ExtendOption = False,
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
    with exit_on_interrupt("Stopped. Finished work is kept: run the same command again to resume."):
        from osdl.cli.output.summary import describe_plan, describe_result
        from osdl.sweep.api import plan_sweep, run_sweep

        common: dict[str, Any] = {"name": name, "model": model, "split": split.options(), "options": options}
        common |= vars(features.given(options))
        if dry_run:
            result = plan_sweep(spec, data, workers=workers, **common)
        else:
            with standard_output_hidden():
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
    text = (describe_plan if dry_run else describe_result)(result)
    (say if as_json else print)(text)
    if as_json:
        print_json(result)


COMMANDS = (sweep,)

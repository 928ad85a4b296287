"""`osdl submit`, `jobs`, `follow`, `stop` and `tunnel`."""

import signal
import time
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.cli.commands.sweep import (
    ArtifactsOption,
    DataOption,
    ExtendOption,
    ModelOption,
    NameOption,
    RefitOption,
    SpecArgument,
    WorkersOption,
)
from osdl.cli.flags.common import JsonOption
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.reading import with_read_options
from osdl.cli.flags.splitting import SplitFlags
from osdl.cli.output.messages import print_json, print_result, say
from osdl.core.errors import OsdlError
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.cluster.head import Head
    from osdl.cluster.jobs import Job

DEFAULT_CLUSTER = Path("cluster.yaml")
INTERRUPTED = 130

Cluster = Annotated[Path, typer.Option(metavar="FILE", help="The cluster file that was given to `ray up`.")]


@with_read_options
@with_flag_groups(SplitFlags, FeatureFlags)
def submit(
    spec: SpecArgument = "quick",
    cluster: Cluster = DEFAULT_CLUSTER,
    data: DataOption = None,
    name: NameOption = None,
    refit: RefitOption = False,
    detach: Annotated[bool, typer.Option("--detach", help="Return as soon as the job is sent.")] = False,
    as_json: JsonOption = False,
    model: ModelOption = None,
    extend: ExtendOption = False,
    workers: WorkersOption = None,
    artifacts: ArtifactsOption = None,
    *,
    split: SplitFlags,
    features: FeatureFlags,
    options: ReadOptions,
) -> None:
    """Run a sweep on a cluster, as a Ray job. Submitting it again resumes it.

    --json prints the keys of `osdl sweep --json`, and job, the job's id. With --detach, it prints the job as
    `osdl jobs` does.
    """
    from osdl.cluster.config import read_login
    from osdl.cluster.head import open_head
    from osdl.cluster.submission import prepare_submission, send

    login = read_login(cluster)
    submission = prepare_submission(
        spec,
        data,
        name=name,
        refit=refit,
        options=options,
        say=say,
        split=split.options(),
        model=model,
        extend=extend,
        facts=features.given(options),
    )
    with open_head(login) as head:
        job = send(replace(submission, workers=workers, artifacts=artifacts), head, say)
        say(f"Submitted {submission.name} as job {job.id}.")
        if not detach:
            _follow_to_end(head, job, as_json)
            return
        say(head.how_to_reach(job))
        print_result(asdict(job), job.id, as_json)


def jobs(cluster: Cluster = DEFAULT_CLUSTER, as_json: JsonOption = False) -> None:
    """List the sweeps that were sent to a cluster since it started.

    --json prints jobs, a list in which each has id, name, status, started, ended and message.
    """
    with head_of(cluster) as head:
        listed = head.jobs.newest_first()
    if as_json:
        print_json({"jobs": [asdict(job) for job in listed]})
    elif listed:
        print(_table(listed))
    else:
        say("The cluster has had no jobs since it started. Send one with `osdl submit`.")


def follow(
    sweep: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="A sweep's name or job id. By default the newest.")
    ] = None,
    cluster: Cluster = DEFAULT_CLUSTER,
    as_json: JsonOption = False,
) -> None:
    """Show the progress of a sweep on a cluster, and then its result.

    --json prints the keys of `osdl sweep --json`, and job, the job's id.
    """
    with head_of(cluster) as head:
        _follow_to_end(head, head.jobs.find(sweep), as_json)


def stop(
    sweep: Annotated[str, typer.Argument(metavar="NAME", help="A sweep's name or job id.")],
    cluster: Cluster = DEFAULT_CLUSTER,
    as_json: JsonOption = False,
) -> None:
    """Stop a sweep on a cluster. Its finished trials are kept.

    --json prints the job's id, name, status, started, ended and message.
    """
    with head_of(cluster) as head:
        job = head.jobs.find(sweep)
        if job.active:
            job = head.jobs.stop(job.id)
            say(_ending(job))
        else:
            say(f"Job {job.id} is not running: its status is {job.status}.")
    if as_json:
        print_json(asdict(job))


def tunnel(
    cluster: Cluster = DEFAULT_CLUSTER,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="MLflow's port here.")] = 5000,
    ray_port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="Ray's port here.")] = 8265,
    as_json: JsonOption = False,
) -> None:
    """Bring the head's MLflow and Ray dashboard to this machine, until Ctrl-C. Port 0 means any free one.

    --json prints tracking_uri and ray_dashboard, their addresses on this machine.
    """
    from osdl.cluster.config import read_login
    from osdl.cluster.head import open_head
    from osdl.cluster.health import is_healthy

    # A shell starts background commands with SIGINT ignored, and a tunnel often is one.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    login = read_login(cluster)
    with open_head(login) as head:
        mlflow_url = _forward(head, head.record.mlflow_port, port, "--port")
        ray_url = _forward(head, head.record.jobs_port, ray_port, "--ray-port")
        if not is_healthy(mlflow_url):
            raise OsdlError(f"MLflow does not answer on the head. Start the cluster with {login.ray_up}.")
        try:
            if as_json:
                print_json({"tracking_uri": mlflow_url, "ray_dashboard": ray_url})
            else:
                print(f"MLflow         {mlflow_url}\nRay dashboard  {ray_url}", flush=True)
            say(f"To load the cluster's models here: export MLFLOW_TRACKING_URI={mlflow_url}")
            say("The tunnel stays open until Ctrl-C.")
            head.connection.wait_until_lost()
        except KeyboardInterrupt:
            return
    raise OsdlError(f"Lost the connection to the head, {login.host}. Run the same command again.")


def head_of(cluster: Path) -> AbstractContextManager["Head"]:
    """A connection to the head of the cluster that this file describes."""
    from osdl.cluster.config import read_login
    from osdl.cluster.head import open_head

    return open_head(read_login(cluster))


def _forward(head: "Head", remote_port: int, local_port: int, flag: str) -> str:
    from osdl.cluster.ssh import PortBusyError

    try:
        return head.connection.forward(remote_port, local_port)
    except PortBusyError as error:
        raise OsdlError(f"{error} Choose another with {flag} N, or any free one with {flag} 0.") from None


def followed_result(head: "Head", job: "Job") -> dict[str, Any] | None:
    """Show a job's log until it ends, and return its result. Raises if it did not succeed."""
    from osdl.cluster.jobs import ContactLostError
    from osdl.cluster.submission import read_result

    try:
        job = head.jobs.follow(job.id, say)
    except KeyboardInterrupt:
        say(f"\nJob {job.id} goes on without you.\n{head.how_to_reach(job)}")
        raise typer.Exit(INTERRUPTED) from None
    except ContactLostError as error:
        raise OsdlError(f"{error} It goes on if the cluster is up.\n{head.how_to_reach(job)}") from None
    if job.status != "succeeded":
        raise OsdlError(_ending(job))
    return read_result(head, job)


def _follow_to_end(head: "Head", job: "Job", as_json: bool) -> None:
    result = followed_result(head, job)
    if result and "best" in result:
        say(f"From this machine, MLflow is reached through `{head.command('tunnel')}`.")
    if as_json:
        print_json({**(result or {}), "job": job.id})
    elif result and "best" not in result:  # of a fit
        print(result["path"])
    elif result:
        best = result["best"]
        labels = {"test_rmse": "test RMSE", "test_mae": "test MAE", "test_ndcg": "test nDCG"}
        figures = ", ".join(f"{label} {best[name]:.4f}" for name, label in labels.items() if name in best)
        print(f"{best['model_uri']}: {figures}")


def _ending(job: "Job") -> str:
    again = " Run the same `osdl submit` again to resume it." if job.name not in (None, job.id) else ""
    if job.status == "failed":
        # The rest of Ray's message repeats the log.
        reason = job.message.partition(", last available logs")[0].strip().rstrip(".")
        return f"Job {job.id} failed: {reason}. Fix what its log names.{again}"
    return f"Job {job.id} was stopped.{again}" if job.status == "stopped" else f"Job {job.id} has finished."


def _table(listed: list["Job"]) -> str:
    rows = [("SWEEP", "STATUS", "STARTED", "TIME", "JOB")]
    for job in listed:
        started = f"{datetime.fromtimestamp(job.started):%Y-%m-%d %H:%M}"
        taken = timedelta(seconds=max(0, round((job.ended or time.time()) - job.started)))
        rows.append((job.name or "-", job.status, started, str(taken), job.id))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


COMMANDS = (submit, jobs, follow, stop, tunnel)

"""Getting a sweep's spec and data to the head, and running `osdl sweep` on them there.

Files go by rsync to a folder that lasts. Ray's working_dir would cap their size, hold them in the head's
memory, and copy them to every worker.
"""

import hashlib
import json
import re
import secrets
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from osdl.cluster.head import Head
from osdl.core.errors import OsdlError
from osdl.core.system.files import cache_folder
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.data.readers.options import ReadOptions
from osdl.data.shards.manifest import MANIFEST_FILE, Manifest
from osdl.data.splitting import SplitOptions

if TYPE_CHECKING:
    from osdl.cluster.jobs import Job


@dataclass(frozen=True, kw_only=True)
class Submission:
    name: str
    spec_file: Path
    shards: Path | str  # Text for s3://, which the head reads for itself.
    manifest: Manifest
    refit: bool
    model: str | None = None
    extend: bool = False
    workers: int | None = None
    artifacts: str | None = None  # as the head sees it


def prepare_submission(
    spec_source: str,
    data: Sequence[str] | None,
    *,
    name: str | None,
    refit: bool,
    options: ReadOptions,
    say: Callable[[str], None],
    split: SplitOptions | None = None,
    model: str | None = None,
    extend: bool = False,
    facts: GivenFeatures = NONE_GIVEN,
) -> Submission:
    """Check the spec and ingest the data here, where a mistake shows at once."""
    from osdl.core.system.s3 import is_s3
    from osdl.data.shards import read_manifest, verify_shards
    from osdl.data.sources import prepare
    from osdl.sweep.api import check_names, default_name
    from osdl.sweep.spec import load_spec, presets

    spec = load_spec(spec_source)
    check_names(name, model)
    location = prepare(
        data, cache_folder() / "shards", seed=spec.seed, options=options, split=split, say=say, facts=facts
    )
    manifest = read_manifest(location) if is_s3(location) else verify_shards(location)
    spec.for_feedback(manifest.feedback)
    return Submission(
        name=name or default_name(manifest, spec),
        spec_file=presets().get(spec_source, Path(spec_source).expanduser()),
        shards=location if is_s3(location) else Path(location).expanduser(),
        manifest=manifest,
        refit=refit,
        model=model,
        extend=extend,
    )


def send(submission: Submission, head: Head, say: Callable[[str], None]) -> "Job":
    for job in head.jobs.newest_first():
        if job.active and job.name == submission.name:
            raise OsdlError(
                f"The sweep '{job.name}' is already running on the cluster. Follow it, stop it, "
                f"or give this one another --name.\n{head.how_to_reach(job)}"
            )
    say_if_outdated(head, say)
    spec_file, shards = submission.spec_file, submission.shards
    spec = _upload(head, spec_file, []) / spec_file.name
    data = str(shards)
    if isinstance(shards, Path):
        files = [shard.file for shard in submission.manifest.files]
        megabytes = sum((shards / file).stat().st_size for file in files) / 1e6
        say(f"Sending the shards ({megabytes:,.1f} MB) to the head, unless it has them.")
        data = str(_upload(head, shards / MANIFEST_FILE, files))

    job_id = f"{re.sub(r'[^A-Za-z0-9]+', '-', submission.name).strip('-') or 'sweep'}-{secrets.token_hex(3)}"
    command = [head.record.python, "-P", "-m", "osdl", "sweep", str(spec), f"--data={data}", "--json"]
    command += [f"--name={submission.name}", *["--refit"] * submission.refit, *["--extend"] * submission.extend]
    valued = {"model": submission.model, "workers": submission.workers, "artifacts": submission.artifacts}
    command += [f"--{flag}={value}" for flag, value in valued.items() if value]
    # Ray's log mixes both output streams, so the result goes to a file.
    result = shlex.quote(str(result_path(head, job_id)))
    return head.jobs.submit(job_id, f"exec {shlex.join(command)} > {result}", submission.name)


def say_if_outdated(head: Head, say: Callable[[str], None]) -> None:
    if outdated := head.record.outdated_modules():
        say(
            f"Note: the cluster runs another version of osdl than this machine ({outdated[0]} differs). "
            f"To update it, run {head.connection.login.ray_up}, which stops the sweeps that are running."
        )


def read_result(head: Head, job: "Job") -> dict[str, Any] | None:
    """What the job printed with --json. Only one that osdl has sent has that."""
    if job.name is None:
        return None
    path = result_path(head, job.id)
    try:
        return json.loads(head.connection.read(path) or "")
    except json.JSONDecodeError:
        raise OsdlError(
            f"The result of job {job.id}, {path} on the head, is missing or damaged. "
            "Run the same `osdl submit` again to get it."
        ) from None


def _upload(head: Head, main_file: Path, beside_it: list[str]) -> PurePosixPath:
    """Into a folder named by the main file's content, so that a running sweep's input never changes."""
    destination = head.folder / "inputs" / hashlib.sha256(main_file.read_bytes()).hexdigest()[:20]
    head.connection.upload(main_file.parent, [*beside_it, main_file.name], destination)
    return destination


def result_path(head: Head, job_id: str) -> PurePosixPath:
    return head.folder / "results" / f"{job_id}.json"

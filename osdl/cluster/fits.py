"""Sending a fit to a cluster as a Ray job, and fetching its model."""

import hashlib
import os
import secrets
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath

from osdl.cluster.head import Head
from osdl.cluster.jobs import Job
from osdl.cluster.submission import result_path, say_if_outdated
from osdl.core.errors import OsdlError
from osdl.core.system.s3 import is_s3
from osdl.data.demo import is_demo_table
from osdl.data.readers.formats.containers import fixed_part, matches_of
from osdl.event_store.locations import is_database, is_event_store


def check_sendable(source: str) -> None:
    if is_database(source) or is_event_store(source):
        raise OsdlError(
            "A database cannot be sent to a cluster, whose job would show its password. Run `osdl fit --address auto` "
            "on the head instead, or give files."
        )
    if not (is_s3(source) or is_demo_table(source) or _files_of(source)[1]):
        raise OsdlError(f"There is no file or folder {source}. Check the path.")


def _files_of(source: str) -> tuple[Path, list[Path]]:
    """The folder that holds a source, and all its files."""
    path = Path(source).expanduser().absolute()
    if (fixed := fixed_part(path)) != path:
        return fixed, matches_of(path)
    return path.parent, sorted(filter(Path.is_file, path.rglob("*") if path.is_dir() else [path]))


def on_head(source: str, head: Head, say: Callable[[str], None]) -> str:
    """The source as the head knows it. Local files go to a folder of their own, so a running fit's never change."""
    if is_s3(source) or is_demo_table(source):
        return source
    folder, files = _files_of(source)
    stamps = [(os.fsencode(file), (status := file.stat()).st_size, status.st_mtime_ns) for file in files]
    destination = head.folder / "inputs" / hashlib.sha256(repr(stamps).encode()).hexdigest()[:20]
    say(f"Sending {source} ({sum(size for _, size, _ in stamps) / 1e6:,.1f} MB) to the head, unless it has that.")
    head.connection.upload(folder, [str(file.relative_to(folder)) for file in files], destination)
    return str(destination / Path(source).expanduser().absolute().relative_to(folder))


def send_fit(
    arguments: Sequence[str], out: str, head: Head, say: Callable[[str], None]
) -> tuple[Job, PurePosixPath | None]:
    """Submits `osdl fit`. Returns the job, and where on the head it leaves the model, unless `out` is in S3."""
    say_if_outdated(head, say)
    job_id = f"fit-{secrets.token_hex(3)}"
    model = None if is_s3(out) else result_path(head, job_id).with_suffix(".npz")
    command = [head.record.python, "-P", "-m", "osdl", "fit", "--address=auto", f"--out={model or out}", "--json"]
    line = f"exec {shlex.join([*command, *arguments])} > {shlex.quote(str(result_path(head, job_id)))}"
    return head.jobs.submit(job_id, line, job_id), model

"""A running head, as seen from the user's machine."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from osdl.cluster.config import Login
from osdl.cluster.head_record import RECORD_PATH, HeadRecord
from osdl.cluster.ssh import Connection, connect
from osdl.core.errors import OsdlError

if TYPE_CHECKING:
    from osdl.cluster.jobs import Job, Jobs


@dataclass
class Head:
    connection: Connection
    record: HeadRecord

    @property
    def folder(self) -> PurePosixPath:
        return PurePosixPath(self.record.folder)

    @cached_property
    def jobs(self) -> "Jobs":
        from osdl.cluster.jobs import Jobs  # It loads Ray, which a tunnel does not need.

        return Jobs(self.connection.forward(self.record.jobs_port), self.connection.login.ray_up)

    def command(self, *words: str) -> str:
        """An osdl command for this cluster, ready to paste."""
        return shlex.join(["osdl", *words, "--cluster", str(self.connection.login.cluster_file)])

    def how_to_reach(self, job: "Job") -> str:
        follow, stop = self.command("follow", job.id), self.command("stop", job.id)
        return f"  To follow it: {follow}\n  To stop it:   {stop}"


@contextmanager
def open_head(login: Login) -> Iterator[Head]:
    with connect(login) as connection:
        record = connection.read(RECORD_PATH)
        if record is None:
            raise OsdlError(f"No cluster has been started on {login.host}. Start one with {login.ray_up}.")
        yield Head(connection, HeadRecord.from_json(record))

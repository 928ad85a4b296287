"""Ray's Jobs API, with its faults turned into messages."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from aiohttp import ClientError
from ray.exceptions import AuthenticationError
from ray.job_submission import JobSubmissionClient

from osdl.core.errors import OsdlError, suggest
from osdl.core.system.environment import environment

MLFLOW_JOB = "osdl-mlflow-server"
_NAME_KEY = "osdl.name"
_STOP_SECONDS = 60


@dataclass(frozen=True)
class Job:
    id: str
    name: str | None  # The sweep's. A job from plain `ray job submit` has none.
    status: str  # pending, running, succeeded, failed or stopped
    started: float
    ended: float | None
    message: str

    @property
    def active(self) -> bool:
        return self.status in ("pending", "running")


class Jobs:
    def __init__(self, url: str, ray_up: str = "`ray up`") -> None:
        self._ray_up = ray_up
        # The client would send the token to a proxy, and prefers Ray's variables to its argument.
        unproxied = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
        os.environ["no_proxy"] = f"127.0.0.1,{unproxied}" if unproxied else "127.0.0.1"
        logging.getLogger(JobSubmissionClient.__module__).setLevel(logging.WARNING)
        with self._explained(), environment({"RAY_API_SERVER_ADDRESS": url}):
            self._client = JobSubmissionClient(url)

    def submit(self, job_id: str, command: str, name: str | None = None) -> Job:
        with self._explained():
            metadata = {_NAME_KEY: name} if name else {}
            self._client.submit_job(entrypoint=command, submission_id=job_id, metadata=metadata)
        return self.get(job_id)

    def get(self, job_id: str) -> Job:
        with self._explained():
            return _job(self._client.get_job_info(job_id))

    def newest_first(self) -> list[Job]:
        """Every submitted job but the MLflow server."""
        with self._explained():
            listed = self._client.list_jobs()
        jobs = [_job(details) for details in listed if details.submission_id not in (None, MLFLOW_JOB)]
        return sorted(jobs, key=lambda job: job.started, reverse=True)

    def find(self, name_or_id: str | None) -> Job:
        """The newest job with that name or id. With neither, the newest of all."""
        jobs = self.newest_first()
        if not jobs:
            raise OsdlError("The cluster has had no jobs since it started. Send one with `osdl submit`.")
        for job in jobs:
            if name_or_id is None or name_or_id in (job.id, job.name):
                return job
        known = [job.name or job.id for job in jobs]
        raise OsdlError(f"The cluster has no sweep or job '{name_or_id}'. {suggest(name_or_id, known)}")

    def log(self, job_id: str) -> str:
        with self._explained():
            return self._client.get_job_logs(job_id)

    def follow(self, job_id: str, show: Callable[[str], None]) -> Job:
        """Show a job's log from its start, line by line, until the job ends."""

        async def stream() -> None:
            unfinished = ""
            async for chunk in self._client.tail_job_logs(job_id):
                *lines, unfinished = (unfinished + chunk).split("\n")
                for line in lines:
                    show(line)
            if unfinished:
                show(unfinished)

        # A broken stream and a finished one can look alike, so the job's status decides.
        with suppress(RuntimeError, ClientError, ConnectionError):
            asyncio.run(stream())
        with suppress(OsdlError):
            if not (job := self.get(job_id)).active:
                return job
        raise ContactLostError(f"Lost contact with the head while following job {job_id}.")

    def stop(self, job_id: str) -> Job:
        with self._explained():
            self._client.stop_job(job_id)
        deadline = time.monotonic() + _STOP_SECONDS
        while (job := self.get(job_id)).active:
            if time.monotonic() > deadline:
                raise OsdlError(
                    f"Job {job_id} has not stopped after {_STOP_SECONDS} s. "
                    f"Try again, or restart the cluster with {self._ray_up}."
                )
            time.sleep(0.2)
        return job

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except AuthenticationError:
            raise OsdlError(
                "This machine does not have the cluster's Ray token. Copy ~/.ray/auth_token from the machine "
                f"that started the cluster, or restart the cluster from here with {self._ray_up}."
            ) from None
        except OSError:
            raise OsdlError(
                f"Ray does not answer on the head. Start it with {self._ray_up}. "
                "If it is running, check that the head's SSH server allows port forwarding."
            ) from None
        except RuntimeError as error:
            reason = str(error).strip().rstrip(".").strip().splitlines()[-1]
            raise OsdlError(
                f"Ray on the head refused: {reason}. Try again, or restart the cluster with {self._ray_up}."
            ) from None


class ContactLostError(OsdlError):
    """The head stopped answering. Its job may well be going on."""


def _job(details: Any) -> Job:
    return Job(
        id=details.submission_id,
        name=(details.metadata or {}).get(_NAME_KEY),
        status=details.status.value.lower(),
        started=(details.start_time or 0) / 1000,
        ended=details.end_time / 1000 if details.end_time else None,
        message=details.message or "",
    )

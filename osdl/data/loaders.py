"""Reading a log and grouping it by user, in this process or on Ray."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from osdl.core.errors import OsdlError
from osdl.core.system.tasks import say_stage, task_runner
from osdl.core.tables.feedback import EVENTS
from osdl.data.blocks import Loader, stored
from osdl.data.grouping import grouped_by_user
from osdl.data.readers.stream import RatingStream
from osdl.data.reading import Reading


def check_is_log(feedback: str) -> None:
    if feedback != EVENTS:
        raise OsdlError(
            "--workers and --address are for logs of events, and these are ratings, which are read and fitted on one "
            "machine. Leave them out or, to count each rating as an event, add --feedback events."
        )


def loaders_by_user(streams: Mapping[str, RatingStream], reading: Reading, scratch: Path) -> Sequence[Loader]:
    """A loader for each table of `grouped_by_user`. Ray reads only files, and this process reads any other source."""
    if (runner := task_runner()).is_distributed and all(stream.paths for stream in streams.values()):
        from osdl.data.on_ray import grouped_on_ray  # which loads Ray Data

        return grouped_on_ray(streams, reading, cast(Any, runner).cpus())
    say_stage("Reading the events")
    return stored(grouped_by_user(reading.batches(streams), scratch, reading.report), scratch)

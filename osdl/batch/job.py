"""One run, from checking the folder and starting Ray to putting the parts in place."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from osdl.batch.folder import staged_parts
from osdl.batch.parts import Lister, Users
from osdl.batch.progress import ListProgress
from osdl.data.store import open_folder
from osdl.distributed.connection import RayConnection
from osdl.sweep.interrupts import Interrupts


@dataclass(frozen=True, kw_only=True)
class Job:
    lister: Lister
    users: Users
    out: str
    workers: int | None
    address: str | None
    wait: float
    quiet: bool


@dataclass(frozen=True, kw_only=True)
class Written:
    path: str
    rows: int
    parts: int
    is_listed: np.ndarray  # for each item, whether it is on any list


def run_job(job: Job) -> Written:
    folder, is_listed = open_folder(job.out), np.zeros(len(job.lister.item_ids), bool)
    with Interrupts() as interrupts, staged_parts(folder) as parts, closing(RayConnection(job.address)) as connection:
        # What a model works out at its first list then goes to the workers with it, and kernels are compiled once.
        job.lister.part_for(job.users.span(slice(0, min(len(job.users), 1))))
        connection.open(lambda: None)
        interrupts.reclaim()
        # Ray reads its settings when it is first imported.
        from osdl.batch.tasks import PartTasks
        from osdl.distributed.cluster_state import Patience

        with interrupts.deferred(), ListProgress(len(job.users), quiet=job.quiet) as progress:
            tasks = PartTasks(job.lister, job.users, job.workers, Patience(job.wait, progress.say))
            with closing(tasks.parts(interrupts.check)) as made:
                for number, part in made:
                    parts.add(number, part.content, part.rows)
                    is_listed[part.items] = True
                    progress.advance(part.users)
    return Written(path=str(folder), rows=sum(parts.rows.values()), parts=len(parts.rows), is_listed=is_listed)

"""`osdl.write_recommendations`."""

import os
import threading
from pathlib import PurePath
from typing import Any

import pyarrow as pa

from osdl.batch.job import Job, run_job
from osdl.batch.parts import Lister, arrow_ids, split_request
from osdl.core.checks import number, whole_number
from osdl.core.errors import OsdlError
from osdl.core.query import Query, takes_query_options
from osdl.distributed.connection import is_ray_running
from osdl.distributed.isolation import run_apart
from osdl.evaluation.titles import ItemTitles
from osdl.loading import load
from osdl.model.estimator import OSDL
from osdl.model.recommending import list_request


@takes_query_options
def write_recommendations(
    model: OSDL | str | os.PathLike[str],
    out: str | os.PathLike[str],
    users: Any = None,
    n: int = 10,
    history: Any = None,
    candidates: Any = None,
    exclude: Any = None,
    rank_by: str | None = None,
    *,
    titles: Any = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float = 60,
    quiet: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Make the lists of `OSDL.recommend` on Ray, and write them as a folder of Parquet parts.

    The workers need to see neither the model's file nor the folder. A lost worker's part is made again.

    Args:
        model: A fitted `OSDL`, or anything that `osdl.load` opens.
        out: A local folder, or `s3://BUCKET/FOLDER`. It must be new, empty, or hold only earlier lists, which are
            replaced when all the new ones are made.
        users: As in `recommend`.
        n: As in `recommend`.
        history: As in `recommend`.
        candidates: As in `recommend`.
        exclude: As in `recommend`.
        rank_by: As in `recommend`.
        titles: Adds a column `title`, from a mapping of item ids to titles, or from a file with a table of them.
        workers: The most CPUs to take at once, with a worker on each. By default it takes all.
        address: A running Ray cluster, as `auto` or `HOST:PORT`. Without one, Ray is started on this machine, unless
            this process is connected to one already.
        wait: How many seconds to wait for a cluster that has no usable CPU, and is starting no node.
        quiet: Print no progress.

    Returns:
        What `osdl recommend --json` prints.

        path: The folder.
        users: How many users were asked for.
        rows: How many recommendations were written.
        parts: How many files hold them.
    """
    is_apart = threading.active_count() > 1 and not is_ray_running()
    out, address = _checked_folder(out), address or os.environ.get("RAY_ADDRESS")
    workers = None if workers is None else whole_number("workers", workers, 1)
    wait = number("wait", wait, at_least=0)
    model = model if isinstance(model, OSDL) else load(model)
    state, titles = model.state_, None if titles is None else ItemTitles.of(titles, model)
    # The request is read here, once, so that every part reads it alike and each warning is given once.
    ids, request = list_request(state, Query(users, n, history, candidates, exclude, rank_by, **options))
    shared, asked = split_request(request, arrow_ids(state, "user", ids))
    lister = Lister(
        request=shared,
        item_ids=arrow_ids(state, "item", state.items),
        titles=titles and pa.array(titles.of_items(state.items.texts), pa.large_string()),
    )
    address = None if address == "local" else address
    job = Job(lister=lister, users=asked, out=out, workers=workers, address=address, wait=wait, quiet=quiet)
    written = run_apart(run_job, job) if is_apart else run_job(job)
    if titles:
        titles.check_listed(state.items.texts[written.is_listed])
    return {"path": written.path, "users": len(asked), "rows": written.rows, "parts": written.parts}


def _checked_folder(out: Any) -> str:
    if not isinstance(out, str | os.PathLike) or not (out := os.fspath(out)):
        raise OsdlError(f"out must be a folder or an s3:// address, not {out!r:.60}.")
    if PurePath(out).suffix.lower() in (".csv", ".tsv", ".txt"):
        raise OsdlError(
            "Lists from Ray are a folder of Parquet parts, and --out names a file of text. Name a folder, or leave "
            "out --workers and --address."
        )
    return out

"""`osdl ingest`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.flags.common import JsonOption, RayAddress, RayWorkers
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.reading import with_read_options
from osdl.cli.flags.splitting import SplitFlags
from osdl.cli.output.messages import print_json, say
from osdl.data.readers.options import ReadOptions


@with_read_options
@with_flag_groups(SplitFlags, FeatureFlags)
def ingest(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="jester, demo, demo-log, demo-shop, a database's URL, an event store, or files and folders of "
            "ratings or events, local or s3://.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the shards, local or s3://.")],
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the random split.")] = 0,
    as_json: JsonOption = False,
    workers: RayWorkers = None,
    address: RayAddress = None,
    *,
    split: SplitFlags,
    features: FeatureFlags,
    options: ReadOptions,
) -> None:
    """Read ratings or a log of events, split them, and write them as Parquet shards."""
    from osdl.data.ingest import ingest as ingest_sources
    from osdl.data.shards import read_manifest
    from osdl.data.summary import describe
    from osdl.distributed.jobs import run_on_ray

    given = features.given(options)
    understood: list[str] = []

    def check(shards: Path) -> None:
        if read_manifest(shards).facts:
            from osdl.evaluation.features import features_summary  # which loads the model's code

            understood.append(features_summary(shards).to_string(index=False))

    work = partial(
        ingest_sources,
        sources,
        out,
        seed=seed,
        options=options,
        split=split.options(),
        say=say,
        check=check,
        **vars(given),
    )
    manifest = work() if workers is None and address is None else run_on_ray(work, workers, address, say, here=True)
    count = len(manifest.shards)
    summary = "\n".join([describe(manifest), *understood, f"Wrote {count} shard{'s' * (count != 1)} to {out}"])
    (say if as_json else print)(summary)
    if as_json:
        print_json({"out": out, **manifest.to_dict()})


COMMANDS = (ingest,)

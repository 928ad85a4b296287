"""`osdl fit`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.options import JsonOption
from osdl.cli.output import print_json, say
from osdl.cli.reading import with_read_options
from osdl.core.errors import OsdlError
from osdl.data.readers.options import ReadOptions


@with_read_options
def fit(
    sources: Annotated[
        list[str], typer.Argument(metavar="SOURCE...", help="jester, demo, files and folders of ratings, or shards.")
    ],
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write.")],
    validation: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Ratings to make the choices on. [default: a share of SOURCE]")
    ] = None,
    ranking: Annotated[bool, typer.Option(help="Learn a ranker too, for recommendations.")] = True,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of every random choice.")] = 0,
    as_json: JsonOption = False,
    *,
    options: ReadOptions,
) -> None:
    """Learn a model from ratings, with no settings to choose.

    Of shards, it learns from the training part and chooses on the validation part, so that `osdl evaluate` can use
    the test part. --json prints path, ratings, users, items and seconds.
    """
    from osdl.evaluation.sources import read_for_fitting
    from osdl.model.estimator.automatic import fit as fit_model
    from osdl.model.frames import Entries

    began = time.monotonic()
    if out.is_dir():
        raise OsdlError(f"{out} is a folder. Give the path of a file, such as {out / 'model.npz'}.")
    inputs = [Path(each) for each in (*sources, validation) if each]
    if out.exists() and any(each.exists() and out.samefile(each) for each in inputs):
        raise OsdlError(f"--out would overwrite the ratings in {out}. Give another file, such as model.npz.")
    parts = read_for_fitting(sources, validation, options, say)
    model = fit_model(parts.train, parts.validation, ranking=ranking, seed=seed, scale=parts.scale, id_type="integer")
    if parts.test is not None:
        model = model.from_state(model.state_.with_held_out_entries(Entries.of(parts.test, "test", allow_empty=True)))
    model.save(out)
    result = {
        "path": str(out),
        "ratings": model.state_.ratings.size,
        "users": len(model.users_),
        "items": len(model.items_),
        "seconds": round(time.monotonic() - began, 1),
    }
    say("Learned from {ratings:,} ratings of {items:,} items by {users:,} users, in {seconds} s.".format(**result))
    if as_json:
        print_json(result)
    else:
        print(out)


COMMANDS = (fit,)

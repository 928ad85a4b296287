"""`osdl backtest`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.commands.fit import Liked, Ranking, Repeats
from osdl.cli.flags.common import JsonOption, ListLength, MaxUsers, Seed, Target, joined_target
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.reading import with_read_options
from osdl.cli.output.messages import print_json, say
from osdl.data.readers.options import ReadOptions


@with_read_options
@with_flag_groups(FeatureFlags)
def backtest(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="demo-log, demo-shop, files and folders of events or ratings, an event store, or shards.",
        ),
    ],
    periods: Annotated[int, typer.Option(metavar="N", help="How many periods to measure, at the data's end.")] = 3,
    days: Annotated[
        float | None, typer.Option(metavar="N", help="The length of a period. [default: a tenth of the rows]")
    ] = None,
    k: ListLength = 10,
    current: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The lists that you have today: item, and any of user, rank and time."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="An HTML page for the table and a plot.")] = None,
    max_age: Annotated[
        int | None, typer.Option(metavar="N", help="On how many later periods to measure a model too. [default: all]")
    ] = None,
    max_users: MaxUsers = None,
    seed: Seed = 0,
    as_json: JsonOption = False,
    ranking: Ranking = True,
    repeats: Repeats = None,
    liked: Liked = None,
    target: Target = None,
    *,
    features: FeatureFlags,
    options: ReadOptions,
) -> None:
    """Fit at several cuts in time, to see whether osdl beats the baselines, and how quickly a model goes stale.

    --json prints periods, which has the rows of `osdl.backtest`, and figures, target, notes, and the page's path.
    """
    from osdl.evaluation.measures import without_nan
    from osdl.report.backtest import backtest as run

    frame = run(
        sources,
        periods,
        days=days,
        k=k,
        current=current,
        out=out,
        max_age=max_age,
        max_users=max_users,
        seed=seed,
        ranking=ranking,
        repeats="auto" if repeats is None else repeats,
        liked=liked,
        target=joined_target(target),
        options=options,
        **vars(features.given(options)),
    )
    (say if as_json else print)(frame.attrs["summary"])
    if path := frame.attrs.get("path"):
        say(f"Wrote {path}")
    if as_json:
        rows = json.loads(frame.to_json(orient="records", date_format="iso", double_precision=15))
        about = {name: frame.attrs[name] for name in ("figures", "target", "notes")}
        print_json({"periods": rows, **without_nan(about), "path": path})


COMMANDS = (backtest,)

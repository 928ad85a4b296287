"""`osdl fit`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from osdl.cli.flags.common import JsonOption
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import Target, joined_target, say_how_features_were_read
from osdl.cli.flags.reading import with_read_options
from osdl.cli.output.messages import print_json, say
from osdl.core.errors import OsdlError
from osdl.core.system.files import model_destination
from osdl.data.readers.options import ReadOptions

Ranking = Annotated[bool, typer.Option(help="Learn a ranker too, for recommendations.")]
Repeats = Annotated[
    bool | None,
    typer.Option(
        "--repeats/--no-repeats",
        help="Whether a list may hold items that the user has had. [default: if over 5% of a log's events repeat]",
        show_default=False,
    ),
]
Liked = Annotated[
    float | None,
    typer.Option(metavar="RATING", help="The lowest liked rating. [default: the top quarter of the scale]"),
]


@with_read_options
@with_flag_groups(FeatureFlags)
def fit(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="jester, demo, demo-log, demo-shop, files and folders of ratings or events, a database's URL, event "
            "stores, or shards.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="MODEL", help="The model file to write, local or s3://.")],
    validation: Annotated[
        str | None, typer.Option(metavar="FILE", help="Rows to make the choices on. [default: a share of SOURCE]")
    ] = None,
    ranking: Ranking = True,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of every random choice.")] = 0,
    as_json: JsonOption = False,
    repeats: Repeats = None,
    liked: Liked = None,
    target: Target = None,
    *,
    features: FeatureFlags,
    options: ReadOptions,
) -> None:
    """Learn a model from ratings or from a log of events, with no settings to choose.

    Of shards, it never learns from the test part, so that `osdl evaluate` can use that. It learns from the validation
    part only if they were split by time. Their target, sessions, event ids and context are the default. For later
    files, the model remembers the names of the columns and the weights of the kinds of event.

    --json prints path, feedback, repeats, target, ratings (which counts events too), users, items and seconds.
    """
    from osdl.fitting.frames import FitOptions
    from osdl.fitting.sources import fit_sources
    from osdl.model.estimator import OSDL

    began = time.monotonic()
    file = model_destination(out)  # before the fit, whose work would otherwise be lost
    inputs = [Path(each) for each in (*sources, validation, features.items, features.users) if each]
    if isinstance(file, Path) and file.exists() and any(each.exists() and file.samefile(each) for each in inputs):
        raise OsdlError(
            f"--out would overwrite the ratings or features in {out}. Give another file, such as model.npz."
        )
    chosen = FitOptions(ranking=ranking, seed=seed, repeats=repeats, liked=liked, target=joined_target(target))
    state, rows = fit_sources(sources, validation, chosen, features.given(options), options, say)
    model, kinds = OSDL.from_state(state), state.schema.target
    say_how_features_were_read(model, [role for role in ("item", "user") if state.parameters.features.of(role)])
    model.save(out)
    result = {
        "path": out,
        "feedback": state.feedback.kind,
        "repeats": state.feedback.repeats,
        "target": list(kinds),
        "ratings": rows if state.feedback.is_events else state.store.whole.size,
        "users": len(state.users),
        "items": len(state.items),
        "seconds": round(time.monotonic() - began, 1),
    }
    say("Learned from {ratings:,} {feedback} of {items:,} items by {users:,} users, in {seconds} s.".format(**result))
    if kinds:
        say(f"Its lists predict {' and '.join(map(repr, kinds))}. Any other kinds of event are evidence.")
    if state.feedback.repeats and repeats is None:
        say("Users often come back to an item, so lists may hold what they have had. --no-repeats leaves that out.")
    if as_json:
        print_json(result)
    else:
        print(out)


COMMANDS = (fit,)

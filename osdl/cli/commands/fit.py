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
            help="jester, demo, demo-log, demo-shop, files and folders of ratings or events, event stores, or shards.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="MODEL", help="The model file to write, local or s3://.")],
    validation: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Rows to make the choices on. [default: a share of SOURCE]")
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
    from osdl.data.ingest import with_features_of_shards
    from osdl.data.readers.lists import with_features_read
    from osdl.evaluation.sources import options_with_target, read_for_fitting, target_for
    from osdl.event_store.locations import is_event_store
    from osdl.model.estimator.automatic import fit as fit_model
    from osdl.model.inputs.frames import ratings_of

    began = time.monotonic()
    file = model_destination(out)  # before the fit, whose work would otherwise be lost
    inputs = [Path(each) for each in (*sources, validation, features.items, features.users) if each]
    if isinstance(file, Path) and file.exists() and any(each.exists() and file.samefile(each) for each in inputs):
        raise OsdlError(
            f"--out would overwrite the ratings or features in {out}. Give another file, such as model.npz."
        )
    given = with_features_of_shards(with_features_read(features.given(options), options), sources)
    kinds = target_for(sources, joined_target(target))
    parts = read_for_fitting(sources, validation, options_with_target(options, kinds), say)
    model = fit_model(
        parts.train,
        parts.validation,
        ranking=ranking,
        seed=seed,
        scale=parts.scale,
        id_type="integer",
        feedback=parts.feedback,
        event_weights=options.event_weights if "event" in parts.train else None,
        repeats="auto" if repeats is None else repeats,
        liked=liked,
        target=kinds or None,
        **vars(given),
    )
    say_how_features_were_read(model, given.tables)
    learned = [parts.train] if parts.later is None else [parts.train, parts.later]
    state = (model if parts.later is None else model.partial_fit(parts.later)).state_
    if parts.test is not None and not state.feedback.is_events:
        state = state.with_held_out(ratings_of(parts.test, "test", allow_empty=True))
    state = parts.remembered(state, options)
    if store := next(filter(is_event_store, sources), None):
        from osdl.model.updates.stored import having_learned  # which loads SQLAlchemy

        state = having_learned(state, store, parts.train.attrs["understood"]["store_position"])
    model.from_state(state).save(out)
    result = {
        "path": out,
        "feedback": state.feedback.kind,
        "repeats": state.feedback.repeats,
        "target": list(kinds),
        "ratings": sum(map(len, learned)) if state.feedback.is_events else state.store.whole.size,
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

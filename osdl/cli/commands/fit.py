"""`osdl fit`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.cli.commands.cluster import followed_result, head_of
from osdl.cli.flags.common import JsonOption, RayAddress, RayWorkers, Seed, Target, joined_target
from osdl.cli.flags.features import FeatureFlags
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import say_how_features_were_read
from osdl.cli.flags.reading import flags_of, with_read_options
from osdl.cli.output.messages import print_result, say
from osdl.core.errors import OsdlError
from osdl.core.system.files import model_destination, output_file
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.fitting.frames import FitOptions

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
    seed: Seed = 0,
    as_json: JsonOption = False,
    repeats: Repeats = None,
    liked: Liked = None,
    target: Target = None,
    workers: RayWorkers = None,
    address: RayAddress = None,
    cluster: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For a log, send the fit to the cluster of this file, and fetch the model."),
    ] = None,
    *,
    features: FeatureFlags,
    options: ReadOptions,
) -> None:
    """Learn a model from ratings or from a log of events, with no settings to choose.

    Of shards, it never learns from the test part, so that `osdl evaluate` can use that. It learns from the validation
    part only if they were split by time. Their target, sessions, event ids and context are the default. For later
    files, the model remembers the names of the columns and the weights of the kinds of event.

    --json prints path, feedback, repeats, target, ratings (which counts events too), users, items and seconds,
    and with --cluster job.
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
    if cluster:
        if address:
            raise OsdlError("--cluster and --address both say where to fit. Leave one out.")
        flags = [*flags_of(options), *_flags_of_fit(chosen, features), *[f"--workers={workers}"] * bool(workers)]
        tables = {"validation": validation, "items": features.items, "users": features.users}
        result = _fit_on_cluster(cluster, sources, {name: each for name, each in tables.items() if each}, flags, out)
        print_result(result, out, as_json)
        return
    given = features.given(options)
    state, rows = fit_sources(sources, validation, chosen, given, options, say, workers=workers, address=address)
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
    print_result(result, out, as_json)


def _flags_of_fit(chosen: "FitOptions", features: FeatureFlags) -> list[str]:
    flags = [f"--seed={chosen.seed}", *["--no-ranking"] * (not chosen.ranking)]
    flags += {None: [], True: ["--repeats"], False: ["--no-repeats"]}[chosen.repeats]
    valued = {"liked": chosen.liked, "target": chosen.target}
    valued |= {"item-kinds": features.item_kinds, "user-kinds": features.user_kinds}
    flags += [f"--{name}={value}" for name, value in valued.items() if value is not None]
    own = {"item": features.item_option, "user": features.user_option}
    return flags + [f"--{role}-option={each}" for role, pairs in own.items() for each in pairs or ()]


def _fit_on_cluster(
    cluster: Path, sources: list[str], tables: dict[str, str], flags: list[str], out: str
) -> dict[str, Any]:
    """Run the fit as a job on a cluster, and fetch its model. `tables` has the other files, by their flags."""
    from osdl.cluster.fits import check_sendable, on_head, send_fit

    for source in (*sources, *tables.values()):
        check_sendable(source)
    with head_of(cluster) as head:
        flags = flags + [f"--{name}={on_head(source, head, say)}" for name, source in tables.items()]
        job, model = send_fit([*flags, "--", *(on_head(source, head, say) for source in sources)], out, head, say)
        say(f"Submitted the fit as job {job.id}." + f" It writes {model} on the head." * bool(model))
        result = followed_result(head, job) or {}
        if model:
            with output_file(model_destination(out)) as stream:
                head.connection.download(model, stream)
            head.connection.remove(model)
    return result | {"path": out, "job": job.id}


COMMANDS = (fit,)

"""`osdl evaluate`."""

import warnings
from typing import Annotated

import typer

from osdl.cli.flags.common import JsonOption, ListLength, MaxUsers, ModelArgument, joined_target
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import History, Repeats, Store, read_history
from osdl.cli.flags.reading import with_read_options
from osdl.cli.output.messages import print_json, say
from osdl.data.readers.options import ReadOptions


@with_read_options
@with_flag_groups(Store)
def evaluate(
    model: ModelArgument,
    test: Annotated[
        str,
        typer.Argument(metavar="FILE_OR_SHARDS", help="Ratings or events new to the model. Of shards, the test part."),
    ],
    k: ListLength = 10,
    liked: Annotated[
        float | None,
        typer.Option(metavar="RATING", help="The lowest liked rating. [default: the model's own]"),
    ] = None,
    history: History = None,
    max_users: MaxUsers = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of that sample and of the intervals.")] = 0,
    as_json: JsonOption = False,
    repeats: Repeats = None,
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND,...", help="The kinds of event to measure on. [default: the model's own target]"),
    ] = None,
    page: Annotated[
        str,
        typer.Option(metavar="NAME", help="What to measure: home, basket, basket_signed_in, audience or rerank."),
    ] = "home",
    *,
    store: Store,
    options: ReadOptions,
) -> None:
    """Measure a model's recommendations and any predicted ratings, beside simple baselines."""
    from osdl.evaluation import api
    from osdl.evaluation.measures import without_nan
    from osdl.evaluation.text import describe_evaluation

    loaded = store.load(model, options)
    rows, rated = api.read_test_ratings(test, options, loaded), read_history(history, options, loaded)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", api.LeakWarning)  # it is among the notes
        result = api.evaluate(
            loaded,
            rows,
            k,
            liked,
            history=rated,
            max_users=max_users,
            seed=seed,
            repeats=repeats,
            target=joined_target(target),
            page=page,
        )
    (say if as_json else print)(describe_evaluation(result, groups=True))
    if as_json:
        print_json(without_nan(result))


COMMANDS = (evaluate,)

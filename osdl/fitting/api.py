"""`osdl.fit`: a good model in one call."""

import os
import sys
from dataclasses import replace
from functools import partial
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.system.progress import is_shown
from osdl.core.tables.feedback import CONTEXT, EVENT_ROLES, EVENTS, ID_ROLES, RATINGS
from osdl.core.tables.given_features import GivenFeatures
from osdl.fitting.frames import FitOptions, fit_frame
from osdl.model.estimator import OSDL
from osdl.model.inputs.arguments import named_columns


def fit(
    ratings: Any,
    validation: Any = None,
    *,
    ranking: bool = True,
    seed: int = 0,
    scale: tuple[float, float] | None = None,
    progress: bool | None = None,
    id_type: str = "original",
    user_column: str | None = None,
    item_column: str | None = None,
    rating_column: str | None = None,
    time_column: str | None = None,
    feedback: str = "auto",
    weight_column: str | None = None,
    event_column: str | None = None,
    event_weights: dict[Any, float] | str | None = None,
    repeats: bool | str = "auto",
    liked: float | None = None,
    items: Any = None,
    users: Any = None,
    item_kinds: dict[str, str] | str | None = None,
    user_kinds: dict[str, str] | str | None = None,
    target: Any = None,
    session_column: str | None = None,
    event_id_column: str | None = None,
    context_columns: Any = None,
    query: str | None = None,
    table: str | None = None,
    since: Any = None,
    workers: int | None = None,
    address: str | None = None,
) -> OSDL:
    """Learn a model from ratings or from a log of events, with no settings to choose.

    It uses all cores, and Ray only if asked to. If the rows have times, the model learns to list what comes next.
    For ratings, it also trains a few unlike dictionaries whose sizes follow the data, and blends them with the bias
    baseline. On the validation ratings, the result is never worse than that baseline.

    Args:
        ratings: a pandas, Polars or Arrow frame with a user and an item in each row, and a rating unless it is a log.
            Or what the command `osdl fit` takes: files, a pattern, a folder, shards, a database's URL, or an event
            store, whose columns need no naming and whose features the model takes too.
        validation: another such frame, on which all choices are made and which is not learned from. It says what the
            task is: later rows ask for what comes next, and a random share does not. Without it, parts of `ratings`
            are held out for the choices, and the model then learns from those parts too.
        ranking: for ratings, whether to learn a ranker as well, so that `recommend` lists what a user is likely to
            choose and like.
        seed: the seed of every random choice.
        scale: (low, high), within which predictions stay. By default, that of the ratings.
        progress: whether to show a progress bar. By default it shows in a terminal or a notebook.
        id_type: the type of the ids in results: "original" (as in a frame), "text" or "integer" (the
            default for other sources).
        user_column: the name of the column of users, if it is not a usual one such as `user` or `userId`.
        item_column: the same for items.
        rating_column: the same for ratings.
        time_column: the same for times. With "none", times are ignored.
        feedback: "ratings", "events", or "auto", which means events only if nothing in the table could be a rating.
        weight_column: a column that says how much each event counts, such as a quantity. A negative one counts against
            the item.
        event_column: a column with each event's kind, such as "view" or "buy".
        event_weights: the weight of each kind, as in {"view": 1, "buy": 5, "hide": -1}.
        repeats: whether a list may hold items that the user has had: True, False, or "auto", which allows it if over
            5% of a log's events are of such items.
        liked: the lowest rating that counts as liked. By default, the top quarter of the scale is liked.
        items: a frame or a file of item features: an id, and any categories, tags, text, numbers and dates. An
            item that has only features can then be recommended. The model's `facts_` says how each column was read.
        users: the same for user features.
        item_kinds: how to read some columns of `items`, as in {"zip": "category"} or "zip=category". The kinds are
            "id", "category", "tags", "text", "number", "date", "embedding" and "ignore".
        user_kinds: the same for `users`.
        target: the kind of event to predict, such as "buy", or several. The other kinds are then evidence, and need no
            weights. Only the target counts as having had an item.
        session_column: a column that names each event's visit or order. Rows with a session but no user then teach the
            model too, and a session that signs in belongs to that user.
        event_id_column: a column that names each event, so that one that is sent again counts once.
        context_columns: columns such as a device or a country, whose values `recommend` then takes as `context`.
        query: for a database, the SELECT that gives the rows.
        table: for a database, the table or view to read whole.
        since: leave out the rows from before this time, such as "2024-01-31".
        workers: for a log, do the heavy steps on Ray, on at most this many CPUs at a time. The model is the same.
        address: the same, on a running Ray cluster, as `auto` or `HOST:PORT`.

    Returns:
        A fitted `OSDL`.
    """
    if repeats not in (True, False, "auto", None):
        raise OsdlError(f'repeats must be True, False or "auto", not {repeats!r}.')
    options = FitOptions(
        ranking=ranking,
        seed=seed,
        progress=progress,
        id_type=id_type,
        repeats=None if repeats in ("auto", None) else bool(repeats),
        liked=liked,
        target=target,
    )
    named = dict(named_columns(user_column, item_column, rating_column, time_column))
    of_events = zip(
        (*EVENT_ROLES, *ID_ROLES), (weight_column, event_column, session_column, event_id_column), strict=True
    )
    named |= {role: str(name) for role, name in of_events if name is not None}
    contexts = [context_columns] if isinstance(context_columns, str) else context_columns
    contexts = [] if contexts is None else list(map(str, contexts))
    if target is not None and (feedback == RATINGS or rating_column):
        raise OsdlError("target is for events, and the other arguments are for ratings. Leave one out.")
    if event_weights is not None and hasattr(event_weights, "items"):  # a Series has no truth value
        event_weights = dict(event_weights.items())
    features = GivenFeatures(items, users, item_kinds, user_kinds)
    meaning: dict[str, Any] = {"feedback": feedback if target is None else EVENTS, "event_weights": event_weights}
    if not (_are_paths(ratings) or query or table or any(each is not None for each in (since, workers, address))):
        named |= {CONTEXT + name: name for name in contexts}
        return OSDL.from_state(fit_frame(ratings, validation, options, features, named=named, scale=scale, **meaning))

    # The reader takes a while to load, and a frame has no need of it.
    from osdl.data.ingest import listed
    from osdl.data.readers.options import ReadOptions
    from osdl.fitting.sources import fit_sources

    meaning |= {f"{role}_column": name for role, name in named.items()}
    reading = ReadOptions(
        scale=scale, context_columns=tuple(contexts), query=query, table=table, since=since, **meaning
    )
    options = replace(options, id_type="integer") if id_type == "original" else options
    say = partial(_say, is_shown(progress))
    fitted = fit_sources(listed(ratings), validation, options, features, reading, say, workers=workers, address=address)
    return OSDL.from_state(fitted[0])


def _say(shown: bool, message: str) -> None:
    if shown:
        print(message, file=sys.stderr, flush=True)


def _are_paths(source: Any) -> bool:
    several = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(each, str | os.PathLike) for each in several)

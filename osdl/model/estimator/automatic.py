"""`osdl.fit`: a good model in one call."""

from dataclasses import replace
from typing import Any

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.core.system.progress import progress_bar
from osdl.core.tables.columns import PAIR, feedback_of, opened
from osdl.core.tables.feedback import CONTEXT, EVENT_ROLES, EVENTS, ID_ROLES, RATINGS, asked_feedback, is_detail
from osdl.core.tables.given_features import GivenFeatures
from osdl.event_store.locations import is_event_store
from osdl.model.estimator.model import OSDL
from osdl.model.fitting import WholeFit, rating_feedback
from osdl.model.inputs.arguments import named_columns
from osdl.model.inputs.frames import RATED
from osdl.model.inputs.training import TrainingInputs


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
) -> OSDL:
    """Learn a model from ratings or from a log of events, with no settings to choose.

    It uses all cores, and neither Ray nor MLflow. If the rows have times, the model learns to list what comes next.
    For ratings, it also trains a few unlike dictionaries whose sizes follow the data, and blends them with the bias
    baseline. On the validation ratings, the result is never worse than that baseline.

    Args:
        ratings: a pandas, Polars or Arrow frame with a user and an item in each row, and a rating unless it is a log.
            Or the path or URL of an event store, whose columns need no naming, and whose features the model takes too.
        validation: another such frame, on which all choices are made and which is not learned from. It says what the
            task is: later rows ask for what comes next, and a random share does not. Without it, parts of `ratings`
            are held out for the choices, and the model then learns from those parts too.
        ranking: for ratings, whether to learn a ranker as well, so that `recommend` lists what a user is likely to
            choose and like.
        seed: the seed of every random choice.
        scale: (low, high), within which predictions stay. By default, that of the ratings.
        progress: whether to show a progress bar. By default it shows in a terminal or a notebook.
        id_type: the type of the ids in results: "original" (as in `ratings`), "text" or "integer".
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

    Returns:
        A fitted `OSDL`.
    """
    seed = whole_number("seed", seed, 0)
    if ranking not in (True, False):
        raise OsdlError(f"ranking must be True or False, not {ranking!r}.")
    if repeats not in (True, False, "auto", None):
        raise OsdlError(f'repeats must be True, False or "auto", not {repeats!r}.')
    may_repeat = None if repeats in ("auto", None) else bool(repeats)
    named = named_columns(user_column, item_column, rating_column, time_column)
    of_events = zip(
        (*EVENT_ROLES, *ID_ROLES), (weight_column, event_column, session_column, event_id_column), strict=True
    )
    all_named = {**named, **{role: str(name) for role, name in of_events if name is not None}}
    contexts = [context_columns] if isinstance(context_columns, str) else context_columns
    all_named |= {CONTEXT + str(name): str(name) for name in (() if contexts is None else contexts)}
    if target is not None and (feedback == RATINGS or rating_column):
        raise OsdlError("target is for events, and the other arguments are for ratings. Leave one out.")
    feedback = feedback if target is None else EVENTS
    if event_weights is not None and hasattr(event_weights, "items"):  # a Series has no truth value
        event_weights = dict(event_weights.items())
    features = GivenFeatures(items, users, item_kinds, user_kinds)
    stored = None
    if is_event_store(location := ratings):
        from osdl.event_store.training import TrainingTable  # which loads SQLAlchemy

        stored = TrainingTable.read(location, asked_feedback(feedback, all_named, event_weights), all_named)
        stored.check_has_rows()
        ratings, feedback, named = stored.rows, stored.feedback, {}
        all_named = {role: role for role in stored.rows if is_detail(role)}
    frame = opened(ratings, "ratings", PAIR if feedback == EVENTS else RATED)
    if feedback_of(frame, "ratings", all_named, feedback, event_weights) == EVENTS:
        for name, is_given in (
            ("ranking=False", not ranking),
            ("scale", scale is not None),
            ("liked", liked is not None),
        ):
            if is_given:
                raise OsdlError(f"{name} is for ratings, and this table is read as a log of events. Leave it out.")
        given = TrainingInputs.of_log(frame, validation, all_named, event_weights, id_type, features, target)
        assert given.feedback
        learned = (
            given.feedback if may_repeat is None else replace(given.feedback, repeats=may_repeat, repeats_chosen=True)
        )
    else:
        given = TrainingInputs.of_ratings(
            frame,
            validation,
            scale=scale,
            named=named,
            id_type=id_type,
            name="ratings",
            timed=ranking,
            features=features,
        )
        learned = rating_feedback(given, ranking=ranking, repeats=bool(may_repeat), liked=liked)
    whole = WholeFit(given, learned, seed, ranking=ranking)
    with progress_bar(whole.steps, progress) as steps:
        state = whole.state(steps)
    state = state.with_parameters(
        ranker=state.ranker and replace(state.ranker, tuned_size=state.store.training_log.size)
    )
    if stored:
        from osdl.model.updates.stored import having_learned

        state = having_learned(state, location, stored.position)
    return OSDL.from_state(state)

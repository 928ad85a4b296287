"""`osdl.evaluate`: a model on ratings or events that it has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from osdl.core.checks import choice, number, warn, whole_number
from osdl.core.errors import FallbackWarning, LeakWarning, OsdlError
from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.data.readers import ReadOptions
from osdl.data.readers.sources.given import is_path
from osdl.data.shards import is_shard_folder, read_manifest
from osdl.evaluation.files import named_for, read_for
from osdl.evaluation.measures import evaluate_rows
from osdl.evaluation.pages.results import PAGES, evaluate_page
from osdl.evaluation.targets import chosen_target, events_under_test, feedback_for, first_contexts
from osdl.fitting.parts import shard_parts
from osdl.model.inputs.frames import warn_of_repeats, warn_of_unmatched
from osdl.model.inputs.later import given_history
from osdl.model.state import State
from osdl.model.store import with_guests

if TYPE_CHECKING:
    from osdl.model.estimator import OSDL

NEEDS_USERS = (
    "Lists are measured for users, so name their column with user_column= (--user-column). To take each session for "
    "a user, name the column of sessions there."
)


def read_test_ratings(source: Any, options: ReadOptions, model: "OSDL") -> Any:
    """The rows of a file, or the test part of shards, with the model's column names."""
    if not is_shard_folder(source):
        return read_for(model, source, options)
    if (held := read_manifest(source).feedback) != (wanted := model.feedback_):
        raise OsdlError(f"{source} holds {held}, and the model needs {wanted}. Ingest with --feedback {wanted}.")
    (test,) = shard_parts(source, ["test"])
    return named_for(model, test)


def rows_under_test(state: State, events: Events, users: Ids) -> Histories:
    """A row for each of `users`, with unknown items indexed after the model's. No two events are added up."""
    warn_of_repeats(events, "test")
    return events.dated_first().indexed(users, state.items.extended(events.item_ids)).grouped(len(users))


def training_rows(state: State) -> Histories:
    """What the baselines count: all that the model has seen, of guests too."""
    return with_guests(state.store.whole, state.store.guests)


def check_has_users(events: Events) -> None:
    if events.users.max() < 0:
        raise OsdlError(f"Every test event is a guest's. {NEEDS_USERS}")


def checked_options(state: State, k: Any, liked: Any, max_users: Any = None, seed: Any = 0) -> dict[str, Any]:
    """These arguments of `evaluate`, checked, by name."""
    options = {
        "k": whole_number("k", k, 1),
        "liked": None if liked is None else number("liked", liked),
        "max_users": None if max_users is None else whole_number("max_users", max_users, 1),
        "seed": whole_number("seed", seed, 0),
    }
    if liked is not None and state.feedback.is_events:
        raise OsdlError("liked is for ratings, and this model learned from events. Leave it out.")
    return options


def evaluate(
    model: "OSDL",
    test: Any,
    k: int = 10,
    liked: float | None = None,
    *,
    history: Any = None,
    max_users: int | None = None,
    seed: int = 0,
    repeats: bool | None = None,
    target: Any = None,
    page: str = "home",
) -> dict[str, Any]:
    """Measure a model's recommendations and any predicted ratings, beside simple baselines.

    Each user's list is drawn from all of the model's items, apart from those that the user had in training, unless
    the model allows repeats. An item is liked if its test rating is high enough, or if the weights of its test events
    add up to more than 0. Users who liked no test item are left out of the measures of lists.

    With a target, only its events are tested, and only they count as having had an item, for the baselines too. A
    model with context lists for each user in the context of their first test event.

    Args:
        model: A fitted model.
        test: Ratings or events that the model has not learned from: a pandas, Polars or Arrow frame, a file, or a
            folder of shards, of which the test part is used.
        k: The length of each list.
        liked: The lowest rating that counts as liked. By default, the model's own `liked_`.
        history: A frame or a file of ratings or events. A user who appears in it is judged from those rows alone.
        max_users: With more users than this, lists are measured on a random sample of them. The default lies
            between 1,000 and 100,000, and is lower for a larger catalogue. Errors always cover all ratings.
        seed: Decides that sample and the bootstrap.
        repeats: Whether a list may hold items that the user has had. By default, as the model was fitted.
        target: The kind of event to measure on, such as "buy", or several. By default, the model's `target_`. Test
            rows that name no kind count as the target.
        page: What to measure. "home" is each user's own list. "basket" gives three items of each test basket and
            wants the rest, and "basket_signed_in" tells the user too. "audience" wants the users of each item that
            ten or more chose; use a `k` of about 100. "rerank" orders one chosen item among 50 random ones. These
            four take no `history`, and `max_users` limits their baskets, items or users.

    Returns:
        A dictionary with these keys. The measures of lists are NaN if no test item is liked.

        - `rmse`, `mae`: the root mean squared error and the mean absolute error of the predicted ratings. For a
          model of events, these keys are absent.
        - `ndcg`, `recall`, `precision`, `mrr`, `hit_rate`: how well the top `k` find the liked items, averaged over
          users.
        - `coverage`: the share of the model's items that is on at least one of those lists.
        - `baselines`: the same measures for simple methods. `most_liked` shows everyone the items that most users
          liked. For ratings, `bias` predicts from user and item averages. If the model has times that order all
          users' rows, `recent_favourites` shows what was liked most of late. For events, or with repeats,
          `buy_again` shows each user their own most frequent items. Only `bias` predicts ratings.
        - `intervals`: a 95% bootstrap interval over users, as [low, high], for each measure but coverage.
        - `differences`: for each baseline, such an interval for the model's figure minus the baseline's.
        - `by_user_count`, `by_item_count`: a list of groups, by how many ratings or events the user or the item had
          in training, from `least` to `most`. Each has its `ratings`, its `ranked_users` and the model's measures.
        - `k`, `liked`, `repeats`, `target`: as used. `liked` is None for events. `target` is a list of kinds, which
          is empty if there is no target.
        - `feedback`: "ratings" or "events". `ranked_by` is "relevance" with a ranker, and otherwise "rating".
        - `ratings`, `users`: how many ratings or events the test set has, and how many users. Guests' events are
          not counted, nor are those that are only evidence for a target.
        - `users_with_liked`, `ranked_users`: how many users liked a test item, and for how many lists were made.
        - `unseen`: how many test rows have a user or an item that the model does not know.
        - `already_known`: how many test rows the model has learned from, or is given in `history`. Any at all raise
          a warning. An event that repeats a pair at a later time is not one of them.
        - `notes`: sentences about whatever a reader of these figures should know.
        - `page`, `queries`: only for a page other than "home": its name, and how many lists were measured. Such a
          result has no errors, groups or counts of ranked users, and its one baseline is that page's simple peer.
    """
    if not hasattr(type(model), "state_"):
        raise OsdlError(f"model must be a fitted model, not {model!r:.60}. Get one from osdl.fit or osdl.load.")
    state = model.state_
    options = checked_options(state, k, liked, max_users, seed)
    if repeats not in (None, True, False):
        raise OsdlError(f"repeats must be True, False or None, not {repeats!r}.")
    page = choice("page", page, ("home", *PAGES))
    if page != "home" and history is not None:
        raise OsdlError(f"The page {page!r} is measured from the model's stored histories. Leave history out.")
    target, options["repeats"] = chosen_target(state, target), None if repeats is None else bool(repeats)
    events = events_under_test(state, read_test_ratings(test, ReadOptions(), model) if is_path(test) else test, target)
    if page != "home":
        return evaluate_page(state, events, page, feedback_for(state, target), **options) | {"target": list(target)}
    given = given_history(state, read_for(model, history, ReadOptions()) if is_path(history) else history)
    return evaluate_events(state, events, target, given, **options)


def evaluate_events(
    state: State, events: Events, target: Sequence[str], given: Events | None = None, **options: Any
) -> dict[str, Any]:
    """`evaluate`, once its arguments are checked and read. `options` go to `evaluate_rows`."""
    check_has_users(events)
    warn_of_unmatched(events, state.users, state.items, "test")
    # In a fixed order, so that the order of the rows changes neither the sample nor the intervals.
    users = Ids.sorted(events.user_ids)
    rated = replace(state.histories(list(users.texts), given), query_contexts=first_contexts(events, users))
    result = evaluate_rows(
        state.predictor,
        rated,
        rows_under_test(state, events, users),
        training=training if (training := training_rows(state)).size else rated,
        ranker=state.ranker,
        feedback=feedback_for(state, target),
        target=target,
        learned=state.store.take(state.users.find(users.texts)) if given else None,
        **options,
    )
    if guests := int((events.users < 0).sum()):
        result["notes"].append(f"{guests:,} test events are by guests who never signed in, and are not measured.")
    if result["already_known"]:
        warn(result["notes"][0], LeakWarning)
    if 0 < result["unseen"] == result["ratings"]:
        warn(
            "The model knows the user and the item of no test row, so these figures are only a baseline's. "
            "Write the ids as in training, or give new users' other rows with history= (--history).",
            FallbackWarning,
        )
    return result

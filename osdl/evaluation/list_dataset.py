"""Shards of ratings or events, as a search for the best lists reads them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.core.tables.feedback import EVENTS
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.data.shards import Manifest, read_manifest
from osdl.data.shards.features import with_stored_features
from osdl.data.splitting import SPLITS
from osdl.evaluation.lists import model_lists
from osdl.evaluation.sources import shard_parts
from osdl.metrics.ranking import relevant_items, user_measures
from osdl.model.estimator.inputs import TrainingInputs
from osdl.model.estimator.whole_fit import WholeFit, rating_feedback
from osdl.model.feedback import Feedback, joined_logs
from osdl.model.frames import Entries
from osdl.model.state import State
from osdl.ranking.observed import present_time
from osdl.ranking.training import comes_after

LIST_LENGTH = 10
# Making a list costs about as much as learning from one, so trials are measured on this many users at most.
MOST_JUDGED_USERS = 8192


@dataclass(frozen=True)
class JudgedUsers:
    """Users who liked a held-out item, in a seeded order. `places` is where the model has them, or -1."""

    places: np.ndarray
    history: Rows
    relevant: Rows

    @classmethod
    def of(
        cls,
        held_out: Entries,
        model: "State | TrainingInputs",
        feedback: Feedback,
        seed: int,
        more: Entries | None = None,
    ) -> Self:
        """`more` has further entries for their histories."""
        users, known = Ids.sorted(held_out.user_ids), model.items
        rows = replace(held_out, times=None).rows(users, known.extended(held_out.item_ids))
        relevant, places = relevant_items(feedback.pairs(rows), feedback.liked), model.users.find(users.texts)
        history = (model.ratings if isinstance(model, State) else model.rows).take(places)
        if more:
            later = more.rows(users, known)
            later = later.where(later.items >= 0)
            history = joined_logs(history, later) if feedback.is_events else history.merged(later)
        chosen = np.random.default_rng([seed, 15]).permutation(np.flatnonzero(relevant.counts))
        return cls(places, history, relevant).take(chosen)

    def __len__(self) -> int:
        return len(self.places)

    def take(self, users: np.ndarray) -> Self:
        return type(self)(self.places[users], self.history.take(users), self.relevant.take(users))

    def first(self, count: int) -> Self:
        return self.take(np.arange(min(count, len(self))))

    def measures(self, state: State, k: int = LIST_LENGTH) -> dict[str, np.ndarray]:
        """Each user's, as `osdl.evaluate` takes them."""
        history, feedback = state.profiled(self.history, self.places), state.feedback
        had = feedback.had(feedback.pairs(history.without_times()))
        lists = model_lists(state.predictor, state.ranker, history, had, min(k, len(state.items)))
        return user_measures(lists, self.relevant, k)


@dataclass(frozen=True, kw_only=True)
class ListSplits:
    """What trials read. The users of `test` have their validation entries in their histories."""

    train: TrainingInputs
    feedback: Feedback
    by_user: bool  # whether each user's latest entries were held out, rather than the latest of all
    validation: JudgedUsers
    test: JudgedUsers

    def whole_fit(self, seed: int) -> WholeFit:
        return WholeFit(self.train, self.feedback, seed, by_user=self.by_user)


@dataclass(frozen=True, kw_only=True)
class ListDataset:
    """`parts` has a frame for each of SPLITS."""

    splits: ListSplits
    parts: list[pd.DataFrame]
    manifest: Manifest
    facts: GivenFeatures

    def whole_fit(self, parts: int, seed: int) -> WholeFit:
        """Of the first so many parts together."""
        given, feedback = _training(pd.concat(self.parts[:parts], ignore_index=True), self.manifest, self.facts)
        return WholeFit(given, feedback, seed, by_user=self.splits.by_user)


def _training(frame: pd.DataFrame, manifest: Manifest, facts: GivenFeatures) -> tuple[TrainingInputs, Feedback]:
    if manifest.feedback == EVENTS:
        given = TrainingInputs.of_log(frame, None, {}, None, "text", facts)
        return given, Feedback.of_events(given.rows, given.positive_rows, None)
    given = TrainingInputs.of(frame, scale=manifest.scale, id_type="text", timed=True, facts=facts)
    return given, rating_feedback(given)


def _entries(frame: pd.DataFrame, name: str, feedback: Feedback) -> Entries:
    entries = Entries.of_log(frame, name, None) if feedback.is_events else Entries.of_standard(frame, name, timed=True)
    return entries.dated_first() if feedback.has_order else replace(entries, times=None)


def _splits(parts: list[pd.DataFrame], manifest: Manifest, facts: GivenFeatures, seed: int) -> ListSplits | None:
    """None if there are times, and validation does not come after training."""
    train, feedback = _training(parts[0], manifest, facts)
    validation, test = (_entries(parts[place], SPLITS[place], feedback) for place in (1, 2))
    by_user = False
    if validation.times is not None:
        if not comes_after(train.rows, validation.rows(train.users.extended(validation.user_ids), train.items)):
            return None
        by_user = bool(np.mean(validation.times >= present_time(train.rows)) < 0.5)
    judged: dict[str, Any] = {
        "validation": JudgedUsers.of(validation, train, feedback, seed).first(MOST_JUDGED_USERS),
        "test": JudgedUsers.of(test, train, feedback, seed, validation).first(MOST_JUDGED_USERS),
    }
    for name, users in judged.items():
        if not len(users):
            liked = "speaks for an item" if feedback.is_events else f"is {feedback.liked:g} or more"
            raise OsdlError(
                f"None of the {name} {feedback.kind} of {manifest.name} {liked}, so lists cannot be measured. "
                "Hold out more with --fractions."
            )
    return ListSplits(train=train, feedback=feedback, by_user=by_user, **judged)


def load_list_dataset(location: str | Path, seed: int = 0) -> ListDataset:
    """A random share of the rows asks for no notion of what comes next, so times are then left out."""
    manifest, facts = read_manifest(location), with_stored_features(NONE_GIVEN, location)
    parts = shard_parts(location)
    for name, part in zip(SPLITS, parts, strict=True):
        if part.empty:
            raise OsdlError(f"{location} has no {name} {manifest.feedback}. A sweep needs more of them than this.")
    if manifest.splitting["method"] == "random" or not (splits := _splits(parts, manifest, facts, seed)):
        parts = [part.drop(columns="time", errors="ignore") for part in parts]
        splits = _splits(parts, manifest, facts, seed)
    assert splits
    return ListDataset(splits=splits, parts=parts, manifest=manifest, facts=facts)

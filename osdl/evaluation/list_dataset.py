"""Shards of ratings or events, as a search for the best lists reads them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.events import Events
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.core.tables.event_weights import unweighted
from osdl.core.tables.feedback import EVENTS
from osdl.core.tables.given_features import NONE_GIVEN, GivenFeatures
from osdl.data.shards import Manifest, read_manifest
from osdl.data.shards.features import with_stored_features
from osdl.data.splitting import SPLITS
from osdl.evaluation.lists import model_lists
from osdl.evaluation.targets import first_contexts, relevant_pairs
from osdl.fitting.parts import shard_parts
from osdl.metrics.ranking import user_measures
from osdl.model.fitting import WholeFit, rating_feedback
from osdl.model.inputs.frames import events_of, ratings_of
from osdl.model.inputs.training import TrainingInputs
from osdl.model.state import State
from osdl.ranking.feedback import Feedback, present_time
from osdl.ranking.training.splits import Split

LIST_LENGTH = 10
# Making a list costs about as much as learning from one, so trials are measured on this many users at most.
MOST_JUDGED_USERS = 8192


@dataclass(frozen=True)
class JudgedUsers:
    """Users who liked a held-out item, in a seeded order. `indices` is where the model has them, or -1."""

    indices: np.ndarray
    history: Histories
    relevant: Rows

    @classmethod
    def of(
        cls,
        held_out: Events,
        model: "State | TrainingInputs",
        feedback: Feedback,
        seed: int,
        more: Events | None = None,
    ) -> Self:
        """The users of `held_out`, with the model's histories of them and any entries in `more`."""
        users, known = Ids.sorted(held_out.user_ids), model.items
        rows = held_out.dated_first().histories(users, known.extended(held_out.item_ids))
        relevant, indices = relevant_pairs(rows, feedback), model.users.find(users.texts)
        history = (model.store if isinstance(model, State) else model.rows).take(indices)
        if more:
            later = more.histories(users, known)
            later = later.where(later.items >= 0)
            history = history.with_events(later) if feedback.is_events else history.merged(later)
        history = replace(history, query_contexts=first_contexts(held_out, users))
        chosen = np.random.default_rng([seed, 15]).permutation(np.flatnonzero(relevant.counts))
        return cls(indices, history, relevant).take(chosen)

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, users: np.ndarray) -> Self:
        return type(self)(self.indices[users], self.history.take(users), self.relevant.take(users))

    def first(self, count: int) -> Self:
        return self.take(np.arange(min(count, len(self))))

    def measures(self, state: State, k: int = LIST_LENGTH, feedback: Feedback | None = None) -> dict[str, np.ndarray]:
        """Each user's ranking metrics, as in `osdl.evaluate`. `feedback` overrides what counts as had."""
        history = state.profiled(self.history, self.indices)
        had = (feedback or state.feedback).had(history)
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
    """The data of a search for lists. `parts` has a frame for each of SPLITS."""

    splits: ListSplits
    parts: list[pd.DataFrame]
    manifest: Manifest
    features: GivenFeatures

    def whole_fit(self, parts: int, seed: int) -> WholeFit:
        """A fit on the first so many parts together."""
        given, feedback = _training(pd.concat(self.parts[:parts], ignore_index=True), self.manifest, self.features)
        return WholeFit(given, feedback, seed, by_user=self.splits.by_user)


def _training(frame: pd.DataFrame, manifest: Manifest, features: GivenFeatures) -> tuple[TrainingInputs, Feedback]:
    if manifest.feedback == EVENTS:
        given = TrainingInputs.of_log(frame, None, {}, None, "text", features, manifest.target or None)
        assert given.feedback
        return given, given.feedback
    given = TrainingInputs.of_ratings(frame, scale=manifest.scale, id_type="text", timed=True, features=features)
    return given, rating_feedback(given)


def _events(frame: pd.DataFrame, name: str, train: TrainingInputs, feedback: Feedback) -> Events:
    if feedback.is_events:
        events = events_of(unweighted(frame)[0], name, train.schema)
    else:
        events = ratings_of(frame, name, timed=True)
    return events.dated_first() if feedback.has_order else events.without_times()


def _splits(parts: list[pd.DataFrame], manifest: Manifest, features: GivenFeatures, seed: int) -> ListSplits | None:
    """The parts as trials read them, or None if there are times and validation does not come after training."""
    train, feedback = _training(parts[0], manifest, features)
    validation, test = (_events(parts[index], SPLITS[index], train, feedback) for index in (1, 2))
    by_user = False
    if validation.times is not None:
        later = validation.histories(train.users.extended(validation.user_ids), train.items)
        if not Split(train.rows, later).is_in_order():
            return None
        by_user = bool(np.mean(validation.times >= present_time(train.rows)) < 0.5)
    judged: dict[str, Any] = {
        "validation": JudgedUsers.of(validation, train, feedback, seed).first(MOST_JUDGED_USERS),
        "test": JudgedUsers.of(test, train, feedback, seed, validation).first(MOST_JUDGED_USERS),
    }
    for name, users in judged.items():
        if not len(users):
            liked = "speaks for an item" if feedback.is_events else f"is {feedback.liked:g} or more"
            liked = "is a user's event of the target" if feedback.target else liked
            raise OsdlError(
                f"None of the {name} {feedback.kind} of {manifest.name} {liked}, so lists cannot be measured. "
                "Hold out more with --fractions."
            )
    return ListSplits(train=train, feedback=feedback, by_user=by_user, **judged)


def load_list_dataset(location: str | Path, seed: int = 0) -> ListDataset:
    """Read shards. Times are left out unless the split is temporal, as otherwise no next item is being predicted."""
    manifest, features = read_manifest(location), with_stored_features(NONE_GIVEN, location)
    parts = shard_parts(location)
    for name, part in zip(SPLITS, parts, strict=True):
        if part.empty:
            raise OsdlError(f"{location} has no {name} {manifest.feedback}. A sweep needs more of them than this.")
    if manifest.splitting["method"] == "random" or not (splits := _splits(parts, manifest, features, seed)):
        parts = [part.drop(columns="time", errors="ignore") for part in parts]
        splits = _splits(parts, manifest, features, seed)
    assert splits
    return ListDataset(splits=splits, parts=parts, manifest=manifest, features=features)

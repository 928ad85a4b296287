"""A fitted model: its learned parameters, its users' histories, and how its tables are written."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from osdl.core.checks import collected_warnings
from osdl.core.errors import NoRatingsError, OsdlError
from osdl.core.events import Events
from osdl.core.histories import Histories, lookup, with_profiles
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.features.dense import NO_FEATURES, SideFeatures
from osdl.features.table import FeatureTable, GrownFeatureTable
from osdl.metrics.ranking import liked_threshold
from osdl.model.provisional import ProvisionalPredictor
from osdl.model.rules import ItemRules
from osdl.model.schema import Schema
from osdl.model.store import Backlog, HistoryStore
from osdl.ranking.data import FeatureTables
from osdl.ranking.feedback import BASKETS, CLOCK, Feedback
from osdl.ranking.live.activity import Activity
from osdl.ranking.ranker import Ranker
from osdl.ranking.sessions import is_one_session
from osdl.ranking.signals.svd import Svd
from osdl.ratings.baseline import Baseline
from osdl.ratings.fitting.fits import Scale
from osdl.ratings.predictors.base import Predictor
from osdl.ratings.settings import CorrectionGrid


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What was learned. A model of events has no `predictor`, and a model of ratings need not have a `ranker`.

    Attributes:
        grid: the corrections from which the predictor's is chosen.
        scale: the bounds of predictions, if the user gave them.
        features: with a row for each item and user that was learned.
    """

    feedback: Feedback
    predictor: Predictor | None
    ranker: Ranker | None = None
    grid: CorrectionGrid
    scale: Scale
    features: FeatureTables = field(default_factory=FeatureTables)

    @classmethod
    def of_predictor(cls, predictor: Predictor, grid: CorrectionGrid, scale: Scale) -> Self:
        """The parameters of a model of ratings with no ranker. The top quarter of its scale counts as liked."""
        liked = liked_threshold(predictor.baseline.low, predictor.baseline.high)
        return cls(feedback=Feedback(liked=liked), predictor=predictor, grid=grid, scale=scale)

    @property
    def item_counts(self) -> np.ndarray:
        """From how many users each item was learned."""
        if self.predictor:
            return self.predictor.baseline.item_counts
        return cast(Ranker, self.ranker).generator.item_counts

    @property
    def catalogue(self) -> int:
        return len(self.item_counts)

    def with_linked_features(self) -> Self:
        """A copy whose predictor reads `features` again. A file stores them once, apart from the predictor."""
        if not (self.predictor and self.features):
            return self
        dense = SideFeatures.of(self.features.items, self.features.users)
        return replace(self, predictor=self.predictor.with_features(dense))


@dataclass(frozen=True)
class State:
    """Everything that a model is. It never changes, so any threads may share it.

    The store may be ahead of the parameters, by its backlog. `predictor`, `ranker` and `item_features` then allow for
    the new items. For ratings, `residuals` has how far each rating in the backlog is from what was expected.
    `rules` are the arguments of `set_rules`, as JSON values. A *live* model, which takes events and never refits,
    has their `activity`.
    """

    parameters: Parameters
    store: HistoryStore
    schema: Schema = field(default_factory=Schema)
    residuals: Backlog | None = None
    rules: dict[str, Any] = field(default_factory=dict)
    activity: Activity | None = None

    def with_parameters(self, **changes: Any) -> Self:
        return replace(self, parameters=replace(self.parameters, **changes))

    def with_store(self, **changes: Any) -> Self:
        return replace(self, store=replace(self.store, **changes))

    @property
    def users(self) -> Ids:
        return self.store.users

    @property
    def items(self) -> Ids:
        return self.store.items

    def ids_of(self, role: str) -> Ids:
        """The ids of the "user"s or of the "item"s."""
        return self.users if role == "user" else self.items

    @property
    def feedback(self) -> Feedback:
        return self.parameters.feedback

    @cached_property
    def predictor(self) -> Predictor | None:
        learned, backlog = self.parameters.predictor, self.store.backlog
        # On a server, a guest's rating brings its item but joins no backlog.
        if not learned or not (self.residuals or len(self.items) > self.parameters.catalogue):
            return learned
        low, high = learned.baseline.low, learned.baseline.high
        if backlog and not self.parameters.scale:
            lowest, highest = Baseline.extent(backlog.rows)
            low, high = min(low, lowest), max(high, highest)
        residuals = self.residuals.rows if self.residuals else Rows.empty()
        return ProvisionalPredictor(learned, residuals, len(self.items), (low, high))

    @cached_property
    def ranker(self) -> Ranker | None:
        ranker = self.parameters.ranker
        if ranker and ranker.generator.catalogue != len(self.items):
            ranker = replace(ranker, generator=ranker.generator.with_new_items(len(self.items)))
        if ranker and self.activity and self.activity.is_ahead:
            ranker = replace(ranker, activity=self.activity)
        return ranker

    @cached_property
    def item_features(self) -> FeatureTable | None:
        learned = self.parameters.features.items
        return GrownFeatureTable(learned, len(self.items)) if learned and len(learned) < len(self.items) else learned

    @cached_property
    def stored_rules(self) -> ItemRules:
        """`rules`, matched to the present items and their features."""
        with collected_warnings():  # `set_rules` has given them
            return ItemRules.of(self.items, self.item_features, **self.rules)

    @property
    def rating_predictor(self) -> Predictor:
        self.check_has_ratings()
        return cast(Predictor, self.predictor)

    @property
    def svd(self) -> Svd:
        """The ranker's SVD embeddings, which every model of events has."""
        return cast(Svd, cast(Ranker, self.ranker).generator.signals["dictionary"])

    @property
    def item_embeddings(self) -> np.ndarray:
        """A row for each item: of the predictor's dictionary, or for events of the ranker's SVD."""
        return self.predictor.dictionary.matrix if self.predictor else self.svd.matrix[: len(self.items)]

    @property
    def seed(self) -> int:
        return self.parameters.ranker.generator.seed if self.parameters.ranker else 0

    @property
    def now(self) -> float:
        """The time at which the model's own entries end."""
        now = self.parameters.ranker.generator.now if self.parameters.ranker else 0.0
        return max([now, *(layer.latest_time for layer in self.store.backlog_layers)])

    @property
    def _is_of_a_trial(self) -> bool:
        return self.parameters.predictor is not None and not self.parameters.predictor.dictionary.statistics

    def check_has_ratings(self) -> None:
        if self.parameters.predictor is None:
            raise NoRatingsError(
                "This model learned from events, so it has no ratings to predict. Use recommend, which can also put "
                "your own candidates in order."
            )

    def check_can_change(self) -> None:
        if self._is_of_a_trial:
            raise OsdlError(
                "This is a trial's model, which keeps no learning statistics and so cannot be updated. "
                "Update the sweep's winner, models:/NAME@best, or call fit."
            )

    def id_column(self, role: str, ids: Ids, indices: np.ndarray) -> Any:
        """The "user"s or "item"s at these indices of `ids`, in the type in which this model gives them back."""
        return ids.column(indices, self.schema.type_of_ids(role, self.ids_of(role)))

    def for_prediction_only(self) -> "State":
        """A copy without users, features or learning statistics, as a trial's file holds it."""
        predictor = self.predictor and self.predictor.without_statistics().with_features(NO_FEATURES)
        parameters = replace(self.parameters, predictor=predictor, features=FeatureTables())
        return State(parameters, self.store.without_any_user(), self.schema)

    def with_held_out(self, events: Events) -> Self:
        """A copy that keeps these events' items off their users' lists. If there is a target, only its kinds count."""
        events = events.take(events.are_wanted(self.schema.target) & (events.users >= 0))
        pairs = Rows.from_entries(events.users, events.items, events.values, len(events.user_ids))
        held_out = self.store.held_out.with_pairs(Ids(events.user_ids), Ids(events.item_ids), pairs)
        return self.with_store(held_out=held_out)

    def dated(self, events: Events) -> Events:
        """The events with a time each, or with none if this model uses none. Undated ones follow `now`."""
        if not self.feedback.has_order:
            return events.without_times()
        return events.dated_after(self.now, self.feedback.timing == CLOCK)

    def profiled(self, rows: Histories, users: np.ndarray | None = None) -> Histories:
        """`rows`, linked to the user features of `users`, who are by default all users in order."""
        if (table := self.parameters.features.users) is None:
            return rows
        users = np.arange(len(rows)) if users is None else users
        return with_profiles(rows, np.where(lookup(table.described, users) > 0, users, -1))

    def histories(self, user_ids: list[str], given: Events | None = None) -> Histories:
        """A history for each user: their rows in `given` if they have any there, or else what the store holds."""
        if given is None and self._is_of_a_trial and not len(self.users):
            raise OsdlError(
                "This is a trial's model, which holds a dictionary but no users. Give the users' ratings with "
                "history= (--history), or load the sweep's winner, models:/NAME@best."
            )
        users = self.users.find(user_ids)
        if given is None:
            return self.profiled(self.store.take(users), users)
        is_new_visit = self.feedback.has_sessions and self.feedback.sessions is not None
        dated = self.dated(given)
        if is_new_visit and self.feedback.sessions == BASKETS and given.times is None and dated.times is not None:
            dated = replace(dated, times=np.full(len(dated.times), self.now + 1))
        rows = dated.histories(Ids(user_ids, self.users), self.items)
        lacking = rows.counts == 0
        if rows.size and rows.items.min() < 0:
            rows = rows.where(rows.items >= 0)
        if lacking.any() and len(self.users):
            rows = self.store.joined(rows, self.store.take(np.where(lacking, users, -1)))
        if is_new_visit:  # a history that is one session, which has not been learned from, is taken to be going on
            is_current = is_one_session(rows, self.feedback) & ~lacking
            is_current &= rows.times is None or rows.reduce(rows.times, np.maximum) >= self.now
            rows = replace(rows, is_current=rows.spread(is_current))
        return self.profiled(rows, users)

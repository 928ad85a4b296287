"""A fitted model's whole state: its ids, its users' ratings or events, its predictor and its ranker."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from osdl.core.errors import NoRatingsError, OsdlError
from osdl.core.histories import ProfiledRows, places_at
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.features.dense import NO_FEATURES, SideFeatures
from osdl.features.table import FeatureTable
from osdl.metrics.ranking import liked_threshold
from osdl.model.backlog import Backlog
from osdl.model.feedback import CLOCK, Feedback
from osdl.model.frames import Entries
from osdl.ranking.observed import KnownFacts, known_facts, present_time
from osdl.ranking.ranker import Ranker
from osdl.ranking.training import fit_ranker
from osdl.ratings.fitting.fits import Scale
from osdl.ratings.predictors.base import Predictor
from osdl.ratings.settings import CorrectionGrid

_UNSET = Feedback(liked=np.nan)


@dataclass(frozen=True)
class State:
    """`ratings` has a row for each of `users`, and its items are places in `items`. It has times if they are used.

    A model of events has no `predictor`, and its `ratings` are its log, with the events' weights as the values.
    `feedback` says which kind it is. By default it is ratings, of which the top quarter of the scale is liked.

    `held_out` has the pairs that were rated but not learned from, such as a validation or test part. They only
    keep items off lists, so their values are all 0. Its users and items are numbered as in `ratings`, and those
    that the model does not know follow, as `held_out_users` and `held_out_items`. It may lack its last rows.

    `item_facts` and `user_facts` have a row for each of `items` and `users`, some of which may have nothing else.

    `hints` holds small JSON values that say how to present results, such as the type of the ids.

    Between refreshes, `learned` is the state that the last one left, and `backlog` has the entries that came since.
    The other fields then answer for both, but `held_out` and `user_facts` are still those of `learned`. Such a state is
    for reading, and only `refreshing.py` changes it.
    """

    predictor: Predictor | None
    grid: CorrectionGrid
    scale: Scale
    items: Ids
    users: Ids
    ratings: Rows
    ranker: Ranker | None = None
    held_out: Rows = field(default_factory=Rows.empty)
    held_out_users: Ids = field(default_factory=Ids)
    held_out_items: Ids = field(default_factory=Ids)
    hints: dict[str, Any] = field(default_factory=dict)
    feedback: Feedback = _UNSET
    item_facts: FeatureTable | None = None
    user_facts: FeatureTable | None = None
    learned: "State | None" = None
    backlog: Backlog | None = None

    def __post_init__(self) -> None:
        if self.feedback is _UNSET:
            baseline = self.rating_predictor.baseline
            own = self.ranker.feedback if self.ranker else Feedback(liked=liked_threshold(baseline.low, baseline.high))
            object.__setattr__(self, "feedback", own)

    def check_has_ratings(self) -> None:
        if self.predictor is None:
            raise NoRatingsError(
                "This model learned from events, so it has no ratings to predict. Use recommend, which can also put "
                "your own candidates in order."
            )

    @property
    def rating_predictor(self) -> Predictor:
        self.check_has_ratings()
        return cast(Predictor, self.predictor)

    @property
    def item_rows(self) -> np.ndarray:
        """The dictionary, as items × atoms: the predictor's, or for events the ranker's."""
        if self.predictor or not self.ranker:
            return self.rating_predictor.dictionary.matrix
        return self.ranker.relevance.signals["dictionary"].to_arrays()["matrix"][: len(self.items)]

    @property
    def item_counts(self) -> np.ndarray:
        """From how many users each item was learned."""
        if self.predictor or not self.ranker:
            return self.rating_predictor.baseline.item_counts
        return self.ranker.relevance.signals["popularity"].to_arrays()["rated"][: len(self.items)]

    @property
    def now(self) -> float:
        """The time at which the model's own entries end."""
        now = self.ranker.relevance.now if self.ranker else 0.0
        later = self.backlog.rows.times if self.backlog else None
        return now if later is None else max(now, float(later.max()))

    @property
    def _is_a_trials(self) -> bool:
        return not self.learned and self.predictor is not None and not self.predictor.dictionary.statistics

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the fields that have defaults."""
        vars(self).update(vars(State(**pickled)))

    def without_backlog(self) -> "State":
        """As the last refresh left it, but with the choices that were made since."""
        if not (learned := self.learned):
            return self
        if learned.hints is self.hints and learned.scale == self.scale:
            return learned
        return replace(learned, hints=self.hints, scale=self.scale)

    def for_prediction_only(self) -> "State":
        """Without users, facts or learning statistics, as a trial's file holds it."""
        bare = replace(self._without_held_out(), users=Ids(), ratings=Rows.empty(), item_facts=None, user_facts=None)
        return replace(bare, predictor=self.rating_predictor.without_statistics().with_features(NO_FEATURES))

    def with_linked_facts(self) -> "State":
        """With a predictor that reads this state's facts, which are those that it has learned from."""
        if self.predictor is None or (self.item_facts is None and self.user_facts is None):
            return self
        return replace(self, predictor=self.predictor.with_features(SideFeatures.of(self.item_facts, self.user_facts)))

    @property
    def known_facts(self) -> KnownFacts:
        return known_facts(self.item_facts, self.user_facts)

    def with_described_ranker(self, *roles: str) -> "State":
        """With a ranker that reads the present facts of the "item"s or the "user"s, where there are any."""
        ranker, facts = self.ranker, self.known_facts
        for role in roles:
            if ranker and f"{role}_facts" in facts:
                ranker = ranker.described(self.ratings, len(self.items), facts, role)
        return replace(self, ranker=ranker)

    def profiled(self, rows: Rows, places: np.ndarray | None = None) -> Rows:
        """`rows` with the profiles of their users, who are at `places`, or by default are all users in order."""
        if self.user_facts is None:
            return rows
        places = np.arange(len(rows)) if places is None else places
        is_described = places_at(self.user_facts.described, places) > 0
        return ProfiledRows.of(rows, np.where(is_described, places, -1))

    def with_ranker(self, validation: Rows | None, seed: int = 0) -> "State":
        """With a ranker that is learned from `ratings` and chosen on `validation`, or else on a share of `ratings`."""
        ranker = fit_ranker(self.rating_predictor, self.ratings, validation, seed, self.feedback)
        return replace(self, ranker=ranker).with_described_ranker("item", "user")

    def with_held_out(self, pairs: Rows, users: Ids, items: Ids) -> "State":
        """With these pairs held out as well. They are numbered by `users` and `items`, which may have any ids."""
        if self.learned:
            learned = self.learned.with_held_out(pairs, users, items)
            ids: dict[str, Any] = {"held_out_users": learned.held_out_users, "held_out_items": learned.held_out_items}
            return replace(self, learned=learned, held_out=learned.held_out, **ids)
        pairs = pairs.where(pairs.items >= 0)
        pair_users, pair_items = pairs.users(), pairs.items
        named_items = items.texts[np.flatnonzero(np.bincount(pair_items))]
        all_users = _followed_by(self.users, self.held_out_users).extended(users.texts[pairs.counts.nonzero()].tolist())
        all_items = _followed_by(self.items, self.held_out_items).extended(named_items.tolist())
        held_out = Rows.from_entries(
            np.concatenate([self.held_out.users(), all_users.find(users.texts)[pair_users]]),
            np.concatenate([self.held_out.items, all_items.find(items.texts)[pair_items]]),
            np.zeros(self.held_out.size + pairs.size, np.float32),
            len(all_users),
        )
        return replace(
            self,
            held_out=held_out,
            held_out_users=Ids(all_users.texts[len(self.users) :]),
            held_out_items=Ids(all_items.texts[len(self.items) :]),
        )

    def with_held_out_entries(self, entries: Entries) -> "State":
        """With the pairs of a frame held out as well."""
        pairs = Rows.from_entries(entries.users, entries.items, entries.values, len(entries.user_ids))
        return self.with_held_out(pairs, Ids(entries.user_ids), Ids(entries.item_ids))

    def places_of(self, user_ids: list[str]) -> np.ndarray:
        """Each user's place among `users` followed by `held_out_users`, or -1."""
        places, later = self.users.find(user_ids), self.held_out_users.find(user_ids)
        return np.where((places < 0) & (later >= 0), later + len(self.users), places)

    def held_out_of(self, user_ids: list[str]) -> Rows:
        """A row for each user, with their held-out items that the model knows."""
        learned = self.learned or self
        rows, known = self.held_out.take_any(learned.places_of(user_ids)), len(learned.items)
        if (is_later := rows.items >= known).any():  # the backlog may have brought some of these
            rows.items[is_later] = self.items.find(self.held_out_items.texts[rows.items[is_later] - known])
        return rows.where(rows.items >= 0)

    def without_users(self, places: np.ndarray) -> "State":
        """Without the ids, entries, profiles and held-out pairs of the users at these `places_of`."""
        everyone = _followed_by(self.users, self.held_out_users)
        stays = ~np.isin(np.arange(len(everyone)), places)
        kept = np.flatnonzero(stays[: len(self.users)])
        smaller = replace(self._without_held_out(), users=Ids(self.users.texts[kept]), ratings=self.ratings.take(kept))
        if self.predictor:  # it remembers the pairs of its latest updates
            smaller = replace(smaller, predictor=self.predictor.with_recent(None))
        if self.user_facts is not None:
            smaller = replace(smaller, user_facts=self.user_facts.with_only(kept)).with_linked_facts()
            smaller = smaller.with_described_ranker("user")
        if smaller.ranker:  # its latest moment may be one of theirs, and growth counts from what is left
            fitted = max(smaller.ranker.relevance.fitted_ratings - (self.ratings.size - smaller.ratings.size), 0)
            relevance = replace(smaller.ranker.relevance, now=present_time(smaller.ratings), fitted_ratings=fitted)
            smaller = replace(smaller, ranker=replace(smaller.ranker, relevance=relevance))
        pairs = self.held_out.where(stays[self.held_out.users()])
        return smaller.with_held_out(pairs, everyone, _followed_by(self.items, self.held_out_items))

    def _without_held_out(self) -> "State":
        return replace(self, held_out=Rows.empty(), held_out_users=Ids(), held_out_items=Ids())

    def dated(self, entries: Entries) -> Entries:
        """With times, if and only if this model uses them."""
        if not self.feedback.has_order:
            return replace(entries, times=None)
        return entries.dated_after(self.now, self.feedback.timing == CLOCK)

    def histories(self, user_ids: list[str], given: Entries | None) -> Rows:
        """A row for each user: their entries in `given` if they have any there, or else those held."""
        rows = self._histories(user_ids, given)
        return rows if self.user_facts is None else self.profiled(rows, self.users.find(user_ids))

    def _histories(self, user_ids: list[str], given: Entries | None) -> Rows:
        if given is None and self._is_a_trials and not len(self.users):
            raise OsdlError(
                "This is a trial's model, which holds a dictionary but no users. Give the users' ratings with "
                "history= (--history), or load the sweep's winner, models:/NAME@best."
            )
        if given is None:
            return self.ratings.take(self.users.find(user_ids))
        asked = Ids(user_ids, self.users)
        rows = self.dated(given).rows(asked, self.items)
        lacking = rows.counts == 0
        if rows.size and rows.items.min() < 0:
            rows = rows.where(rows.items >= 0)
        if not (lacking.any() and len(self.users)):
            return rows
        return self.feedback.joined(rows, self.ratings.take(np.where(lacking, self.users.find(user_ids), -1)))

    def check_can_change(self) -> None:
        if self._is_a_trials:
            raise OsdlError(
                "This is a trial's model, which keeps no learning statistics and so cannot be updated. "
                "Update the sweep's winner, models:/NAME@best, or call fit."
            )

    def with_more_ids(self, users: Ids, items: Ids) -> "State":
        """Its own ids, followed by others with no entries. The predictor and the ranker are left to the caller."""
        state = replace(
            self,
            users=users,
            items=items,
            ratings=self.ratings.grown(len(users)),
            item_facts=self.item_facts and self.item_facts.grown(len(items)),
            user_facts=self.user_facts and self.user_facts.grown(len(users)),
        )
        if not (len(self.held_out_users) or len(self.held_out_items)):
            return state
        numbering = _followed_by(self.users, self.held_out_users), _followed_by(self.items, self.held_out_items)
        return state._without_held_out().with_held_out(self.held_out, *numbering)


def _followed_by(first: Ids, rest: Ids) -> Ids:
    return Ids([*first.texts, *rest.texts]) if len(rest) else first

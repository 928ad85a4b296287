"""Candidate generation: a user's most relevant items in the whole catalogue, by a weighted sum of the signals."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.histories import Histories
from osdl.core.rows import Rows, starts_from
from osdl.core.stored_rows import check_rows
from osdl.core.system.tasks import say_stage
from osdl.features.table import FeatureTable
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import FeaturePatch, FeatureTables, TrainingData
from osdl.ranking.feedback import Feedback, present_time
from osdl.ranking.influence import learnable
from osdl.ranking.kernels.selection import score_candidates
from osdl.ranking.presets import session_settings, signals_for
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import Signal
from osdl.ranking.signals.registry import SIGNALS, signal_type
from osdl.ranking.spare import with_spare_items
from osdl.ranking.sparse import highest
from osdl.ranking.users import UserBatch
from osdl.ratings.predictors.base import Predictor

# Beyond the candidates, a retrieval score is mostly the luck of what was retrieved, so closeness outweighs it.
_CLOSENESS_WEIGHT = 5
# A signal whose best score for a user is below this speaks for no item.
_NO_SCORE = 2e-6
_KEPT_FOR_TRAINING = ("feedback", "settings", "seed", "recent_counts", "later")


@dataclass(frozen=True)
class Prior:
    """Each item's score for a user of whom nothing is known, and the order in which items fill up the candidates."""

    scores: np.ndarray
    fill_order: np.ndarray

    @classmethod
    def of(cls, signals: Mapping[str, Signal], settings: RankerSettings) -> "Prior":
        priors = [(weight, signals[name].prior()) for name, weight in settings.signals.items()]
        scores = np.array([weight * prior for weight, prior in priors if prior is not None], np.float32).sum(axis=0)
        order = np.argsort(-scores, kind="stable").astype(np.int32)
        for signal in signals.values():
            if (first := signal.fill_items(settings)) is not None:
                order = np.concatenate([first, order[~np.isin(order, first)]])
        return cls(scores, order)


@dataclass(frozen=True, kw_only=True)
class CandidateGenerator:
    """The fitted signals. An item's *retrieval score* is its prior, plus each signal's score over its best, weighted.

    Attributes:
        catalogue: how many items can be listed. The arrays may have spare rows beyond them.
        item_counts, recent_counts, later: as in `TrainingData`.
        fitted_size: how many entries there were when the signals were last fitted whole.
        now: the time at which the training data ends.
    """

    settings: RankerSettings
    feedback: Feedback
    seed: int
    signals: dict[str, Signal]
    prior: Prior
    catalogue: int
    item_counts: np.ndarray
    recent_counts: np.ndarray
    later: Histories | None
    fitted_size: int
    now: float

    @classmethod
    def fit(cls, data: TrainingData, fitted: Mapping[str, Signal] | None = None) -> Self:
        """Fit the signals of `data.settings`, but for those that are `fitted` already."""
        in_session = session_settings(data.settings, data.feedback)
        for name in data.settings.signals | (in_session.signals if in_session else {}):
            if not (fitted and name in fitted):
                say_stage(f"Learning the signal '{name}' from {data.log.size:,} {data.feedback.kind}")
            data.signals[name] = fitted[name] if fitted and name in fitted else signal_type(name).fit(data)
        return cls(
            settings=data.settings,
            feedback=data.feedback,
            seed=data.seed,
            signals=data.signals,
            prior=Prior.of(data.signals, data.settings),
            catalogue=data.catalogue,
            item_counts=data.item_counts,
            recent_counts=data.recent_counts,
            later=data.later,
            fitted_size=data.log.size,
            now=present_time(data.log),
        )

    def training_data(self, log: Histories, catalogue: int, features: FeatureTables) -> TrainingData:
        """Other histories, to be learned with the same settings."""
        same: dict[str, Any] = {name: getattr(self, name) for name in _KEPT_FOR_TRAINING}
        return TrainingData(log=learnable(log, self.feedback), catalogue=catalogue, features=features, **same)

    def refitted(self, data: TrainingData) -> Self:
        """With all signals fitted again but the trained ones. The items must keep their indices."""
        return self.fit(data, {name: signal for name, signal in self.signals.items() if signal.is_trained})

    def with_settings(self, settings: RankerSettings) -> Self:
        """The same signals, or some of them, with other weights. The prior stays."""
        return replace(self, settings=settings)

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        """After a few new entries, with only what is cheap renewed. See `Signal.updated`."""
        touched = np.union1d(touched, np.arange(self.catalogue, data.catalogue, dtype=np.int32))
        for name, signal in self.signals.items():
            data.signals[name] = signal.updated(data, touched)
        return replace(self.fit(data, data.signals), fitted_size=self.fitted_size)

    def with_features(self, data: TrainingData, role: str) -> Self:
        """After a change in the features of the "item"s or the "user"s. A signal that now applies is added."""
        changed = self._signals_of(data.features, role)
        kept = {name: signal for name, signal in self.signals.items() if name not in changed}
        if data.catalogue > self.catalogue:
            new_items = np.arange(self.catalogue, data.catalogue, dtype=np.int32)
            for name, signal in kept.items():
                kept[name] = data.signals[name] = signal.updated(data, new_items)
        fitted = self.fit(replace(data, settings=self._settings_with(changed)), kept)
        return replace(fitted, fitted_size=self.fitted_size)

    def can_be_patched(self, features: FeatureTables, role: str) -> bool:
        """Whether `patched` comes near `with_features`, which takes signals that were fitted to such a table."""
        signals = map(self.signals.get, self._signals_of(features, role))
        return all(signal is not None and signal.can_be_patched for signal in signals)

    def patched(self, features: FeatureTables, role: str, before: FeatureTable, rows: np.ndarray) -> Self:
        """After some `rows` of the table that was `before` were patched. Nothing is learned, and no history is read."""
        table, signals, weights = features.of(role), dict(self.signals), {}
        assert table
        for name, weight in self._signals_of(features, role).items():
            # One that is added must start with the table, or it would lack the other rows.
            if name not in signals and not before.columns and (unfitted := signal_type(name).unfitted(self.catalogue)):
                signals[name], weights[name] = unfitted, weight
        inserted = before.inserted_features(table.encoders)
        patch = FeaturePatch(table=table, rows=rows, inserted=inserted, item_counts=self.item_counts, before=signals)
        for name, signal in signals.items():
            patch.after[name] = signal.patched(patch) if signal.features_of == role else signal
        return replace(self, signals=patch.after, settings=self._settings_with(weights) if weights else self.settings)

    def _signals_of(self, features: FeatureTables, role: str) -> dict[str, float]:
        """The signals that read the features of the "item"s or the "user"s, with their default weights."""
        weights = signals_for(self.feedback, features)
        return {name: weight for name, weight in weights.items() if signal_type(name).features_of == role}

    def _settings_with(self, more: dict[str, float]) -> RankerSettings:
        weights = more | self.settings.signals
        return replace(self.settings, signals={name: weights[name] for name in SIGNALS if name in weights})

    def grown(self, catalogue: int) -> Self:
        """With more items, which nobody has had and which have no features."""
        if catalogue == self.catalogue:
            return self
        more = (0, catalogue - self.catalogue)
        order = np.append(self.prior.fill_order, np.arange(self.catalogue, catalogue, dtype=np.int32))
        return replace(
            self,
            signals={name: signal.grown(catalogue) for name, signal in self.signals.items()},
            prior=Prior(np.pad(self.prior.scores, more), order),
            catalogue=catalogue,
            item_counts=np.pad(self.item_counts, more),
            recent_counts=np.pad(self.recent_counts, more) if len(self.recent_counts) else self.recent_counts,
        )

    def with_new_items(self, catalogue: int) -> "CandidateGenerator":
        """As `grown`, but only to be read, and at a cost that does not grow with the catalogue."""
        # No list reaches the spare rows: nothing links to them, and they are the last to fill in.
        return replace(with_spare_items(self, self.catalogue, catalogue, self.grown), catalogue=catalogue)

    @property
    def candidate_count(self) -> int:
        return min(self.catalogue, self.settings.shortlist)

    def users(self, log: Histories, predictor: Predictor | None) -> UserBatch:
        same: dict[str, Any] = {name: getattr(self, name) for name in ("feedback", "settings", "item_counts", "now")}
        return UserBatch(log=self.feedback.summed(log), baseline=predictor.baseline if predictor else None, **same)

    def _retrieved(self, users: UserBatch) -> dict[str, Rows]:
        found = {name: self.signals[name].retrieve(users) for name, weight in self.settings.signals.items() if weight}
        return {name: rows for name, rows in found.items() if rows is not None}

    def _scored(self, retrieved: dict[str, Rows], skipped: Rows, targets: Rows | None) -> tuple[Rows, np.ndarray]:
        """The targets, or else the best items, with their retrieval scores. And users × the signals' multipliers."""
        if targets is None:
            starts = starts_from(np.minimum(self.catalogue - skipped.counts, self.settings.shortlist))
            rows = Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))
        else:
            rows = Rows(targets.starts, targets.items.copy(), np.empty(targets.size, np.float32))
        weights = np.array([self.settings.signals[name] for name in retrieved], np.float32)
        factors = np.empty((len(skipped), len(weights)), np.float32)
        scratch = np.zeros(self.catalogue, np.float32), np.empty(self.catalogue + 1, np.int32)
        given = Rows.stacked(list(retrieved.values())).arrays, weights, skipped.arrays
        prior = self.prior.fill_order, self.prior.scores
        score_candidates(*given, *prior, int(targets is None), *rows.arrays, factors, *scratch)
        return rows, factors

    def candidates(self, users: UserBatch, skipped: Rows, required: Rows | None = None) -> Rows:
        """Each user's best items but for `skipped`, in rising order, with their retrieval scores as the values.

        The `required` items take the places of the worst.
        """
        retrieved = self._retrieved(users)
        rows = self._scored(retrieved, skipped, None)[0]
        if required is not None:
            required = self._scored(retrieved, skipped, required.where(~required.among(skipped)))[0]
            both = rows.merged(required)
            return highest(both, np.where(both.among(required), np.inf, both.values), self.candidate_count)
        return rows.regrouped(rows.starts, (rows.items if len(rows) == 1 else rows.keys()).argsort())

    def scores(self, users: UserBatch, skipped: Rows, targets: Rows) -> np.ndarray:
        """The retrieval scores of any items that are not `skipped`."""
        return self._scored(self._retrieved(users), skipped, targets)[0].values

    def closeness(self, users: UserBatch, targets: Rows) -> np.ndarray | float:
        return _CLOSENESS_WEIGHT * sum(signal.closeness(users, targets) for signal in self.signals.values())

    def contributions(self, user: UserBatch, skipped: Rows, item: int) -> tuple[np.ndarray, float]:
        """What each of one user's pairs adds to an item's retrieval score, and what all else adds."""
        retrieved = self._retrieved(user)
        factors = self._scored(retrieved, skipped, Rows.empty(1))[1][0]
        by_pair, rest = np.zeros(user.pairs.size), float(self.prior.scores[item])
        for factor, (name, rows) in zip(factors, retrieved.items(), strict=True):
            weight = self.settings.signals[name]
            if weight < _NO_SCORE * factor:  # with no best score to divide by, its worst sets the scale
                factor = weight / np.abs(rows.values).max(initial=_NO_SCORE)
            if (own := self.signals[name].contributions(user, item)) is None:
                rest += float(factor * rows.values[rows.items == item].sum())
            else:
                by_pair += factor * own
        return by_pair, rest

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        """All ranking features. A signal's have its name before a dot."""
        pairs = users.pairs
        features = {
            "relevance": np.arcsinh(20 * candidates.rows.values),  # like a logarithm, but defined at 0 and below
            "history.size": candidates.each(np.log1p(pairs.counts)),
            "history.liked_share": candidates.each((pairs.reduce(users.liked) + 0.5) / (pairs.counts + 1)),
        }
        if self.feedback.has_order:
            features["history.last_size"] = candidates.each(np.log1p(pairs.reduce(users.steps == 0)))
        for name in self.settings.signals:
            features |= grouped(name, self.signals[name].features(users, candidates))
        return features

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        header = {"seed": self.seed, "fitted_ratings": self.fitted_size, "now": self.now, "signals": [*self.signals]}
        arrays: Arrays = {"item_counts": self.item_counts, "recent_counts": self.recent_counts}
        arrays |= {} if self.later is None else grouped("later", self.later.to_arrays())
        for name, signal in self.signals.items():
            arrays |= grouped(name, signal.to_arrays())
        return header | {"settings": self.settings.to_dict(), "feedback": asdict(self.feedback)}, arrays

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, catalogue: int) -> Self:
        settings = RankerSettings.from_dict(header["settings"])
        signals = {x: signal_type(x).from_arrays(members(x, arrays), catalogue, settings) for x in header["signals"]}
        if later := members("later", arrays):
            check_rows(Histories(**later), catalogue)
        if arrays["item_counts"].shape != (catalogue,) or arrays["recent_counts"].shape not in ((0,), (catalogue,)):
            raise ValueError("the counts do not fit their items")
        return cls(
            settings=settings,
            feedback=Feedback(**header["feedback"]),
            seed=header["seed"],
            signals=signals,
            prior=Prior.of(signals, settings),
            catalogue=catalogue,
            item_counts=arrays["item_counts"],
            recent_counts=arrays["recent_counts"],
            later=Histories(**later) if later else None,
            fitted_size=header["fitted_ratings"],
            now=float(header["now"]),
        )

"""The first stage: how likely a user is to take an item up at all, as a weighted sum of what the signals say."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows, starts_from
from osdl.model.feedback import Feedback
from osdl.ranking.defaults import signals_for
from osdl.ranking.histories import Histories
from osdl.ranking.kernels.candidates import find_relevance
from osdl.ranking.listed import Features, Listed
from osdl.ranking.observed import MOST_FITTED_RATINGS as MOST_FITTED_RATINGS  # where release 0.2 had it
from osdl.ranking.observed import KnownFacts, Observed, present_time
from osdl.ranking.registry import SIGNALS
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import Signal, signal_type
from osdl.ranking.signals.ease import Ease
from osdl.ranking.signals.popularity import Popularity
from osdl.ratings.predictors.base import Predictor

# After this much growth, an update learns every signal afresh. Until then, each renews only what is cheap.
_GROWTH = 1.03
# Beyond a shortlist, relevance is mostly the chance of what was proposed, so closeness outweighs it.
_CLOSENESS_WEIGHT = 5
# A signal whose best score for a user is below this speaks for no item.
_NO_SCORE = 2e-6
_EXPLAINED_AT_ONCE = 512
# Where a model file of format 2 has each signal's arrays.
_FORMAT_2 = {"ease": "head", "walk": "links", "popularity": "counts"}


class Counts:
    """Only for opening a model that version 0.2 pickled."""


@dataclass(frozen=True, kw_only=True)
class Relevance:
    settings: RankerSettings
    feedback: Feedback
    seed: int
    fitted_ratings: int
    now: float
    signals: dict[str, Signal]

    @classmethod
    def fit(cls, observed: Observed) -> Self:
        for name in observed.settings.signals:
            observed.signals[name] = signal_type(name).learn(observed)
        return cls(
            settings=observed.settings,
            feedback=observed.feedback,
            seed=observed.seed,
            fitted_ratings=observed.log.size,
            now=present_time(observed.log),
            signals=observed.signals,
        )

    def observed(self, log: Rows, catalogue: int, recent: np.ndarray, facts: KnownFacts) -> Observed:
        same: dict[str, Any] = {"feedback": self.feedback, "settings": self.settings, "seed": self.seed}
        return Observed(log=log, catalogue=catalogue, recent=recent.astype(np.float32), **same, **facts)

    def updated(self, log: Rows, new: Rows, added: np.ndarray, catalogue: int, facts: KnownFacts) -> "Relevance":
        """After `new`, which `log` includes. `added` has the items of those of its entries that replace none."""
        recent = self.recent
        if len(recent):  # the new ratings are the latest, and push out as many of the older
            fading = np.exp(-len(added) / max(recent.sum(), 1))
            recent = np.pad(recent * fading, (0, catalogue - len(recent))) + np.bincount(added, minlength=catalogue)
        observed, signals = self.observed(log, catalogue, recent, facts), self.signals
        # A rating that was replaced is no longer one that the signals rightly learned from.
        fitted = self.fitted_ratings - (0 if self.feedback.is_events else new.size - len(added))
        if log.size > _GROWTH * fitted or any(each.is_outgrown(observed) for each in signals.values()):
            return self.fit(observed)
        touched = np.union1d(
            log.take(np.flatnonzero(new.counts)).items, np.arange(self.catalogue, catalogue, dtype="i")
        )
        for name, signal in signals.items():
            observed.signals[name] = signal.updated(observed, touched)
        return replace(self, signals=observed.signals, now=present_time(log), fitted_ratings=fitted)

    def described(self, log: Rows, catalogue: int, facts: KnownFacts, role: str) -> "Relevance":
        """After a change in the facts of the "item"s or the "user"s. A signal that is new joins the first stage."""
        changed = {
            name: weight
            for name, weight in signals_for(self.feedback, facts).items()
            if signal_type(name).facts_of == role
        }
        others = {name: signal for name, signal in self.signals.items() if name not in changed}
        grown = replace(self, signals=others)
        if catalogue > self.catalogue:
            grown = grown.updated(log, Rows.empty(len(log)), np.zeros(0, np.int32), catalogue, facts)
        observed = grown.observed(log, catalogue, grown.recent, facts)
        observed.signals.update(grown.signals)
        for name in changed:
            observed.signals[name] = signal_type(name).learn(observed)
        weights = changed | self.settings.signals
        settings = replace(self.settings, signals={name: weights[name] for name in SIGNALS if name in weights})
        return replace(grown, settings=settings, signals={name: observed.signals[name] for name in settings.signals})

    @property
    def _popularity(self) -> Popularity:
        return cast(Popularity, self.signals["popularity"])

    @property
    def recent(self) -> np.ndarray:
        return self._popularity.recent

    @property
    def catalogue(self) -> int:
        return len(self._popularity.rated)

    @property
    def shortlist_length(self) -> int:
        return min(self.catalogue, self.settings.shortlist)

    @cached_property
    def prior(self) -> np.ndarray:
        """Each item's relevance to a user of whom nothing is known."""
        priors = [(weight, self.signals[name].prior()) for name, weight in self.settings.signals.items()]
        return np.array([weight * prior for weight, prior in priors if prior is not None], np.float32).sum(axis=0)

    @cached_property
    def _pool(self) -> np.ndarray:
        """The order in which items that no signal proposes are tried."""
        order = np.argsort(-self.prior, kind="stable").astype(np.int32)
        if self.settings.fadings or not isinstance(ease := self.signals.get("ease"), Ease):
            return order
        return np.concatenate([ease.head.items, order[ease.head.places[order] < 0]])

    def histories(self, log: Rows, predictor: Predictor | None) -> Histories:
        same: dict[str, Any] = {"feedback": self.feedback, "settings": self.settings, "now": self.now}
        return Histories(
            log=log, counts=self._popularity.rated, baseline=predictor.baseline if predictor else None, **same
        )

    def _proposals(self, inputs: Rows) -> list[tuple[float, Rows]]:
        weights = {name: weight for name, weight in self.settings.signals.items() if weight}
        proposals = [(weight, self.signals[name].propose(inputs)) for name, weight in weights.items()]
        return [(weight, rows) for weight, rows in proposals if rows is not None]

    def _found(self, users: Histories, skipped: Rows, targets: Rows | None) -> tuple[Rows, np.ndarray]:
        """The targets, or else the most relevant items, with their relevance. And users × the signals' multipliers."""
        proposed = self._proposals(users.inputs)
        weights, proposals = [weight for weight, _ in proposed], [rows for _, rows in proposed]
        if targets is None:
            starts = starts_from(np.minimum(self.catalogue - skipped.counts, self.settings.shortlist))
            rows = Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))
        else:
            rows = Rows(targets.starts, targets.items.copy(), np.empty(targets.size, np.float32))
        factors = np.empty((len(users), len(weights)), np.float32)
        scratch = np.zeros(self.catalogue, np.float32), np.empty(self.catalogue + 1, np.int32)
        given = Rows.stacked(proposals).arrays, np.array(weights, np.float32), skipped.arrays
        find_relevance(*given, self._pool, self.prior, int(targets is None), *rows.arrays, factors, *scratch)
        return rows, factors

    def shortlists(self, users: Histories, skipped: Rows) -> Rows:
        """Each user's most relevant items but for `skipped`, in rising order, with their relevance as the values."""
        rows = self._found(users, skipped, None)[0]
        order = (rows.items if len(rows) == 1 else rows.keys()).argsort()
        return Rows(rows.starts, rows.items[order], rows.values[order])

    def of(self, users: Histories, skipped: Rows, targets: Rows) -> np.ndarray:
        """The relevance of any items that are not `skipped`."""
        return self._found(users, skipped, targets)[0].values

    def closeness(self, users: Histories, targets: Rows) -> np.ndarray | float:
        return _CLOSENESS_WEIGHT * sum(signal.closeness(users, targets) for signal in self.signals.values())

    def terms(self, user: Histories, skipped: Rows, item: int) -> tuple[np.ndarray, float]:
        """What each of one user's items adds to an item's relevance, and what its prior and the user's profile add."""
        inputs, factors = user.inputs, self._found(user, skipped, Rows.empty(1))[1][0]
        for signal, (weight, rows) in enumerate(self._proposals(inputs)):
            if weight < _NO_SCORE * factors[signal]:  # with no best score to divide by, its worst sets the scale
                factors[signal] = weight / np.abs(rows.values).max(initial=_NO_SCORE)

        def scores(histories: Rows) -> np.ndarray:
            total = np.zeros(len(histories))
            for factor, (_, rows) in zip(factors, self._proposals(histories), strict=True):
                total += factor * rows.reduce(rows.values * (rows.items == item))
            return total

        one_each = Rows(np.arange(inputs.size + 1), inputs.items, inputs.values)
        terms = np.concatenate([np.zeros(0), *map(scores, one_each.blocks(_EXPLAINED_AT_ONCE))])
        return terms, float(self.prior[item] + scores(inputs.where(np.zeros(inputs.size, bool)))[0])

    def features(self, users: Histories, listed: Listed) -> Features:
        pairs = users.pairs
        features = {
            "relevance": np.arcsinh(20 * listed.rows.values),  # like a logarithm, but defined at 0 and below
            "history.size": listed.each(np.log1p(pairs.counts)),
            "history.liked_share": listed.each((pairs.reduce(users.liked) + 0.5) / (pairs.counts + 1)),
        }
        if self.feedback.has_order:
            features["history.last_size"] = listed.each(np.log1p(pairs.reduce(users.steps == 0)))
        for name, signal in self.signals.items():
            features |= grouped(name, signal.features(users, listed))
        return features

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        header = {"seed": self.seed, "fitted_ratings": self.fitted_ratings, "now": self.now}
        arrays: Arrays = {}
        for name, signal in self.signals.items():
            arrays |= grouped(name, signal.to_arrays())
        return header | {"settings": self.settings.to_dict(), "feedback": asdict(self.feedback)}, arrays

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, catalogue: int) -> Self:
        if "settings" not in header:  # format 2
            header = header | {"settings": {}, "feedback": {"liked": header["liked"]}, "now": 0.0}
            arrays = {"popularity.recent": arrays["recent"]} | {
                f"{name}.{key}": array for name, old in _FORMAT_2.items() for key, array in members(old, arrays).items()
            }
        settings = RankerSettings.from_dict(header["settings"])
        if "trend" in settings.signals and len(arrays["trend.faded"]) != len(settings.half_lives):
            raise ValueError("the counts do not fit their half-lives")
        return cls(
            settings=settings,
            feedback=Feedback(**header["feedback"]),
            seed=header["seed"],
            fitted_ratings=header["fitted_ratings"],
            now=float(header["now"]),
            signals={
                name: signal_type(name).from_arrays(members(name, arrays), catalogue) for name in settings.signals
            },
        )

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "settings" not in pickled:  # version 0.2
            arrays = grouped("counts", vars(pickled["counts"])) | {"recent": pickled["recent"]}
            arrays |= grouped("head", pickled["head"].to_arrays()) | grouped("links", pickled["links"].to_arrays())
            pickled = vars(self.from_parts(pickled, arrays, pickled["head"].catalogue))
        vars(self).update(pickled)


SHORTLIST = RankerSettings.shortlist  # as release 0.2 named it

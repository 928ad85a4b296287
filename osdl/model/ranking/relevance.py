"""How likely a user is to take an item up at all, judged from who rated what."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows, spans, starts_from
from osdl.model.kernels.relevance import pick_shortlists
from osdl.model.ranking.head import SMOOTH, Head
from osdl.model.ranking.links import Links
from osdl.model.ranking.sparse import pair_keys, repeated

SHORTLIST = 200
# Relevance is the head's score, the walk and the popularity, each over its best, with the weights 1 and these.
_WALK_WEIGHT, _POPULARITY_WEIGHT = 0.4, 0.25
_UNLIKED_WEIGHT = 0.5
# Past this many ratings, or pairs of ratings by one user, the head and the links learn from a sample of the users.
MOST_FITTED_RATINGS, _MOST_PAIRS = 12_000_000, 5e9
# After this much growth, an update fits the head again. Until then, it only renews links and counts.
_GROWTH = 1.1


@dataclass(frozen=True)
class Counts:
    """For each item: its ratings, the liked ones among them, and its raters' mean log count of ratings."""

    rated: np.ndarray
    liked: np.ndarray
    rater_activity: np.ndarray

    @classmethod
    def of(cls, rows: Rows, catalogue: int, liked: float) -> Self:
        sums = np.zeros((3, catalogue))
        for block in spans(rows.starts, len(rows), 2_000_000):
            part = rows.span(block)
            for total, weights in zip(
                sums, (None, part.values >= np.float32(liked), part.spread(np.log1p(part.counts))), strict=True
            ):
                total += np.bincount(part.items, weights, catalogue)
        sums[2] /= np.maximum(sums[0], 1)
        return cls(*sums.astype(np.float32))


@dataclass(frozen=True)
class Shortlists:
    """Some users' most relevant unrated items, in rising order, with their relevance as the values."""

    rows: Rows
    inputs: Rows
    head_scores: np.ndarray
    factors: np.ndarray

    def take(self, users: np.ndarray) -> "Shortlists":
        return Shortlists(self.rows.take(users), self.inputs.take(users), self.head_scores[users], self.factors[users])


@dataclass(frozen=True, kw_only=True)
class Relevance:
    """`recent` counts each item's latest ratings. It is empty unless popularity was seen to shift."""

    liked: float
    seed: int
    fitted_ratings: int
    counts: Counts
    recent: np.ndarray
    head: Head
    links: Links

    @classmethod
    def fit(cls, rows: Rows, catalogue: int, liked: float, seed: int, recent: np.ndarray) -> Self:
        counts, sample = Counts.of(rows, catalogue, liked), _affordable(rows, seed)
        head, links = Head.fit(sample, counts.rated, liked), Links.fit(sample, catalogue)
        return cls(
            liked=liked, seed=seed, fitted_ratings=rows.size, counts=counts, recent=recent, head=head, links=links
        )

    def updated(self, ratings: Rows, new: Rows, catalogue: int) -> "Relevance":
        counts, recent = Counts.of(ratings, catalogue, self.liked), self.recent
        if len(recent):  # the new ratings are the latest, and push out as many of the older
            fading = np.exp(-new.size / max(recent.sum(), 1))
            recent = np.pad(recent * fading, (0, catalogue - len(recent))) + np.bincount(new.items, minlength=catalogue)
            recent = recent.astype(np.float32)
        if ratings.size > _GROWTH * self.fitted_ratings or self.head.is_outgrown(counts.rated):
            return self.fit(ratings, catalogue, self.liked, self.seed, recent)
        touched = np.unique(ratings.take(np.flatnonzero(new.counts)).items)
        links = self.links.updated(_affordable(ratings, self.seed), catalogue, touched)
        return replace(self, counts=counts, recent=recent, head=self.head.within(catalogue), links=links)

    @property
    def catalogue(self) -> int:
        return len(self.counts.rated)

    @property
    def shortlist_length(self) -> int:
        return min(self.catalogue, SHORTLIST)

    @cached_property
    def typical_log_count(self) -> float:
        """The mean, over all ratings, of the logarithm of their item's count."""
        return float(np.average(np.log1p(self.counts.rated, dtype=np.float64), weights=self.counts.rated))

    @cached_property
    def recent_share(self) -> float:
        return float(self.recent.sum() / self.counts.rated.sum())

    @cached_property
    def popularity(self) -> np.ndarray:
        """Each item's relevance to a user of whom nothing is known."""
        counts = self.counts.liked + 0.5 * self.counts.rated / self.counts.rated.max()  # the second only breaks ties
        if len(self.recent):
            counts = counts / counts.sum() + self.recent / self.recent.sum()
        return (_POPULARITY_WEIGHT / counts.max() * counts).astype(np.float32)

    @cached_property
    def _pool(self) -> np.ndarray:
        order = np.argsort(-self.popularity, kind="stable").astype(np.int32)
        return np.concatenate([self.head.items, order[self.head.places[order] < 0]])

    def shortlists(self, history: Rows) -> Shortlists:
        inputs = history.with_values(np.where(history.values >= np.float32(self.liked), 1, _UNLIKED_WEIGHT))
        head_scores = self.head.scores(SMOOTH, inputs)
        starts = starts_from(np.minimum(self.catalogue - history.counts, SHORTLIST))
        rows = Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))
        factors = np.empty((len(history), 2), np.float32)
        scratch = np.zeros(self.catalogue, np.float32), np.empty(self.catalogue + 1, np.int32)
        parts = self.links.walk.arrays, self._pool, head_scores, self.popularity, _WALK_WEIGHT
        pick_shortlists(inputs.arrays, *parts, *rows.arrays, factors, *scratch)
        order = np.argsort(pair_keys(rows))
        return Shortlists(Rows(starts, rows.items[order], rows.values[order]), inputs, head_scores, factors)

    def of(self, shortlists: Shortlists, targets: Rows) -> np.ndarray:
        """The relevance of any items to the same users."""
        inputs, (head_factors, walk_factors) = shortlists.inputs, shortlists.factors.T
        head, walk = self.head.at(shortlists.head_scores, targets), self.links.sums(inputs, inputs.values, targets)[1]
        return (
            self.popularity[targets.items] + head * targets.spread(head_factors) + walk * targets.spread(walk_factors)
        )

    def terms(self, history: Rows, item: int) -> tuple[np.ndarray, float]:
        """What each of one user's ratings adds to an item's relevance, and what its popularity adds."""
        shortlists = self.shortlists(history)
        inputs, (head_factor, walk_factor) = shortlists.inputs, shortlists.factors[0]
        one_each = Rows(np.arange(inputs.size + 1), inputs.items, inputs.values)
        terms = walk_factor * self.links.sums(one_each, inputs.values, repeated(np.array([item]), inputs.size))[1]
        if (place := self.head.places[item]) >= 0:
            places = self.head.places[inputs.items]
            terms += head_factor * inputs.values * np.where(places >= 0, self.head.weights[SMOOTH][places, place], 0)
        return terms, float(self.popularity[item])

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        return {"liked": self.liked, "seed": self.seed, "fitted_ratings": self.fitted_ratings}, {
            "recent": self.recent,
            **grouped("counts", vars(self.counts)),
            **grouped("head", self.head.to_arrays()),
            **grouped("links", self.links.to_arrays()),
        }

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, catalogue: int) -> Self:
        counts, recent = Counts(**members("counts", arrays)), arrays["recent"]
        if any(each.shape != (catalogue,) for each in vars(counts).values()) or recent.shape not in (
            (0,),
            (catalogue,),
        ):
            raise ValueError("the counts do not fit their items")
        head = Head(catalogue, **members("head", arrays))
        head.check()
        links = Links.from_arrays(members("links", arrays), catalogue)
        return cls(**header, counts=counts, recent=recent, head=head, links=links)


def _affordable(rows: Rows, seed: int) -> Rows:
    share = min(MOST_FITTED_RATINGS / max(rows.size, 1), _MOST_PAIRS / max(np.sum(rows.counts**2.0), 1))
    if share >= 1:
        return rows
    return rows.take(np.flatnonzero(np.random.default_rng([seed, 11]).random(len(rows)) < share))

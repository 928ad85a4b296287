"""The reranker's training examples: for each training query, its candidates, their features, and their labels."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.ranking.candidates import Candidates
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.lists.top_items import predictions_for
from osdl.ranking.sparse import padded
from osdl.ranking.training.queries import Queries
from osdl.ratings.predictors.base import Predictor

# A sample of a query's candidates always has this many of those that were chosen, and of those retrieved first.
_MOST_CHOSEN, _TOP_RETRIEVED = 24, 20


@dataclass(frozen=True)
class Examples:
    """Tables of queries × candidates.

    Attributes:
        features: with a last axis for the ranking features.
        offsets: the logarithm of how many candidates each stands for, which is minus infinity past a query's last.
        labels: above 0 for the items that the user went on to choose.
        liked: whether they liked it too.
        history_sizes: for each query, how many items its history has.
    """

    features: np.ndarray
    offsets: np.ndarray
    labels: np.ndarray
    liked: np.ndarray
    items: np.ndarray
    history_sizes: np.ndarray

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def feature_names(generator: CandidateGenerator, predictor: Predictor | None) -> tuple[str, ...]:
    """The ranking features that the settings name, or else all that the signals give."""
    if names := generator.settings.features:
        return names
    nobody = Histories(*Rows.empty(1).arrays, times=np.zeros(0) if generator.feedback.has_order else None)
    one = Candidates(Rows.single(0), predictions_for(predictor, nobody, Rows.single(0)))
    return tuple(generator.features(generator.users(nobody, predictor), one))


def examples_of(
    generator: CandidateGenerator, predictor: Predictor | None, queries: Queries, names: tuple[str, ...], block: int
) -> tuple[Examples, Histories]:
    """The examples of the queries whose user chose any candidate, and all that those users chose.

    `block` numbers these queries among others, and seeds their sample.
    """
    feedback = generator.feedback
    later, had = (
        feedback.pairs(feedback.wanted(queries.later)),
        feedback.had(queries.had, feedback.repeats and feedback.is_events),
    )
    later = later.where(later.values > 0) if feedback.is_events else later
    rows = generator.candidates(generator.users(queries.history, predictor), had)
    useful = np.flatnonzero(rows.reduce(rows.among(later)))  # the other queries say nothing of the order
    history, later, rows = queries.history.take(useful), later.take(useful), rows.take(useful)

    is_chosen = rows.among(later)
    values = later.values[np.searchsorted(later.keys(), rows.keys()[is_chosen])]
    labels, liked = np.zeros(rows.size, np.float32), np.zeros(rows.size, bool)
    labels[is_chosen] = np.sqrt(values) if feedback.is_events else 1
    liked[is_chosen] = values >= np.float32(feedback.liked)
    users = generator.users(history, predictor)
    features = generator.features(users, Candidates(rows, predictions_for(predictor, history, rows), is_chosen))

    columns = [features[name] for name in names]
    return labelled_examples(generator, rows, columns, labels, liked, users.pairs.counts, block), later


def labelled_examples(
    generator: CandidateGenerator,
    rows: Rows,
    features: Iterable[np.ndarray],
    labels: np.ndarray,
    liked: np.ndarray,
    history_sizes: np.ndarray,
    block: int,
) -> Examples:
    """The examples of some candidates, or of a sample of them, from a value for each in every other array."""
    width, offsets = generator.candidate_count, np.zeros(rows.size, np.float32)
    if (most := generator.settings.recipe.sampled_candidates) and width > most:
        width, offsets = most, _sampled(rows, labels > 0, most, np.random.default_rng([generator.seed, block]))
    rows, kept = rows.where(offsets > -np.inf), np.flatnonzero(offsets > -np.inf)
    table = np.array([column[kept] for column in features], np.float32).T
    offsets, filled = padded(rows, offsets[kept], width)
    offsets[~filled] = -np.inf
    table, labels, liked, items = (padded(rows, x, width)[0] for x in (table, labels[kept], liked[kept], rows.items))
    return Examples(table, offsets, labels, liked, items, history_sizes)


def _ranks(rows: Rows, scores: np.ndarray) -> np.ndarray:
    """Each entry's rank in its row, from 0 for the highest score."""
    ranks = np.empty(rows.size, np.int64)
    ranks[np.lexsort((-scores, rows.users()))] = rows.positions()
    return ranks


def _sampled(rows: Rows, is_chosen: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """For a sample of each row, the logarithm of how many candidates each stands for. The rest get minus infinity."""
    draws = random.random(rows.size)
    is_certain = _ranks(rows, rows.values) < _TOP_RETRIEVED
    is_certain |= is_chosen & (_ranks(rows, draws + is_chosen) < _MOST_CHOSEN)
    is_kept = _ranks(rows, draws + is_certain - is_chosen * ~is_certain) < most
    shares = (rows.reduce(~is_certain) + 1e-9) / (rows.reduce(is_kept & ~is_certain) + 1e-9)
    offsets = np.where(is_certain, 0, np.log(rows.spread(shares)))
    return np.where(is_kept, offsets, -np.inf).astype(np.float32)

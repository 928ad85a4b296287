"""Making the lists from which the second stage learns: shortlists, their features, and what was chosen from them."""

from collections.abc import Iterable, Iterator

import numpy as np

from osdl.core.rows import Rows
from osdl.core.system.threads import map_blocks
from osdl.ranking.cuts import Questions
from osdl.ranking.listed import Listed
from osdl.ranking.relevance import Relevance
from osdl.ranking.second_stage import Examples
from osdl.ranking.sparse import padded
from osdl.ranking.top_items import predictions_for
from osdl.ratings.predictors.base import Predictor

# A sampled list keeps this many places: what was chosen, the most relevant of the others, and a sample of the rest.
_SAMPLED_PLACES, _MOST_CHOSEN, _TOP_PLACES = 72, 24, 20


def feature_names(relevance: Relevance, predictor: Predictor | None) -> tuple[str, ...]:
    """All that the signals give."""
    nobody = Rows(*Rows.empty(1).arrays, times=np.zeros(0) if relevance.feedback.has_order else None)
    listed = Listed(Rows.single(0), predictions_for(predictor, nobody, Rows.single(0)))
    return tuple(relevance.features(relevance.histories(nobody, predictor), listed))


def examples_of(
    relevance: Relevance, predictor: Predictor | None, blocks: Iterable[Questions]
) -> Iterator[tuple[np.ndarray, Examples]]:
    """For each block: the rows that chose something from their shortlists, and their examples."""
    feedback, settings = relevance.feedback, relevance.settings
    names = settings.features or feature_names(relevance, predictor)

    def made(numbered: tuple[int, Questions]) -> tuple[np.ndarray, Examples]:
        number, asked = numbered
        after, had = (
            feedback.pairs(asked.after),
            feedback.had(feedback.pairs(asked.had), feedback.repeats and feedback.is_events),
        )
        after = after.where(after.values > 0) if feedback.is_events else after
        shortlists = relevance.shortlists(relevance.histories(asked.history, predictor), had)
        # A user who chose nothing from the shortlist says nothing of its order.
        useful = np.flatnonzero(shortlists.reduce(shortlists.among(after)))
        history, after, shortlists = (each.take(useful) for each in (asked.history, after, shortlists))
        chosen = shortlists.among(after)
        values = after.values[np.searchsorted(after.keys(), shortlists.keys()[chosen])]
        wanted, liked = np.zeros(shortlists.size, np.float32), np.zeros(shortlists.size, bool)
        wanted[chosen] = np.sqrt(values) if feedback.is_events else 1
        liked[chosen] = values >= np.float32(feedback.liked)

        listed = Listed(shortlists, predictions_for(predictor, history, shortlists), chosen)
        features = relevance.features(relevance.histories(history, predictor), listed)
        width, kept = relevance.shortlist_length, np.ones(shortlists.size, bool)
        offsets = np.zeros(shortlists.size, np.float32)
        if settings.sampled and width > _SAMPLED_PLACES:
            width, offsets = (
                _SAMPLED_PLACES,
                _sampled(shortlists, chosen, np.random.default_rng([relevance.seed, number])),
            )
            kept = offsets > -np.inf
        rows, places = shortlists.where(kept), np.flatnonzero(kept)
        table = np.array([features[name][places] for name in names], np.float32).T
        offsets, filled = padded(rows, offsets[kept], width)
        offsets[~filled] = -np.inf
        table, wanted, liked, items = (
            padded(rows, x, width)[0] for x in (table, wanted[kept], liked[kept], rows.items)
        )
        return useful, Examples(table, offsets, wanted, liked, items, feedback.pairs(history).counts)

    return map_blocks(made, enumerate(blocks))


def _ranks(rows: Rows, scores: np.ndarray) -> np.ndarray:
    """Each entry's place in its row, from 0 for the highest score."""
    ranks = np.empty(rows.size, np.int64)
    ranks[np.lexsort((-scores, rows.users()))] = np.arange(rows.size) - rows.spread(rows.starts[:-1])
    return ranks


def _sampled(shortlists: Rows, chosen: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The logarithm of how many entries each stands for, which is minus infinity for one that is dropped."""
    draws = random.random(shortlists.size)
    is_certain = (_ranks(shortlists, shortlists.values) < _TOP_PLACES) | chosen & (
        _ranks(shortlists, draws + chosen) < _MOST_CHOSEN
    )
    is_kept = _ranks(shortlists, draws + is_certain - chosen * ~is_certain) < _SAMPLED_PLACES
    shares = (shortlists.reduce(~is_certain) + 1e-9) / (shortlists.reduce(is_kept & ~is_certain) + 1e-9)
    offsets = np.where(is_certain, 0, np.log(shortlists.spread(shares)))
    return np.where(is_kept, offsets, -np.inf).astype(np.float32)

"""Content-based item similarity, for items with too few users for collaborative similarity."""

import numpy as np

from osdl.features.encoders import sparse_matrix
from osdl.features.table import FeatureTable


def cosines_with(table: FeatureTable, item: int) -> np.ndarray:
    """The cosine between one item's feature vector and each item's. It is 0 for an item with no features."""
    vectors, own = table.vectors, np.zeros(table.feature_count, np.float32)
    row = vectors.span(slice(item, item + 1))
    own[row.items] = row.values
    lengths = np.sqrt(vectors.reduce(vectors.values**2))
    return sparse_matrix(vectors, table.feature_count) @ own / np.maximum(lengths * lengths[item], 1e-12)


def with_feature_similarity(
    similarities: np.ndarray, table: FeatureTable | None, counts: np.ndarray, item: int
) -> np.ndarray:
    """Collaborative `similarities` to `item`, plus feature similarity where either item has few users (`counts`).

    Beside a well-known item, a cold-start item gets the similarity that equally alike items have earned from users.
    So features that say little about who chooses this item, such as its colour or price, bring nothing onto its list.
    """
    if table is None:
        return similarities
    likeness = np.maximum(cosines_with(table, item), 0) ** 2
    slope = _similarity_per_likeness(*(np.delete(each, item) for each in (similarities, likeness, counts)))
    # An item with few users cannot show what its features are worth, and takes them at face value.
    slope += (1 - slope) / (1 + counts[item])
    return np.minimum(similarities + slope * likeness / (1 + np.minimum(counts, counts[item])), 1)


def _similarity_per_likeness(similarities: np.ndarray, likeness: np.ndarray, counts: np.ndarray) -> float:
    """The least-squares slope through the origin, in which an item counts as far as it has users.

    The prior is one item with the very same features that is level with the nearest neighbour.
    """
    nearest, weights = similarities.max(initial=0), likeness * counts / (1 + counts)
    slope = (nearest + np.sum(weights * np.maximum(similarities, 0))) / (1 + np.sum(weights * likeness))
    return float(min(slope, nearest))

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

    Beside a well-known item, a new one with the very same features comes level with its nearest neighbour.
    """
    if table is None:
        return similarities
    nearest = np.delete(similarities, item).max(initial=0)
    scale = nearest + (1 - nearest) / (1 + counts[item])
    likeness = scale * np.maximum(cosines_with(table, item), 0) ** 2
    return np.minimum(similarities + likeness / (1 + np.minimum(counts, counts[item])), 1)

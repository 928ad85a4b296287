"""How alike items are by their facts, where too few users have had them to tell."""

import numpy as np

from osdl.features.encoders import sparse_matrix
from osdl.features.table import FeatureTable


def cosines_with(facts: FeatureTable, item: int) -> np.ndarray:
    """Between one item's vector and each item's. It is 0 for an item with no facts."""
    vectors, own = facts.vectors, np.zeros(facts.feature_count, np.float32)
    row = vectors.span(slice(item, item + 1))
    own[row.items] = row.values
    lengths = np.sqrt(vectors.reduce(vectors.values**2))
    return sparse_matrix(vectors, facts.feature_count) @ own / np.maximum(lengths * lengths[item], 1e-12)


def with_feature_similarity(
    similarities: np.ndarray, facts: FeatureTable | None, counts: np.ndarray, item: int
) -> np.ndarray:
    """`similarities` to `item` come from users, of whom each item has `counts`. Facts matter as far as either has few.

    Beside a well-known item, a new one with the very same facts comes level with its nearest neighbour.
    """
    if facts is None:
        return similarities
    nearest = np.delete(similarities, item).max(initial=0)
    scale = nearest + (1 - nearest) / (1 + counts[item])
    likeness = scale * np.maximum(cosines_with(facts, item), 0) ** 2
    return np.minimum(similarities + likeness / (1 + np.minimum(counts, counts[item])), 1)

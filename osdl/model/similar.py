"""The items most like an item, in terms of a model's ids."""

from typing import Any

import numpy as np

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.core.ids import id_text
from osdl.model.state import State
from osdl.ranking.lists.similar import SimilarItems


def similar_items_of(state: State) -> SimilarItems:
    pairs = state.feedback.pairs(state.store.whole.without_times())
    pairs = pairs if state.predictor else pairs.where(pairs.values > 0)
    return SimilarItems(pairs, state.predictor, state.item_embeddings, state.item_features)


def nearest_items(
    state: State, similar: SimilarItems, item: Any, n: int, min_ratings: int | None
) -> tuple[np.ndarray, np.ndarray]:
    index = int(state.items.locate([item])[0])
    if index < 0:
        some = ", ".join(map(repr, state.items.texts[:3]))
        raise OsdlError(f"The model has no item {id_text(item)!r}. Give one that it was trained on, such as {some}.")
    least = 0 if min_ratings is None else whole_number("min_ratings", min_ratings, 0)
    return similar.nearest(index, whole_number("n", n, 1), least)

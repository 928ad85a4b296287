"""SVD embeddings of what is chosen near what in time, which smooth the transitions of rarely used items."""

from typing import Self

import numpy as np

from osdl.core.rows import BLOCK_ENTRIES, Rows, spans
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.signals.svd import WIDTH, Svd, leading_eigenvectors
from osdl.ranking.sparse import dense_product

# Loops favour the eigenvectors that are alike on neighbours over those that alternate.
_LOOPS = 0.3
# A row is stale if it misses what its neighbours predict by this share of that. Other rows stay, so none drifts.
_STALE_SHARE, _SAMPLED_ITEMS = 0.3, 2000


class TransitionSvd(Svd):
    needs = ("transitions",)

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.has_order

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        graph, width = _graph(data), max(data.settings[WIDTH] // 2, 8)
        return cls(leading_eigenvectors(graph, graph, width, data.seed), np.ones(len(graph), np.float32))

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        """A row that no longer fits its item's neighbours, as a rising item's soon does not, is made from theirs."""
        grown, items = self._grown_copy(data.catalogue), np.arange(data.catalogue)
        items = np.append(touched, items[:: len(items) // _SAMPLED_ITEMS + 1])
        own = grown.matrix[items]
        fitting = dense_product(_graph(data).take(items), grown.matrix) - np.float32(_LOOPS) * own
        # A dimension is about an eigenvector, so one factor leads from the neighbours' sum to an item's own entry.
        fitting *= np.sum(own * fitting, axis=0) / (np.sum(fitting**2, axis=0) + np.float32(1e-20))
        is_stale = np.linalg.norm(fitting - own, axis=1) > _STALE_SHARE * np.linalg.norm(fitting, axis=1)
        is_stale[len(touched) :] = False
        grown.matrix[items[is_stale]] = fitting[is_stale]
        return grown


def _graph(data: TrainingData) -> Rows:
    """The graph of items that occur near each other, made symmetric and scaled by its degrees."""
    from scipy import sparse  # slow to import, and only fitting needs it

    near, size = data.signals["transitions"].nearness, data.catalogue
    graph = sparse.csr_array((near.values, near.items, near.starts.astype("i")), shape=(size, size))
    graph = graph + graph.T
    degrees = graph.sum(axis=1) + np.float32(0.1)
    graph = graph + sparse.diags_array(np.float32(_LOOPS) * degrees)
    rows = Rows(graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False), graph.data)
    scales = (degrees**-0.5).astype(np.float32)
    for items in spans(rows.starts, size, BLOCK_ENTRIES):
        part = rows.span(items)
        np.multiply(part.values, scales[part.items] * part.spread(scales[items]), out=part.values)
    return rows

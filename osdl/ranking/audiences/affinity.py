"""How close every item is to the items whose audiences are wanted, by each of a ranker's fitted signals."""

from typing import Any

import numpy as np

from osdl.core.rows import Rows
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.sparse import dense_product

# An item's own links and those through its features count alike when it has this many users.
_EVEN_USERS = 5
_CONTENT_NEIGHBOURS = 50


def item_similarities(generator: CandidateGenerator, items: np.ndarray) -> dict[str, np.ndarray]:
    """Tables of the catalogue × `items`, from 0 up. An unknown item (-1) is like no other, and none is like itself.

    An item's features stand in for the users that it lacks, so a reranker of old items suits new ones too.
    """
    signals: dict[str, Any] = generator.signals
    tables = {name: np.zeros((generator.catalogue, len(items)), np.float32) for name in ("graph", "embedding")}
    if "walk" in signals:
        graph = signals["walk"].graph
        _fill(tables["graph"], graph.rows.with_values(graph.others[0]).take(items), 2)
        _fill(tables.setdefault("walk", np.zeros_like(tables["graph"])), graph.rows.take(items), 1)
    if embeddings := signals.get("content_dictionary") or signals.get("dictionary"):
        matrix = embeddings.matrix[: generator.catalogue]
        norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))[:, None] + np.float32(1e-9)
        tables["embedding"] = np.maximum(matrix @ (matrix[items] / norms[items]).T / norms, 0) ** 2
    for table in tables.values():
        table[items, np.arange(len(items))] = 0
    if "content" in signals:
        tables["content"] = _content_neighbours(signals["content"], items, generator.catalogue)
        trust = generator.item_counts[items] / (generator.item_counts[items] + _EVEN_USERS)
        for name in tables.keys() & {"graph", "walk"}:
            tables[name] = trust * _as_shares(tables[name]) + (1 - trust) * _as_shares(tables["content"])
    return {name: table * (items >= 0) for name, table in tables.items()}


def _fill(table: np.ndarray, links: Rows, power: int) -> None:
    """Write each row of `links` into a column of `table`."""
    table[links.items, links.users()] = links.values**power


def _content_neighbours(content: Any, items: np.ndarray, catalogue: int) -> np.ndarray:
    """The squared cosines of the items whose features are the most like those of each of `items`."""
    vectors = np.zeros((len(content.holders), len(items)), np.float32)
    _fill(vectors, content.vectors.take(items), 1)
    cosines = np.maximum(dense_product(content.vectors.span(slice(0, catalogue)), vectors), 0)
    cosines[items, np.arange(len(items))] = 0
    farthest = max(catalogue - _CONTENT_NEIGHBOURS, 0)
    return cosines**2 * (cosines >= np.partition(cosines, farthest, axis=0)[farthest])


def _as_shares(table: np.ndarray) -> np.ndarray:
    return table / (table.sum(axis=0) + np.float32(1e-12))

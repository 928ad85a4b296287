"""Encodes a feature column as sparse vectors. Encoders are stored with the model, to encode later rows alike."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.arrays import Arrays
from osdl.core.json_arrays import json_array, json_value
from osdl.core.rows import Rows, starts_from
from osdl.features.columns import TEXT, YEAR_IN_TITLE, Column, Embeddings, Labels, Numbers
from osdl.features.patching import indices_in

MAX_TERMS, MAX_CHARACTERS, KNOTS, MAX_AXES = 50_000, 2_000, 8, 48
# Principal axes are found from about this many rows.
_SAMPLE_ROWS, _POWER_ITERATIONS = 20_000, 4
_BLOCK_TEXTS = 10_000
# Chinese and Japanese put no spaces between words, so each of their characters is a term.
_UNSPACED = "\u3040-\u30ff\u4e00-\u9fff"
_WORD_OR_BREAK = re.compile(rf"[^\W_{_UNSPACED}]+|[\0{_UNSPACED}]")


def sparse_matrix(rows: Rows, width: int) -> Any:
    from scipy.sparse import csr_array  # slow to import, and only models with features need it

    starts = rows.starts.astype(np.int32) if rows.size < 2**31 else rows.starts
    return csr_array((rows.values, rows.items, starts), shape=(len(rows), width))


def rows_of(matrix: Any) -> Rows:
    matrix.sort_indices()
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data)


def _at_unit_length(rows: Rows) -> Rows:
    lengths = np.sqrt(rows.reduce(rows.values**2)).astype(np.float32)
    return rows.with_values(rows.values / rows.spread(np.maximum(lengths, np.float32(1e-30))))


def _word_counts(texts: np.ndarray) -> tuple[Rows, list[str]]:
    """The sparse matrix of texts × words that holds the counts, and the words."""
    indices, parts = {"\0": -1}, []
    for first in range(0, len(texts), _BLOCK_TEXTS):
        block = [text[:MAX_CHARACTERS].replace("\0", " ") for text in texts[first : first + _BLOCK_TEXTS]]
        joined = "\0".join(YEAR_IN_TITLE.sub("", text) if text[-1] == ")" else text for text in block)
        joined = unicodedata.normalize("NFC", joined).casefold()
        codes, distinct = pd.factorize(np.array(_WORD_OR_BREAK.findall(joined), dtype=object))
        words = np.array([indices.setdefault(word, len(indices) - 1) for word in distinct], np.int64)[codes]
        keys, counts = np.unique(((np.cumsum(words < 0) << 32) + words)[words >= 0], return_counts=True)
        parts.append((np.bincount(keys >> 32, minlength=len(block)), keys.astype(np.int32), counts.astype(np.float32)))
    if not parts:
        return Rows.empty(), []
    sizes, words, counts = map(np.concatenate, zip(*parts, strict=True))
    return Rows(starts_from(sizes), words, counts), list(indices)[1:]


def _term_counts(column: Labels) -> tuple[Rows, np.ndarray]:
    if column.kind != TEXT:
        return column.codes, column.labels
    counts, words = _word_counts(column.labels)
    labels = np.full(len(column), -1)
    labels[column.filled] = column.codes.items
    return counts.take(labels), np.array(words, dtype=object)


@dataclass(frozen=True)
class Terms:
    """TF-IDF (Salton and Buckley, 1988) of a column's commonest labels, or of the words in its text."""

    terms: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, column: Labels) -> tuple[Self, Rows]:
        counts, terms = _term_counts(column)
        holders = np.bincount(counts.items, minlength=len(terms))
        kept = np.sort(np.argsort(-holders, kind="stable")[:MAX_TERMS])
        encoder = cls(terms[kept], np.log((1 + column.filled.sum()) / holders[kept]).astype(np.float32))
        return encoder, encoder.weighted(counts, indices_in(encoder.terms, terms))

    @property
    def size(self) -> int:
        return len(self.weights)

    def weighted(self, counts: Rows, indices: np.ndarray) -> Rows:
        """Unit TF-IDF vectors from `counts`, whose columns are the terms at `indices`. Those of -1 are dropped."""
        counts = replace(counts, items=indices[counts.items])
        counts = counts.where(counts.items >= 0)
        return _at_unit_length(counts.with_values((1 + np.log(counts.values)) * self.weights[counts.items]))


@dataclass(frozen=True)
class Knots:
    """Soft quantile bins: a number is shared between the two quantiles around it, so that near numbers are alike."""

    knots: np.ndarray

    @classmethod
    def fit(cls, column: Numbers) -> tuple[Self, Rows]:
        values = column.values[column.filled]
        quantiles = np.quantile(values, np.linspace(0.01, 0.99, KNOTS), method="nearest") if len(values) else values
        encoder = cls(np.unique(quantiles))
        return encoder, encoder.vectors(column)

    @property
    def size(self) -> int:
        return len(self.knots)

    def vectors(self, column: Numbers) -> Rows:
        if not self.size:
            return Rows.empty(len(column))
        below, share = np.divmod(np.interp(column.values[column.filled], self.knots, np.arange(self.size)), 1)
        features, values = np.column_stack([below, below + 1]), np.sqrt(np.column_stack([1 - share, share]))
        rows = Rows(starts_from(2 * column.filled), features.ravel().astype(np.int32), values.ravel().astype("f4"))
        return rows.where(rows.values > 0)

    def with_only(self, column: Numbers) -> Self:
        """With each knot moved to the nearest of these values, so that none is a forgotten user's own number."""
        values, indices = np.unique(column.values[column.filled]), np.arange(self.size)
        if not len(values):
            return replace(self, knots=indices.astype(float))
        nearest = np.array([values[np.abs(values - knot).argmin()] for knot in self.knots])
        # Knots must rise. Of those that meet on a value, the closest takes it, and the others lie a rounding beside it.
        takers = np.array(
            [np.where(nearest == value, np.abs(self.knots - value), np.inf).argmin() for value in nearest]
        )
        return replace(self, knots=nearest + (indices - takers) * np.spacing(np.abs(nearest)))


@dataclass(frozen=True)
class Components:
    """PCA of embeddings, with each result scaled to unit length."""

    mean: np.ndarray
    axes: np.ndarray

    @classmethod
    def fit(cls, column: Embeddings) -> tuple[Self, Rows]:
        sample = column.values[sampled(column.filled)].astype(float)
        mean = sample.sum(axis=0) / max(len(sample), 1)
        axes = np.linalg.eigh((sample - mean).T @ (sample - mean))[1][:, ::-1][:, :MAX_AXES]
        encoder = cls(mean.astype(np.float32), axes.astype(np.float32))
        return encoder, encoder.vectors(column)

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    def vectors(self, column: Embeddings) -> Rows:
        values = ((column.values @ self.axes)[column.filled] - self.mean @ self.axes).astype(np.float32)
        features = np.tile(np.arange(self.size, dtype=np.int32), len(values))
        return _at_unit_length(Rows(starts_from(self.size * column.filled), features, values.ravel()))

    def with_only(self, column: Embeddings) -> Self:
        """With the mean of these rows, since the earlier mean, less these, would give the others away."""
        sample = column.values[sampled(column.filled)]
        return replace(self, mean=(sample.sum(axis=0, dtype=float) / max(len(sample), 1)).astype(np.float32))


_TYPES: dict[type, Any] = {Labels: Terms, Numbers: Knots, Embeddings: Components}


def sampled(allowed: np.ndarray) -> np.ndarray:
    """The indices of an evenly spaced sample of the rows where `allowed` is true."""
    rows = np.flatnonzero(allowed)
    return rows[:: 1 + len(rows) // _SAMPLE_ROWS]


def _principal_axes(sample: Any, most: int) -> np.ndarray:
    """Truncated SVD by subspace iteration, as features × axes. A feature that only one row has is left out."""
    shared = np.flatnonzero(np.bincount(sample.indices, minlength=sample.shape[1]) > 1)
    part, basis = sample[:, shared], np.eye(len(shared), min(len(shared), most), dtype=np.float32)
    if len(shared) > most:
        basis = np.random.default_rng(0).standard_normal(basis.shape, np.float32)
        for _ in range(_POWER_ITERATIONS):
            basis = np.linalg.qr(part.T @ (part @ basis))[0]
    axes = np.zeros((sample.shape[1], basis.shape[1]), np.float32)
    axes[shared] = basis
    return axes


@dataclass(frozen=True)
class Encoder:
    """The fitted encoder of one column.

    `features` is the `Terms`, `Knots` or `Components` that gives sparse vectors. `axes` and `centre` project those to
    a few dense numbers. `fitted_rows` is how many rows had a value when it was fitted.
    """

    features: Any
    axes: np.ndarray
    centre: np.ndarray
    fitted_rows: int

    @classmethod
    def fit(cls, column: Column, most_axes: int) -> tuple[Self, Rows]:
        """The encoder, and the column's vectors."""
        features, vectors = _TYPES[type(column)].fit(column)
        sample = sparse_matrix(vectors.take(sampled(column.filled)), features.size)
        axes = _principal_axes(sample, most_axes)
        centre = (sample @ axes).sum(axis=0) / np.float32(max(sample.shape[0], 1))
        return cls(features, axes, centre, int(column.filled.sum())), vectors

    @classmethod
    def provisional(cls, column: Column) -> Self:
        """An encoder for the first rows of a new column. It adds no dense numbers, and counts as fitted to no rows."""
        features = _TYPES[type(column)].fit(column)[0]
        return cls(features, np.zeros((features.size, 0), np.float32), np.zeros(0, np.float32), 0)

    def extended(self, column: Column) -> tuple[Self, Rows]:
        """The encoder with these rows' new labels or words added, and the rows' vectors.

        New terms get the highest IDF. They are left out of the dense projection, so what was learned from it holds.
        """
        if not (isinstance(old := self.features, Terms) and isinstance(column, Labels)):
            return self, old.vectors(column)
        counts, terms = _term_counts(column)
        indices = indices_in(old.terms, terms)
        if not len(new := np.flatnonzero(indices < 0)[: MAX_TERMS - old.size]):
            return self, old.weighted(counts, indices)
        indices[new] = old.size + np.arange(len(new))
        weights = np.pad(old.weights, (0, len(new)), constant_values=np.log(2 + self.fitted_rows))
        features = Terms(np.append(old.terms, terms[new]), weights)
        grown = replace(self, features=features, axes=np.pad(self.axes, [(0, len(new)), (0, 0)]))
        return grown, features.weighted(counts, indices)

    def with_only(self, column: Column, vectors: Rows) -> tuple[Self, Rows]:
        """The encoder with no value of any row but those of `column`, and their vectors, which were `vectors`.

        Features keep their indices, so what was learned from them holds.
        """
        if isinstance(self.features, Terms):
            is_used = np.bincount(vectors.items, minlength=self.features.size) > 0
            erased = replace(self.features, terms=np.where(is_used, self.features.terms, ""))
            return replace(self, features=erased), vectors
        features = self.features.with_only(column)
        return replace(self, features=features), features.vectors(column)

    def to_arrays(self) -> Arrays:
        own = {name: json_array(x.tolist()) if name == "terms" else x for name, x in vars(self.features).items()}
        return {f"own_{name}": array for name, array in own.items()} | {
            "axes": self.axes,
            "centre": self.centre,
            "fitted_rows": np.array(self.fitted_rows),
        }

    @classmethod
    def from_arrays(cls, column: Column, arrays: Arrays) -> Self:
        own = {name.removeprefix("own_"): array for name, array in arrays.items() if name.startswith("own_")}
        if "terms" in own:
            own["terms"] = np.array(json_value(own["terms"]), dtype=object)
        features = _TYPES[type(column)](**own)
        if arrays["axes"].shape != (features.size, len(arrays["centre"])):
            raise ValueError("the encoder does not fit together")
        return cls(features, arrays["axes"], arrays["centre"], int(arrays["fitted_rows"]))

"""A model's item features, or its user features: the parsed columns, their encoders and the encoded vectors."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows
from osdl.core.stored_rows import stored_rows
from osdl.core.system.threads import single_threaded_blas
from osdl.features.cells import column_of
from osdl.features.columns import CATEGORY, COLUMN_TYPES, TAGS, Column
from osdl.features.encoders import MAX_AXES, Encoder, rows_of, sparse_matrix
from osdl.features.patching import patched_rows, with_columns_inserted

ID, IGNORE, YEAR = "id", "ignore", "year"
# The columns of each type share about this many dense numbers, so that many numbers do not crowd out a few tags.
_DENSE_WIDTH = 144
# Encoders are fitted again once a column has grown by this factor, so the cost of each new row stays constant.
_REFITTING_GROWTH = 1.5


def _side_by_side(parts: list[Rows], encoders: Mapping[str, Encoder]) -> Rows:
    from scipy.sparse import hstack  # slow to import, and only models with features need it

    sizes = [encoder.features.size for encoder in encoders.values()]
    return rows_of(hstack(list(map(sparse_matrix, parts, sizes)), format="csr"))


@dataclass(frozen=True)
class FeatureTable:
    """The features of all items, or of all users, with a row for each in the model's order.

    `vectors` is the sparse matrix of rows × encoded features, with each column's features side by side. A column's
    part of a row has a length of at most 1. `unused` has the kinds of the id column and of the ignored columns.
    """

    columns: dict[str, Column]
    encoders: dict[str, Encoder]
    vectors: Rows
    unused: dict[str, str]

    @classmethod
    def fit(cls, columns: dict[str, Column], unused: dict[str, str]) -> Self:
        sharing = Counter(map(type, columns.values()))
        most_axes = {each: min(max(_DENSE_WIDTH // count, 2), MAX_AXES) for each, count in sharing.items()}
        with single_threaded_blas():
            fitted = {name: Encoder.fit(column, most_axes[type(column)]) for name, column in columns.items()}
        encoders = {name: encoder for name, (encoder, _) in fitted.items()}
        return cls(columns, encoders, _side_by_side([vectors for _, vectors in fitted.values()], encoders), unused)

    @classmethod
    def of(cls, columns: dict[str, Column], unused: dict[str, str], indices: np.ndarray, count: int) -> Self:
        """A table of `count` rows, with the rows of `columns` at `indices`. The others have no features."""
        rows = np.full(count, -1)
        rows[indices] = np.arange(len(indices))
        return cls.fit({name: column.take(rows) for name, column in columns.items()}, unused)

    @classmethod
    def empty(cls, count: int) -> Self:
        return cls({}, {}, Rows.empty(count), {})

    def __len__(self) -> int:
        return len(self.vectors)

    def __bool__(self) -> bool:
        return True  # even once every user has been forgotten

    @property
    def kinds(self) -> dict[str, str]:
        return {name: column.kind for name, column in self.columns.items()} | self.unused

    @cached_property
    def feature_columns(self) -> np.ndarray:
        """For each encoded feature, the index of the column that it comes from."""
        return np.repeat(np.arange(len(self.encoders)), [each.features.size for each in self.encoders.values()])

    @property
    def feature_count(self) -> int:
        return len(self.feature_columns)

    @cached_property
    def described(self) -> np.ndarray:
        """Whether each row has any feature."""
        return self.vectors.counts > 0

    @cached_property
    def dense_columns(self) -> np.ndarray:
        """For each column of `dense`, the index of the column that it comes from."""
        return np.repeat(np.arange(len(self.encoders)), [len(each.centre) for each in self.encoders.values()])

    @cached_property
    def dense(self) -> np.ndarray:
        """`vectors`, with each column projected on its principal axes and centred. A missing value gives zeros."""
        parts = []
        for encoder, own in zip(self.encoders.values(), self._column_matrices(), strict=True):
            parts.append(own @ encoder.axes)
            np.subtract(parts[-1], encoder.centre, out=parts[-1], where=np.diff(own.indptr)[:, None] > 0)
        return np.hstack(parts)

    def _column_matrices(self) -> Iterator[Any]:
        """Each column's part of `vectors`, as a SciPy matrix."""
        matrix, first = sparse_matrix(self.vectors, self.feature_count), 0
        for encoder in self.encoders.values():
            yield matrix[:, first : first + encoder.features.size]
            first += encoder.features.size

    def take(self, rows: np.ndarray) -> Self:
        """These rows, where -1 gives a row with no features."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, vectors=self.vectors.take(rows))

    def grown(self, count: int) -> Self:
        """Padded to `count` rows with rows that have no features."""
        if count == len(self):
            return self
        columns = {name: column.grown(count) for name, column in self.columns.items()}
        return replace(self, columns=columns, vectors=self.vectors.grown(count))

    def with_only(self, rows: np.ndarray) -> Self:
        """As `take`, and the encoders lose the labels, words and numbers that only the other rows had."""
        kept = self.take(rows)
        erased = {
            name: encoder.with_only(kept.columns[name], rows_of(own))
            for (name, encoder), own in zip(self.encoders.items(), kept._column_matrices(), strict=True)
        }
        encoders = {name: encoder for name, (encoder, _) in erased.items()}
        return replace(kept, encoders=encoders, vectors=_side_by_side([own for _, own in erased.values()], encoders))

    def with_rows(self, given: dict[str, Column], unused: dict[str, str], indices: np.ndarray, count: int) -> Self:
        """`count` rows, with the rows of `given` at `indices`. A column that is not given keeps its values.

        The encoders are fitted again if the columns have changed their kinds, or outgrown them.
        """
        if self.has_kinds_of(given, unused) and given.keys() <= self.columns.keys():
            return self.patched(given, unused, indices, count).renewed()
        return self.fit(self.grown(count)._columns_with(given, unused, indices), unused)

    def has_kinds_of(self, given: dict[str, Column], unused: dict[str, str]) -> bool:
        """Whether its encoders suit the columns that it shares with these."""
        pairs = [(self.columns[name], new) for name, new in given.items() if name in self.columns]
        are_alike = all(old.kind == new.kind or _only_gains_tags(old, new) for old, new in pairs)
        return are_alike and self.columns.keys().isdisjoint(unused)

    def patched(self, given: dict[str, Column], unused: dict[str, str], indices: np.ndarray, count: int) -> Self:
        """As `with_rows`, but only those rows are encoded, and no encoder is fitted again. It needs `has_kinds_of`."""
        held, rising = self.grown(count), np.sort(indices)
        columns, encoders, parts = held._columns_with(given, unused, indices), {}, []
        for name, column in columns.items():
            own = column.take(rising)
            encoders[name], part = (self.encoders.get(name) or Encoder.provisional(own)).extended(own)
            parts.append(part)
        vectors = with_columns_inserted(held.vectors, self.inserted_features(encoders))
        table = type(self)(columns, encoders, patched_rows(vectors, rising, _side_by_side(parts, encoders)), unused)
        if "dense" in vars(self):  # working it out again would go over all rows
            dense = np.zeros((count, self.dense.shape[1]), np.float32)
            dense[: len(self)], dense[rising] = self.dense, table.take(rising).dense
            vars(table)["dense"] = dense
        return table

    def _columns_with(self, given: dict[str, Column], unused: dict[str, str], indices: np.ndarray) -> dict[str, Column]:
        columns, order = {name: each for name, each in self.columns.items() if name not in unused}, np.argsort(indices)
        for name, new in given.items():
            old: Any = self.columns[name] if name in self.columns else new.take(np.full(len(self), -1))
            if _only_gains_tags(old, new):
                old = replace(old, kind=TAGS)
            elif old.kind != new.kind:
                cells = pd.Series([old.cell(row) for row in range(len(old))], dtype=object)
                old = column_of(new.kind, cells, f"the column {name!r}", new)
            columns[name] = old.with_rows(indices[order], new.take(order))
        return columns

    def inserted_features(self, encoders: Mapping[str, Encoder]) -> np.ndarray:
        """For each feature that later `encoders` have gained, the one of its own that it comes before."""
        sizes = np.array([self.encoders[name].features.size if name in self.encoders else 0 for name in encoders])
        return np.repeat(sizes.cumsum(), [each.features.size for each in encoders.values()] - sizes)

    @property
    def is_outgrown(self) -> bool:
        """Whether a column has far more values than its encoder was fitted to."""
        most = {name: _REFITTING_GROWTH * each.fitted_rows for name, each in self.encoders.items()}
        return any(np.count_nonzero(column.filled) > most[name] for name, column in self.columns.items())

    def renewed(self) -> Self:
        """With its encoders fitted again, if it has outgrown them."""
        return self.fit(self.columns, self.unused) if self.is_outgrown else self

    def summary(self) -> list[tuple[str, str, int, int, str]]:
        """For each column: its name, its kind, its numbers of filled rows and of features, and an example."""
        rows = [(name, kind, 0, 0, "") for name, kind in self.unused.items() if kind == IGNORE]
        for index, (name, column) in enumerate(self.columns.items()):
            example = column.cell(int(column.filled.argmax())) if len(column) else ""
            features = self.encoders[name].features.size
            shown = example if len(example) <= 28 else f"{example[:27]}…"
            rows.insert(index, (name, column.kind, int(column.filled.sum()), features, shown))
        return rows

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        arrays = grouped("vectors", self.vectors.to_arrays())
        for index, (name, column) in enumerate(self.columns.items()):
            arrays |= grouped(f"column{index}", column.to_arrays())
            arrays |= grouped(f"encoder{index}", self.encoders[name].to_arrays())
        return {"columns": [[name, each.kind] for name, each in self.columns.items()], "unused": self.unused}, arrays

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, count: int) -> Self:
        """Raises ValueError if the arrays do not fit together, or do not have `count` rows."""
        columns, encoders = {}, {}
        for index, (name, kind) in enumerate(header["columns"]):
            columns[name] = COLUMN_TYPES[kind].from_arrays(kind, members(f"column{index}", arrays))
            encoders[name] = Encoder.from_arrays(columns[name], members(f"encoder{index}", arrays))
        vectors = stored_rows(members("vectors", arrays), sum(each.features.size for each in encoders.values()))
        if {len(vectors), *map(len, columns.values())} != {count}:
            raise ValueError("the features do not fit their ids")
        return cls(columns, encoders, vectors, dict(header["unused"]))


class GrownFeatureTable(FeatureTable):
    """A read-only `table.grown(count)`, which is built only if a request needs it."""

    _facts: FeatureTable  # named as in released pickles
    _count: int

    def __init__(self, table: FeatureTable, count: int) -> None:
        vars(self).update(_facts=table, _count=count, encoders=table.encoders, unused=table.unused)

    @cached_property
    def _whole(self) -> FeatureTable:
        return self._facts.grown(self._count)

    columns: Any = property(lambda self: self._whole.columns)
    vectors: Any = property(lambda self: self._whole.vectors)


def summary_of(sides: Mapping[str, FeatureTable | None]) -> pd.DataFrame:
    rows = [(role, *row) for role, table in sides.items() if table for row in table.summary()]
    return pd.DataFrame(rows, columns=["of", "column", "kind", "filled", "features", "example"])


def _only_gains_tags(old: Any, new: Column) -> bool:
    """Whether a category becomes tags, with each of its labels as one tag."""
    return (old.kind, new.kind) == (CATEGORY, TAGS) and not any((new.form or "|") in label for label in old.labels)

"""The parsed values of one feature column, with a row for each item or user. Filters and encoders read these."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.json_arrays import json_array, json_value
from osdl.core.rows import Rows
from osdl.core.stored_rows import stored_rows
from osdl.features.patching import indices_in, patched_rows
from osdl.features.values import are_truth_values, label_keys

CATEGORY, TAGS, TEXT, NUMBER, DATE, EMBEDDING = "category", "tags", "text", "number", "date", "embedding"
YEAR_IN_TITLE = re.compile(r"\(((?:18|19|20)\d\d)(?:[-–]\d{0,4} ?)?\)\s*$")


@dataclass(frozen=True)
class Labels:
    """A category, tags or text. `codes` is a sparse matrix of rows × `labels`, and a missing value is an empty row.

    `form` is what separated the tags, which a few later rows may not show.
    """

    kind: str
    codes: Rows
    labels: np.ndarray
    form: str | None = None

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def filled(self) -> np.ndarray:
        return self.codes.counts > 0

    @cached_property
    def _cache(self) -> dict[str, Any]:
        """What follows from `labels` alone. Copies that have the same labels share it."""
        return {}

    @property
    def is_boolean(self) -> bool:
        if "is_boolean" not in self._cache:
            self._cache["is_boolean"] = are_truth_values(self.labels)
        return self._cache["is_boolean"]

    @property
    def keys(self) -> list[str]:
        """For each label, what all its spellings share."""
        if "keys" not in self._cache:
            self._cache["keys"] = label_keys(self.labels, self.is_boolean)
        return self._cache["keys"]

    def cell(self, row: int) -> str:
        return "|".join(self.labels[self.codes.span(slice(row, row + 1)).items])

    def take(self, rows: np.ndarray) -> Self:
        """These rows, where -1 gives a missing value. Labels that no row has any more are dropped."""
        return self._with_codes(self.codes.take(rows))._without_unused_labels()

    def grown(self, count: int) -> Self:
        """Padded to `count` rows with missing values."""
        return self._with_codes(self.codes.grown(count))

    def with_rows(self, indices: np.ndarray, new: Self) -> Self:
        """With the rows of `new` at `indices`, which rise."""
        found = indices_in(self.labels, new.labels)
        added = new.labels[found < 0]
        found[found < 0] = len(self.labels) + np.arange(len(added))
        codes = patched_rows(self.codes, indices, replace(new.codes, items=found[new.codes.items]))
        column = self._with_labels(added)._with_codes(codes, form=new.form or self.form)
        return column._without_unused_labels() if self.codes.take(indices).size else column

    def _with_labels(self, more: np.ndarray) -> Self:
        """With these labels after its own. No row has them yet."""
        if not len(more):
            return self
        column = replace(self, labels=np.append(self.labels, more))
        if "keys" in self._cache and column.is_boolean == self.is_boolean:
            column._cache["keys"] = self.keys + label_keys(more, self.is_boolean)
        return column

    def _with_codes(self, codes: Rows, **changes: Any) -> Self:
        column = replace(self, codes=codes, **changes)
        vars(column)["_cache"] = self._cache
        return column

    def _without_unused_labels(self) -> Self:
        is_used = np.zeros(len(self.labels), bool)
        is_used[self.codes.items] = True
        if is_used.all():
            return self
        used = np.flatnonzero(is_used)
        indices = np.zeros(len(self.labels), np.int32)
        indices[used] = np.arange(len(used))
        return replace(self, codes=replace(self.codes, items=indices[self.codes.items]), labels=self.labels[used])

    def to_arrays(self) -> Arrays:
        labels = {"labels": json_array(self.labels.tolist())}
        return grouped("codes", self.codes.to_arrays()) | labels | _form_arrays(self.form)

    @classmethod
    def from_arrays(cls, kind: str, arrays: Arrays) -> Self:
        labels = np.array(json_value(arrays["labels"]), dtype=object)
        return cls(kind, stored_rows(members("codes", arrays), len(labels)), labels, _stored_form(arrays))


@dataclass(frozen=True)
class _Numeric:
    kind: str
    values: np.ndarray
    form: str | None = None
    dimensions: ClassVar[int]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def filled(self) -> np.ndarray:
        return ~np.isnan(self.values).any(axis=tuple(range(1, self.dimensions)))

    def take(self, rows: np.ndarray) -> Self:
        values = np.full((len(rows), *self.values.shape[1:]), np.nan, self.values.dtype)
        values[rows >= 0] = self.values[rows[rows >= 0]]
        return replace(self, values=values)

    def grown(self, count: int) -> Self:
        missing = np.full((count - len(self), *self.values.shape[1:]), np.nan, self.values.dtype)
        return replace(self, values=np.concatenate([self.values, missing]))

    def with_rows(self, indices: np.ndarray, new: Self) -> Self:
        values = self.values.copy()
        values[indices] = new.values
        return replace(self, values=values, form=new.form or self.form)

    def to_arrays(self) -> Arrays:
        return {"values": self.values} | _form_arrays(self.form)

    @classmethod
    def from_arrays(cls, kind: str, arrays: Arrays) -> Self:
        if arrays["values"].ndim != cls.dimensions:
            raise ValueError("a feature column has the wrong shape")
        return cls(kind, arrays["values"], _stored_form(arrays))


class Numbers(_Numeric):
    """A number, or a date as seconds since 1970. A missing value is NaN.

    `form` is the decimal mark, or the order of day and month, which a few later rows may not show.
    """

    dimensions = 1

    @property
    def is_boolean(self) -> bool:
        return self.kind == NUMBER and bool(np.isin(self.values[self.filled], (0, 1)).all())

    def cell(self, row: int) -> str:
        if np.isnan(value := self.values[row]):
            return ""
        return str(np.datetime64(int(value), "s")).removesuffix("T00:00:00") if self.kind == DATE else f"{value:.15g}"


class Embeddings(_Numeric):
    """A dense vector for each row, such as a text embedding. A missing value is a row of NaN."""

    dimensions = 2

    def cell(self, row: int) -> str:
        return "" if np.isnan(self.values[row]).any() else f"[{', '.join(map(str, self.values[row]))}]"


def _form_arrays(form: str | None) -> Arrays:
    return {"form": json_array(form)} if form else {}


def _stored_form(arrays: Arrays) -> str | None:
    return str(json_value(arrays["form"])) if "form" in arrays else None


Column = Labels | Numbers | Embeddings
COLUMN_TYPES: dict[str, type[Column]] = {
    CATEGORY: Labels,
    TAGS: Labels,
    TEXT: Labels,
    NUMBER: Numbers,
    DATE: Numbers,
    EMBEDDING: Embeddings,
}

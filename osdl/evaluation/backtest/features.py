"""The item and user features that a model may have at a cut."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.tables.columns import opened
from osdl.core.tables.given_features import GivenFeatures, parsed_kinds
from osdl.data.readers import read_features
from osdl.data.readers.sources.given import is_path
from osdl.features.reading import ParsedTable
from osdl.features.table import ID


@dataclass(frozen=True)
class UndatedFeatures:
    """Features have no times, so only an item's or a user's first rating or event shows that it was there."""

    role: str
    frame: pd.DataFrame
    id_column: str
    kinds: dict[str, str]

    @classmethod
    def of(cls, given: GivenFeatures, role: str, earliest: pd.DataFrame, id_name: str | None) -> "UndatedFeatures":
        """`earliest` has the rows before the first cut, whose ids came in a column called `id_name`."""
        source, kinds = given.tables[role]
        source = read_features(source) if is_path(source) else source
        known = Ids(earliest[role].dropna().unique())
        table = ParsedTable.of(source, kinds, role, known, id_name)
        if (known.find(table.ids) < 0).all():
            raise OsdlError(
                f"The table of {role}s has none of the {role}s from before the first cut, such as {known.texts[0]!r}. "
                "Write the ids alike in both tables, leading zeros included."
            )
        id_column = next(column for column, kind in table.unused.items() if kind == ID)
        frame = as_pandas(source, f"{role}s").rename(columns=str)
        if id_column not in frame:
            frame = frame.reset_index(names=None if any(frame.index.names) else id_column)
        return cls(role, frame, id_column, parsed_kinds(kinds, role) | {id_column: ID})

    def of_those_in(self, rows: pd.DataFrame) -> pd.DataFrame:
        is_there = Ids(rows[self.role].dropna().unique()).locate(self.frame[self.id_column]) >= 0
        return self.frame[is_there].reset_index(drop=True)


def as_pandas(frame: Any, name: str) -> pd.DataFrame:
    if isinstance(frame := opened(frame, name, ["item"]), pd.DataFrame):
        return frame
    return (frame.collect() if hasattr(frame, "collect") else frame).to_pandas(integer_object_nulls=True)

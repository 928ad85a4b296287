"""The item and user features that a model may have at a temporal split."""

from dataclasses import dataclass

import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.tables.given_features import GivenFeatures, parsed_kinds
from osdl.features.reading import ParsedTable, feature_frame
from osdl.features.table import ID


def ids_in(rows: pd.DataFrame, role: str) -> Ids:
    return Ids(rows[role].dropna().unique())


@dataclass(frozen=True)
class UndatedFeatures:
    """A table of item or user features. It has no times, so a row counts as known from its first rating or event on."""

    role: str
    frame: pd.DataFrame
    id_column: str
    kinds: dict[str, str]

    @classmethod
    def of(cls, given: GivenFeatures, role: str, earliest: pd.DataFrame, id_name: str | None) -> "UndatedFeatures":
        """`earliest` has the rows before the first cut, whose ids came in a column called `id_name`."""
        source, kinds = given.tables[role]
        frame, known = feature_frame(source, role), ids_in(earliest, role)
        table = ParsedTable.of(frame, kinds, role, known, id_name)
        if (known.find(table.ids) < 0).all():
            raise OsdlError(
                f"The table of {role}s has none of the {role}s from before the first cut, such as {known.texts[0]!r}. "
                "Write the ids alike in both tables, leading zeros included."
            )
        id_column = next(column for column, kind in table.unused.items() if kind == ID)
        return cls(role, frame, id_column, parsed_kinds(kinds, role) | {id_column: ID})

    def of_those_in(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The features of the items, or the users, that have any of these rows."""
        is_there = ids_in(rows, self.role).locate(self.frame[self.id_column]) >= 0
        return self.frame[is_there].reset_index(drop=True)

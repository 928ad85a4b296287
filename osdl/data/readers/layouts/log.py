"""Logs: a row for each event, with a user, an item, and perhaps a time, a weight and a kind."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from osdl.core.errors import OsdlError
from osdl.core.tables.event_weights import MAX_WEIGHT
from osdl.core.tables.feedback import is_plain_log
from osdl.core.tables.spreadsheets import EMPTY_CELLS
from osdl.data.readers import report as counts
from osdl.data.readers.cells.numbers import RatingParser
from osdl.data.readers.layouts.id_cells import column_texts, with_nulls
from osdl.data.readers.layouts.long import LongLayout, fault_in
from osdl.data.readers.options import CONTEXT, ID_ROLES
from osdl.data.readers.report import Report
from osdl.data.readers.table import TEXT, Block, shown


class LogLayout(LongLayout):
    """A long table of events.

    Its batches have the weight, which is 1 if there is none, as their `rating`, and a column `event`. They also have
    any `session`, `event_id` and `context.NAME`, which are null where empty. With sessions, `user` may be null too.
    """

    @property
    def is_plain(self) -> bool:
        """Whether nothing in the table could be a rating."""
        others = [*self.unused_columns, *(self.columns[role] for role in ("weight", "event") if role in self.columns)]
        names, hidden = self.outline.names, self.outline.hidden | self.ignored
        # Only the first column may hold row numbers under no name.
        return is_plain_log(self.outline.label(x) if x or not names else names[0] for x in {*others} - hidden)

    def batches(self, report: Report) -> Iterator[pa.Table]:
        table, parser = self.outline.table, RatingParser(self.options)
        # R and databases write a guest as NA or NULL.
        no_id = [""] if table.typed else EMPTY_CELLS
        other_ids = {role: self._id_reader(self.columns[role]) for role in ID_ROLES if role in self.columns}
        for block, users, items in self._blocks_with_ids(report):
            ids = {"user": users if "user" in self.columns else pa.nulls(len(users), TEXT), "item": items}
            ids |= {role: reader.read(block) for role, reader in other_ids.items()}
            ids = {role: with_nulls(texts, no_id) for role, texts in ids.items()}
            keep = self._usable_rows(block, ids, report)
            if keep.any():
                kept, ids = block.filter(keep), {role: texts.filter(keep) for role, texts in ids.items()}
                pair = {"user": ids.pop("user"), "item": ids.pop("item"), "rating": self._weights(kept, parser)}
                rest = {"time_text": self._times(kept), "line": kept.lines, "event": self._kinds(kept)}
                yield pa.table({**pair, **rest, **ids, **self._context(kept)})

    def _usable_rows(self, block: Block, ids: dict[str, pa.Array], report: Report) -> np.ndarray:
        """Which rows have an item, and a user or a session. The others are counted as dropped."""
        absent = {role: np.asarray(texts.is_null()) for role, texts in ids.items()}
        nobody, no_item = absent["user"] & absent.get("session", True), absent["item"]
        empty = block.blank_rows(nobody & no_item)
        report.dropped[counts.EMPTY_ROWS] += int(empty.sum())
        report.dropped[counts.NO_SESSION if "session" in ids else counts.NO_USER] += int((nobody & ~empty).sum())
        report.dropped[counts.NO_ITEM] += int((no_item & ~nobody).sum())
        return ~(nobody | no_item)

    def _context(self, block: Block) -> dict[str, pa.Array]:
        columns = {role: column for role, column in self.columns.items() if role.startswith(CONTEXT)}
        return {role: with_nulls(column_texts(self.outline.table, block, x), [""]) for role, x in columns.items()}

    def _kinds(self, block: Block) -> pa.Array:
        if "event" not in self.columns:
            return pa.nulls(len(block.lines), TEXT)
        return column_texts(self.outline.table, block, self.columns["event"])

    def _weights(self, block: Block, parser: RatingParser) -> np.ndarray:
        if "weight" not in self.columns:
            return np.ones(len(block.lines))
        cells = block.columns[self.columns["weight"]]

        def fault(row: int, message: str = "") -> OsdlError:
            if "--decimal" not in message:
                message = (
                    f"the weight '{shown(cells[row])}' is not a number, or is above {MAX_WEIGHT:g}. Correct it, take "
                    "the row out, or name another column, or none, with --weight-column."
                )
            return fault_in(self.outline.table, block, row, message.replace("in the rating", "in the weight"))

        weights = parser.parse(cells, fault)
        if (unusable := ~(np.abs(weights) <= MAX_WEIGHT)).any():
            raise fault(int(unusable.argmax()))
        return weights

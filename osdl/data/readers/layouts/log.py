"""Logs: a row for each event, with a user, an item, and perhaps a time, a weight and a kind."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.ids import NO_IDS
from osdl.core.tables.column_names import key
from osdl.core.tables.event_weights import MAX_WEIGHT
from osdl.core.tables.feedback import CONTEXT, ID_ROLES, is_plain_log
from osdl.core.tables.spreadsheets import EMPTY_CELLS
from osdl.data.readers import report as counts
from osdl.data.readers.cells.numbers import RatingParser
from osdl.data.readers.layouts.id_cells import column_texts, with_nulls
from osdl.data.readers.layouts.long import LongLayout, fault_in
from osdl.data.readers.options import flag
from osdl.data.readers.report import Report
from osdl.data.readers.table import TEXT, Block, shown

_FEW = 5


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
        parser, no_id = RatingParser(self.options), self._no_ids
        seen: dict[str, set[str]] = {"user": set(), "item": set()}  # until there are more than a few
        rows = 0
        other_ids = {role: self._id_reader(self.columns[role]) for role in ID_ROLES if role in self.columns}
        for block, users, items in self._blocks_with_ids(report):
            ids = {"user": users if "user" in self.columns else pa.nulls(len(users), TEXT), "item": items}
            ids |= {role: reader.read(block) for role, reader in other_ids.items()}
            ids = {role: with_nulls(texts, no_id) for role, texts in ids.items()}
            keep = self._usable_rows(block, ids, report)
            if keep.any():
                kept, ids = block.filter(keep), {role: texts.filter(keep) for role, texts in ids.items()}
                rows += len(kept.lines)
                for role, distinct in seen.items():
                    distinct.update(pc.unique(ids[role])[: _FEW + 1].to_pylist() if len(distinct) <= _FEW else ())
                pair = {"user": ids.pop("user"), "item": ids.pop("item"), "rating": self._weights(kept, parser, report)}
                rest = {"time_text": self._times(kept), "line": kept.lines, "event": self._kinds(kept)}
                yield pa.table({**pair, **rest, **ids, **self._context(kept)})
        for role, distinct in seen.items():
            if len(distinct) <= min(_FEW, rows / 5):
                self._doubt_column(role, sorted(map(str, distinct)), report)

    @property
    def _no_ids(self) -> list[str]:
        """The texts that stand for no id. R and databases write a guest as NA or NULL."""
        table = self.outline.table
        if table.form == "shards":  # whose ids were settled when they were made
            return [""]
        return [*([""] if table.typed else EMPTY_CELLS), *NO_IDS, *self.options.missing_ids]

    def _advice_on_placeholder(self, text: str) -> str | None:
        if text in NO_IDS:
            return "It was read as an empty cell."
        mend = f"It was read as a real one. To read it as an empty cell, pass {flag('missing-id', text)}."
        return None if text in self._no_ids else mend

    def _doubt_column(self, role: str, ids: list[str], report: Report) -> None:
        """Note a nearly constant column that was chosen by a name such as app_id, which a tracker uses otherwise."""
        if role not in self.columns or role in self.options.named_columns or not self.unused_columns:
            return
        if not key(label := self.outline.label(self.columns[role])).startswith(role):
            report.note(
                f"{self.outline.table.name}: the {role}s were read from '{label}', which holds only "
                f"{shown(', '.join(ids))}. If another column holds them, name it with --{role}-column.",
                topic=f"few {role}s",
            )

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

    def _weights(self, block: Block, parser: RatingParser, report: Report) -> np.ndarray:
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
        if (empty := np.isnan(weights)).any():
            weights[empty] = 1
            first = fault_in(self.outline.table, block, int(empty.argmax()), "the weight is empty")
            report.note(f"{first}. Every empty weight was read as 1.", topic="empty weights")
        if (unusable := ~(np.abs(weights) <= MAX_WEIGHT)).any():
            raise fault(int(unusable.argmax()))
        return weights

"""Finding cells of a long table that are not one real id: placeholders such as "(not set)", and lists of ids."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.ids import NO_IDS
from osdl.data.readers.layouts.outline import Outline
from osdl.data.readers.table import shown

# These could be real ids too, so they only get a note.
_PLACEHOLDER = (
    r"(?i)^([-?.]+|-1|0[-0]{5,}|[(<\[]?(n/a|null|nil|none|unknown|undefined|unset|not[ _-]?(set|available|provided)"
    r"|anon(ymous)?([ _-]?user)?|guest|missing|deleted)[)>\]]?)$"
)
_STRUCTURED = re.compile(r"""[\[{].*[,'"].*[\]}]""", re.DOTALL)
_ONE_ROW_EACH = "Save the table with a row for each event, as pandas's explode makes it."


def placeholders_in(ids: pa.Array) -> list[str]:
    """The ids that recur and seem to stand for "no id"."""
    texts, counts = pc.value_counts(ids.filter(pc.not_equal(ids, ""))).flatten()
    if len(texts) < 2:
        return []
    worded = pc.or_(pc.match_substring_regex(texts, _PLACEHOLDER), pc.is_in(texts, pa.array(NO_IDS, texts.type)))
    found = texts.filter(pc.and_(worded, pc.greater(counts, 1))).to_pylist()
    # Where ids count from 0, that one is as real as the next, and seldom the busiest by far.
    busiest, second = pc.top_k_unstable(counts, 2).to_pylist()
    lead = 3 if pc.index(texts, "1").as_py() >= 0 else 1
    if texts[busiest].as_py() == "0" and counts[busiest].as_py() > max(4, lead * counts[second].as_py()):
        found.append("0")
    return found


def _are_lists(cells: set[str], separator: str) -> bool:
    """Whether cells hold varying numbers of ids, rather than titles, or keys that always have the same parts."""
    splits = [[part.strip() for part in cell.split(separator) if part.strip()] for cell in cells]
    lists = [parts for parts in splits if len(parts) > 1]
    if len(lists) < max(2, len(cells) / 20) or len(set(map(len, splits))) < 2:
        return False
    parts = [part for each in lists for part in each]
    like_ids = sum(part in cells or bool(re.fullmatch(r"\S*\d\S*", part)) for part in parts) > 0.9 * len(parts)
    recur = separator in ",;|" and len(lists) > len(cells) / 2 and len(set(parts)) < len(parts) / 2
    return like_ids or recur


def with_item_lists_checked(outline: Outline, column: int) -> Outline:
    """Refuse items that are JSON lists or objects, and note those that seem to be several ids in one cell."""
    cells, label = set(filter(None, outline.cells(column))), outline.label(column)
    if len(structured := sorted(filter(_STRUCTURED.fullmatch, cells))) > len(cells) / 2:
        raise outline.fault(
            f"'{label}' holds lists or nested objects, such as {shown(structured[0])}, where one item id is needed. "
            f"Name another column with --item-column. Otherwise: {_ONE_ROW_EACH}"
        )
    for separator in ",;|\t/+ ":
        if _are_lists(cells, separator):
            example = shown(min(cell for cell in cells if separator in cell))
            return outline.noting(
                f"cells of '{label}', such as '{example}', seem to hold several items, and each cell was read as one. "
                f"If they do, split them. {_ONE_ROW_EACH}"
            )
    return outline


def check_no_user_lists(outline: Outline) -> None:
    """Refuse a log whose lines are each a user and then all their items, which shows in their many lengths."""
    lengths = {len(row.filled) for row in outline.rows}
    is_ragged = len(lengths) > (2 if outline.table.gaps_shift_cells else 3)
    if not is_ragged or outline.table.typed or (outline.header and max(lengths) <= outline.width):
        return
    if all(all(row.cells[: len(row.filled)]) for row in outline.rows):
        raise outline.fault(
            f"the lines have from {min(lengths)} to {max(lengths)} cells, so each seems to be a user and then a list "
            f"of items. {_ONE_ROW_EACH} If each line is one event already, pass --layout long."
        )

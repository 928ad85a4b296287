"""Noting ids that differ but look the same, such as "Ann Lee" with a plain space and with a no-break one."""

import unicodedata
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from osdl.data.readers.table import TEXT

_ROLES = ("user", "item")
_UNUSUAL = r"[^ -~]|^ | $|  "


def _appearance(text: str) -> str:
    visible = "".join(char for char in unicodedata.normalize("NFKC", text) if unicodedata.category(char) != "Cf")
    return " ".join(visible.split())


class LookAlikes:
    """Finds look-alike ids. It stores only ids with unusual characters, so most data needs no second pass."""

    def __init__(self) -> None:
        self._odd: dict[str, dict[str, set[str]]] = {role: {} for role in _ROLES}  # by their appearance

    def add(self, batch: pa.Table) -> None:
        for role in _ROLES:
            for ids in batch[role].chunks:
                characters = ids.buffers()[2].to_pybytes() if ids.buffers()[2] else b""
                if characters.isascii() and b" " not in characters and b"\t" not in characters:
                    continue
                distinct = pc.unique(ids)
                for text in distinct.filter(pc.match_substring_regex(distinct, _UNUSUAL)).to_pylist():
                    if (plain := _appearance(text)) != text:
                        self._odd[role].setdefault(plain, set()).add(text)

    def notes(self, batches_again: Iterable[pa.Table]) -> Iterator[str]:
        plain = {role: pa.array(list(odd), TEXT) for role, odd in self._odd.items() if odd}
        for batch in batches_again if plain else ():
            for role, wanted in plain.items():
                for text in pc.unique(batch[role].filter(pc.is_in(batch[role], wanted))).to_pylist():
                    self._odd[role][text].add(text)
        for role, odd in self._odd.items():
            if groups := [sorted(texts) for texts in odd.values() if len(texts) > 1]:
                more = f" So do {len(groups) - 1:,} more." * (len(groups) > 1)
                yield (
                    f"The {role} ids {groups[0][0][:60]!a} and {groups[0][1][:60]!a} look alike, and differ only in "
                    f"spaces (such as a no-break space), invisible characters or the form of a letter.{more} "
                    f"They count as different {role}s. If they are one, write them in one way."
                )

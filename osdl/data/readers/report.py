"""What the reader understood and what it dropped."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from osdl.core.scale import ReadWarning as ReadWarning

REPEATS = "repeated pairs (the latest rating of each is kept)"
EMPTY_RATINGS = "empty ratings"
MARKED_MISSING = "ratings marked as missing"
EMPTY_ROWS = "empty rows"
REPEATED_HEADERS = "repeated header rows"
TITLE_ROWS = "title rows above the table"


@dataclass
class Source:
    """One table that was read."""

    name: str
    form: str
    layout: str
    columns: dict[str, str]
    unit: str = "line"


@dataclass
class Report:
    sources: list[Source] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def place(self, source: int, line: int) -> str:
        return f"{self.sources[source].name}, {self.sources[source].unit} {line}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "sources": [
                {"name": each.name, "form": each.form, "layout": each.layout, "columns": each.columns}
                for each in self.sources
            ],
            "dropped": {what: int(count) for what, count in self.dropped.items() if count},
            "notes": list(self.notes),
        }

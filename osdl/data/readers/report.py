"""What the reader understood and what it dropped."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from osdl.core.tables.scale import ReadWarning as ReadWarning

REPEATS = "repeated pairs (the latest rating of each is kept)"
EMPTY_RATINGS = "empty ratings"
MARKED_MISSING = "ratings marked as missing"
EMPTY_ROWS = "empty rows"
REPEATED_HEADERS = "repeated header rows"
TITLE_ROWS = "title rows above the table"
SKIPPED_ROWS = "rows skipped at the top"
COMMENTS = "comment lines"
EXTRA_HEADERS = "further header rows"
ROWS_LEFT_OUT = "rows left out"
UNRATED_ROWS = "rows with no rating"
NO_USER = "rows with no user"
NO_SESSION = "rows with no user and no session"
REPEATED_EVENTS = "repeated event ids (the first of each is kept)"
NO_ITEM = "rows with no item"
ERASED = "rows of users whom the event store has erased"
UNUSED_COLUMN = "unused column"
TOO_EARLY = "rows from before --since, or with no time"
FILES_LEFT_OUT = "files that hold no ratings"


@dataclass
class Source:
    """One table that was read."""

    name: str
    form: str
    layout: str
    columns: dict[str, str]
    unit: str = "line"
    unused_columns: list[str] = field(default_factory=list)
    date_order: str | None = None  # if its dates, such as 01/02/24, needed one
    event_weights: dict[str, float] | None = None  # those that are in its weights already, as they are in shards


@dataclass
class Report:
    sources: list[Source] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    store_position: int | None = None  # up to which the first event store among the sources was read
    _topics: dict[str, str] = field(default_factory=dict)

    def note(self, text: str, topic: str | None = None) -> None:
        """Add a note, unless there is one on its topic already."""
        if (topic or text) not in self._topics:
            self._topics[topic or text] = text
            self.notes.append(text)

    def merge(self, later: "Report") -> None:
        """Adds the report of the next sources."""
        self.sources += later.sources
        for what, count in later.dropped.items():  # a column that several tables leave unused is still one
            self.dropped[what] = count if what.startswith(UNUSED_COLUMN) else self.dropped[what] + count
        self.store_position = later.store_position if self.store_position is None else self.store_position
        for topic, text in later._topics.items():
            self.note(text, topic)

    def place_in(self, batch: Any, row: Any) -> str:
        """Where a row of a batch came from, such as "ratings.csv, line 7"."""
        source = self.sources[batch["source"][row].as_py()]
        return f"{source.name}, {source.unit} {batch['line'][row].as_py()}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "sources": [
                {name: value for name, value in vars(each).items() if name != "unit" and value is not None}
                for each in self.sources
            ],
            "dropped": {what: int(count) for what, count in self.dropped.items() if count},
            "notes": list(self.notes),
            **({} if self.store_position is None else {"store_position": self.store_position}),
        }

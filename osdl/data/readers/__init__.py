"""One reader for ratings and logs, in whatever form they were saved."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from osdl.data.readers.formats.decoding import decode_text
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.core.tables.scale import ReadWarning
    from osdl.data.readers.frames import read_events, read_feedback, read_pairs, read_ratings
    from osdl.data.readers.lists import read_features, read_ids, read_items, read_titles

__all__ = [
    "ReadOptions",
    "ReadWarning",
    "decode_text",
    "read_events",
    "read_features",
    "read_feedback",
    "read_ids",
    "read_items",
    "read_pairs",
    "read_ratings",
    "read_titles",
]

# Imported on first use, as `osdl --help` needs the options but not pandas.
_HOMES = {
    "ReadWarning": "osdl.core.tables.scale",
    "read_events": "osdl.data.readers.frames",
    "read_features": "osdl.data.readers.lists",
    "read_feedback": "osdl.data.readers.frames",
    "read_ids": "osdl.data.readers.lists",
    "read_items": "osdl.data.readers.lists",
    "read_pairs": "osdl.data.readers.frames",
    "read_ratings": "osdl.data.readers.frames",
    "read_titles": "osdl.data.readers.lists",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)

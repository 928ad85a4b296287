"""One reader for ratings and logs, in whatever form they were saved.

A read has four steps, each with a folder. `sources` finds the files, `formats` opens each as a grid of cells,
`layouts` works out which rows and columns mean what, and `cells` parses and checks the values. `stream` joins them.
"""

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


def __getattr__(name: str) -> Any:
    """On first use, as `osdl --help` needs the options but not pandas."""
    for module in ("frames", "lists") if name in __all__ else ():
        if hasattr(home := import_module(f"{__name__}.{module}"), name):
            return getattr(home, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Titles for the items on a model's lists."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from osdl.core.checks import warn
from osdl.core.errors import OsdlError
from osdl.core.ids import Ids, examples, id_text
from osdl.data.readers import ReadOptions, read_titles
from osdl.evaluation.files import options_for
from osdl.model.estimator import OSDL


class ItemTitles:
    """A title for each item id. `source` names their file or argument in messages."""

    def __init__(self, by_item: Mapping[str, str], source: str) -> None:
        self._ids, self._texts, self._source = Ids(by_item), [*by_item.values(), ""], source

    @classmethod
    def from_file(cls, path: Any, options: ReadOptions, model: OSDL) -> "ItemTitles":
        # The other reading options describe the ratings.
        own = ReadOptions(title_column=options.title_column, encoding=options.encoding)
        return cls(read_titles(path, options=options_for(model, path, own, ["item"])), str(path))

    @classmethod
    def of(cls, titles: Any, model: OSDL) -> "ItemTitles":
        if isinstance(titles, cls):
            return titles
        if isinstance(titles, str | os.PathLike):
            return cls.from_file(titles, ReadOptions(), model)
        if not isinstance(titles, Mapping | pd.Series):
            raise OsdlError(f"titles must map item ids to titles, or name a file, not be a {type(titles).__name__}.")
        return cls({id_text(item): str(title) for item, title in titles.items() if pd.notna(title)}, "titles")

    def of_items(self, items: Any) -> list[str]:
        """An item that has no title gets an empty one."""
        return [self._texts[index] for index in self._ids.locate(items)]

    def check_listed(self, listed: Iterable[str]) -> None:
        items = sorted(listed)
        if untitled := [item for item, index in zip(items, self._ids.find(items), strict=True) if index < 0]:
            warn(
                f"{len(untitled):,} of the {len(items):,} items listed ({examples(untitled)}) have no title in "
                f"{self._source}, whose ids are {examples(self._ids.texts[:6].tolist())}. "
                "Check that both write the ids alike."
            )

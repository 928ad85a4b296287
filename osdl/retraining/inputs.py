"""All that a retraining learns from, read and joined."""

from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from osdl.core.tables.columns import is_frame
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.ingest import with_features_of_shards
from osdl.data.readers import ReadOptions
from osdl.data.readers.lists import with_features_read
from osdl.data.readers.sources.given import several
from osdl.model.estimator import OSDL
from osdl.model.refitting import Described, fitted_like
from osdl.model.state import State
from osdl.retraining.features import features_of, with_stored_changes
from osdl.retraining.rows import events_in, joined_rows, read_export, stored_rows, without_erased
from osdl.retraining.stored import Stored


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The models, rows and features of a retraining. The frames have the form that the module `rows` describes.

    Attributes:
        old: the model in production, if there is one, with the store's erasures and changes of features.
        like: the model whose columns, settings and rules the new one gets.
        rows: the export's and the store's. `only_stored` has those that the export lacks, if there are both.
        followed: the store's events that a server has given to `old`.
    """

    old: State | None
    like: State
    rows: pd.DataFrame
    only_stored: pd.DataFrame | None
    followed: pd.DataFrame | None
    features: Described

    @classmethod
    def read(
        cls,
        old: OSDL | None,
        like: OSDL | None,
        data: Any,
        stored: Stored | None,
        given: GivenFeatures,
        options: ReadOptions,
    ) -> Self:
        models = [each.state_ for each in (old, like) if each]
        if stored:
            models = [with_stored_changes(each, stored, stored.position_of(each)) for each in models]
        first, last = models[0], models[-1]
        store_id, position = (stored.store_id, stored.position) if stored else ("", 0)
        schema = replace(last.schema, store_id=store_id, store_position=position)
        pattern = replace(last, schema=schema, rules=last.rules or first.rules)

        export, events, followed = None, None, None
        given = with_features_read(given, options)
        if data is not None:
            export = read_export(pattern, data, options)
            given = given if is_frame(data) else with_features_of_shards(given, several(data))
        if stored:
            export = None if export is None else without_erased(export, stored)
            events = stored_rows(pattern, stored)
            followed = events[events["position"] > stored.position_of(first)]
        rows = joined_rows(pattern, export, events)
        return cls(
            old=first if old else None,
            like=pattern,
            rows=rows,
            only_stored=rows[rows.index >= len(export)] if stored and export is not None else None,
            followed=followed,
            features=features_of(models, given, stored),
        )

    def fitted(self, rows: pd.DataFrame) -> State:
        return fitted_like(self.like, events_in(self.like, rows), self.features)

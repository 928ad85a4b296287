"""The item and user features that shards hold, as a model understands them."""

from pathlib import Path

import pandas as pd

from osdl.core.ids import Ids
from osdl.core.tables.given_features import NONE_GIVEN
from osdl.data.shards import read_manifest, read_shards
from osdl.data.shards.features import with_stored_features
from osdl.features.reading import fitted_features
from osdl.features.table import summary_of


def features_summary(location: str | Path) -> pd.DataFrame:
    """How each column will be read. It raises, and warns, as a fit on these shards would."""
    given, feedback, sides = with_stored_features(NONE_GIVEN, location), read_manifest(location).feedback, {}
    for role in given.tables:
        shards = read_shards(location, [role], encoded=True)
        ids = Ids.sorted({each for shard in shards for each in shard[role].combine_chunks().dictionary.to_pylist()})
        sides[role] = fitted_features(given, role, ids, feedback)[1]
    return summary_of(sides)

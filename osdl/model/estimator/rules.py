"""From the arguments `where`, `at_most` and `novelty` to the ranker's rules, which name items by index."""

from typing import Any

import numpy as np

from osdl.core.checks import number, warn
from osdl.core.errors import FallbackWarning, OsdlError
from osdl.features.conditions import caps_of, matching_items
from osdl.features.table import FeatureTable
from osdl.ranking.rules import Rules


def rules_of(table: FeatureTable | None, where: Any, at_most: Any, novelty: Any) -> Rules:
    novelty = 0.0 if novelty is None else number("novelty", novelty)
    if not 0 <= novelty <= 1:
        raise OsdlError(f"novelty must be from 0 to 1, not {novelty:g}.")
    passes, caps = matching_items(table, where), caps_of(table, at_most)
    if passes is None or passes.all():
        return Rules(None, caps, novelty)
    if not passes.any():
        warn("No item meets all the conditions of where, so the lists are empty.", FallbackWarning)
    return Rules(np.flatnonzero(passes).astype(np.int32), caps, novelty)

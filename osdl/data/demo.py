"""Synthetic ratings in the shape of Jester, with planted group structure."""

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.core.errors import OsdlError

_GROUPS = 6
_FACTORS_PER_GROUP = 3
_CELLS_AT_ONCE = 2_000_000


def demo_ratings(users: int = 5000, items: int = 100, seed: int = 0) -> pd.DataFrame:
    """Ratings from -10 to 10, with ids that count from 1.

    A rating is an item effect, a user effect, a taste and noise. Tastes are of low rank, and each user
    draws on only a few groups of factors. Some users are much noisier than others.
    """
    if users < 1 or items < 1 or seed < 0:
        raise OsdlError("The demo needs at least one user and one item, and a seed of 0 or more.")
    rng = np.random.default_rng(seed)
    item_effects = rng.normal(0.7, 1.5, items)
    loadings = rng.normal(size=(_GROUPS * _FACTORS_PER_GROUP, items))
    loadings *= np.repeat(np.geomspace(2.0, 0.7, _GROUPS), _FACTORS_PER_GROUP)[:, None]
    exposure = rng.normal(0, 1.2, items)
    exposure[rng.permutation(items)[: items // 10]] += 8  # as in Jester, nearly everyone rates a tenth

    step = max(1, _CELLS_AT_ONCE // items)
    user_codes, item_codes, ratings = [], [], []
    for first in range(0, users, step):
        count = min(step, users - first)
        active = np.repeat(rng.random((count, _GROUPS)) < 0.45, _FACTORS_PER_GROUP, axis=1)
        tastes = (0.8 * rng.normal(size=active.shape) * active) @ loadings
        user_effects, noise_levels = rng.normal(0, 2.5, count), rng.lognormal(1.1, 0.4, count)
        rows, columns = np.nonzero(_rated(rng, count, exposure))
        values = item_effects[columns] + user_effects[rows] + tastes[rows, columns]
        values += noise_levels[rows] * rng.normal(size=len(rows))
        user_codes.append((rows + first).astype(np.int32))
        item_codes.append(columns.astype(np.int32))
        ratings.append(values.clip(-10, 10).round(2) + 0.0)
    table = {
        "user": _counted_ids(users).take(pa.chunked_array(user_codes)),
        "item": _counted_ids(items).take(pa.chunked_array(item_codes)),
        "rating": pa.chunked_array(ratings),
    }
    return pa.table(table).to_pandas()


def _rated(rng: np.random.Generator, users: int, exposure: np.ndarray) -> np.ndarray:
    """Who rates what: a third of the users rate 15-35% of the items, a fifth rate all, the rest between."""
    items = len(exposure)
    shares = np.interp(rng.random(users), [0, 0.34, 0.62, 0.74, 0.81], [0.15, 0.35, 0.7, 0.75, 1])
    counts = np.maximum(1, np.rint(shares * items).astype(int))
    waits = rng.standard_exponential((users, items)) * np.exp(-exposure)
    return waits <= np.sort(waits, axis=1)[np.arange(users), counts - 1][:, None]


def _counted_ids(count: int) -> pa.Array:
    return pa.array(np.arange(1, count + 1)).cast(pa.large_string())

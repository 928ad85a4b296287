"""The seeded random split."""

import numpy as np
import pyarrow as pa

from osdl.data.hashing import hash_column, mix
from osdl.data.splitting.options import DEFAULT_FRACTIONS, Fractions

_STEPS_IN_A_TENTH = 10**8


def assign_splits(
    user_hashes: np.ndarray, item_hashes: np.ndarray, seed: int, fractions: Fractions = DEFAULT_FRACTIONS
) -> np.ndarray:
    """Each pair's index in SPLITS. It depends only on the pair and the seed, so new ratings move no old ones."""
    salt = mix(np.array([seed % 2**64], dtype=np.uint64))
    hashes = mix(mix(user_hashes ^ salt) ^ item_hashes)
    # The hash's last decimal digit comes first, as stored 80/10/10 splits rest on that digit alone.
    rest, tenth = np.divmod(hashes, np.uint64(10))
    position = tenth * np.uint64(_STEPS_IN_A_TENTH) + rest % np.uint64(_STEPS_IN_A_TENTH)
    first, second = np.rint(np.cumsum(fractions[:2]) * 10 * _STEPS_IN_A_TENTH).astype(np.uint64)
    return (position >= first).astype(np.int8) + (position >= second)


def at_random(table: pa.Table, seed: int, fractions: Fractions) -> np.ndarray:
    return assign_splits(hash_column(table["user"]), hash_column(table["item"]), seed, fractions)

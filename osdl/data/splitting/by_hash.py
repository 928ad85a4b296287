"""The seeded 80/10/10 split."""

import numpy as np

from osdl.data.hashing import mix

SPLITS = ("train", "validation", "test")


def assign_splits(user_hashes: np.ndarray, item_hashes: np.ndarray, seed: int) -> np.ndarray:
    """Each pair's place in SPLITS. Nothing else has a say, so adding ratings moves none of the others."""
    salt = mix(np.array([seed % 2**64], dtype=np.uint64))
    tenth = mix(mix(user_hashes ^ salt) ^ item_hashes) % np.uint64(10)
    return np.array([0] * 8 + [1, 2], dtype=np.int8)[tenth]

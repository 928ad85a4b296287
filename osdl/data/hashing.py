"""A 64-bit hash of ids that is the same on every machine and in every release, as the split rests on it."""

import numpy as np
import pyarrow as pa

_LOW_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype=np.uint64)


def mix(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 step: every input bit affects every output bit."""
    mixed = values + np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(30)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def hash_texts(texts: pa.Array) -> np.ndarray:
    """Each text's hash: its length in UTF-8, mixed with its bytes eight at a time."""
    if len(texts) == 0:
        return np.empty(0, np.uint64)
    texts = texts.cast(pa.large_string())
    _, offset_buffer, data = texts.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(texts) + 1, 8 * texts.offset)
    padded = np.concatenate([np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]], np.zeros(8, np.uint8)])
    word_at = np.ndarray((len(padded) - 7,), "<u8", padded, strides=(1,))
    starts, left = offsets[:-1] - offsets[0], np.diff(offsets)
    hashes = mix(mix(left.astype(np.uint64)) ^ (word_at[starts] & _LOW_BYTES[np.minimum(left, 8)]))
    rows = np.arange(len(texts))
    while (longer := left > 8).any():
        rows, starts, left = rows[longer], starts[longer] + 8, left[longer] - 8
        hashes[rows] = mix(hashes[rows] ^ (word_at[starts] & _LOW_BYTES[np.minimum(left, 8)]))
    return hashes


def hash_column(column: pa.ChunkedArray) -> np.ndarray:
    """Each row's hash, in a column whose texts repeat."""
    encoded = column.combine_chunks().dictionary_encode()
    return hash_texts(encoded.dictionary)[encoded.indices.to_numpy()]

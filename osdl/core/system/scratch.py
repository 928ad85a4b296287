"""Joining arrays in bounded memory. A large result lies in a temporary file, whose pages the system can drop."""

import mmap
import tempfile
from collections.abc import Iterable
from typing import IO

import numpy as np

MOST_BYTES_IN_MEMORY = 32 * 2**20


class GrowingArray:
    """Parts of one type are appended along the first axis."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._file: IO[bytes] | None = None
        self._bytes = 0

    def append(self, part: np.ndarray) -> None:
        self._parts.append(part)
        self._bytes += part.nbytes
        if self._bytes > MOST_BYTES_IN_MEMORY:
            self._file = self._file or tempfile.TemporaryFile(prefix="osdl-")  # noqa: SIM115
            for each in self._parts:
                self._file.write(np.ascontiguousarray(each, self._parts[0].dtype).data)
            self._parts = [self._parts[0][:0].copy()]

    def whole(self) -> np.ndarray:
        """It can be called once, after at least one part."""
        if not self._file:
            return np.concatenate(self._parts)
        with self._file:
            self._file.flush()
            memory = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY)
        return np.frombuffer(memory, self._parts[0].dtype).reshape(-1, *self._parts[0].shape[1:])


def concatenated(parts: Iterable[np.ndarray]) -> np.ndarray:
    array = GrowingArray()
    for part in parts:
        array.append(part)
    return array.whole()

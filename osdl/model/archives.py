"""Writing and reading a `.npz` archive whose arrays are aligned in the file, so that they can be mapped from disk."""

import mmap
import struct
import zipfile
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from osdl.core.arrays import Arrays

# The sizes of an entry's header without its name, and of the zip64 field in it. Then the id of Android's padding field.
_HEADER_BYTES, _ZIP64_BYTES, _PADDING_FIELD = 30, 20, 0xD935


def write_archive(stream: BinaryIO, arrays: Arrays) -> None:
    """As `np.savez`. NumPy aligns an array within its entry, so it is enough to align the entries."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            assert archive.fp
            padding = -(archive.fp.tell() + _HEADER_BYTES + len(entry.filename.encode()) + _ZIP64_BYTES + 4)
            entry.extra = struct.pack("<HH", _PADDING_FIELD, size := padding % npy.ARRAY_ALIGN) + bytes(size)
            with archive.open(entry, "w", force_zip64=True) as member:
                npy.write_array(member, np.asanyarray(array), allow_pickle=False)


def mapped_arrays(stream: BinaryIO, archive: np.lib.npyio.NpzFile) -> Arrays:
    """An archive's arrays, which processes then share until they write to them. Any that cannot be mapped is read."""
    memory, arrays = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY), {}
    assert archive.zip
    for entry in archive.zip.infolist():
        name, array = entry.filename.removesuffix(".npy"), None
        lengths = struct.unpack_from("<HH", memory, entry.header_offset + _HEADER_BYTES - 4)
        stream.seek(entry.header_offset + _HEADER_BYTES + sum(lengths))
        if entry.compress_type == zipfile.ZIP_STORED and npy.read_magic(stream) == (1, 0):
            shape, is_by_column, dtype = npy.read_array_header_1_0(stream)
            if not (dtype.hasobject or stream.tell() % npy.ARRAY_ALIGN):
                array = np.ndarray(shape, dtype, memory, stream.tell(), order="F" if is_by_column else "C")
        arrays[name] = archive[name] if array is None else array
    return arrays

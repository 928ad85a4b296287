"""The vector operations that kernels are written in, and the padded buffers that they work on."""

import operator
from typing import Any

import numpy as np
from numba import types

from osdl.kernels.compiler import inner
from osdl.kernels.emitter import LANES, POINTER, VECTOR, Pointer, Vector, emitted

# Every row is padded to this many floats, one cache line, whatever the CPU's own width.
PADDING = 16
# Inside a kernel: a raw float32 pointer, which is indexed with no checks.
Floats = Any


def padded_size(count: int) -> int:
    """`count`, rounded up to a multiple of PADDING. Kernels call it as `padded`."""
    return (count + PADDING - 1) // PADDING * PADDING


padded = inner(padded_size)


def aligned_zeros(*shape: int) -> np.ndarray:
    size = int(np.prod(shape))
    raw = np.zeros(size + PADDING, np.float32)
    start = -raw.ctypes.data // 4 % PADDING
    return raw[start : start + size].reshape(shape)


def pad_rows(matrix: np.ndarray) -> np.ndarray:
    """An aligned float32 copy, with zeros after each row."""
    result = aligned_zeros(len(matrix), padded_size(matrix.shape[1]))
    result[:, : matrix.shape[1]] = matrix
    return result


@emitted(POINTER)
def at(base: Pointer, offset: Any) -> Pointer:
    """A pointer to the float at `offset` in an array, or after another pointer."""
    return base + offset


@emitted(VECTOR)
def load(base: Pointer, offset: Any) -> Vector:
    return (base + offset).load()


@emitted()
def store(base: Pointer, offset: Any, vector: Vector) -> None:
    (base + offset).store(vector)


@emitted(VECTOR)
def splat(number: Vector) -> Vector:
    """A vector with the number in every lane."""
    return number


@emitted(VECTOR)
def sqrt(vector: Vector) -> Vector:
    return vector.call("sqrt")


@emitted(VECTOR)
def maximum(left: Vector, right: Vector) -> Vector:
    return left.maximum(right)


@emitted(VECTOR)
def if_above(value: Vector, limit: Vector, then: Vector, otherwise: Vector) -> Vector:
    return value.if_above(limit, then, otherwise)


@emitted(types.float32)
def total(vector: Vector) -> Any:
    return vector.reduce(operator.add)


@emitted(types.float32)
def largest(vector: Vector) -> Any:
    return vector.reduce(Vector.maximum)


@emitted()
def _transpose_block(source: Pointer, source_stride: Any, target: Pointer, target_stride: Any) -> None:
    rows = [row.load() for row in source.rows(LANES, source_stride)]
    half = LANES // 2
    weave = [lane + side for lane in range(LANES) for side in (0, LANES)]
    # Weaving the top half of the rows with the bottom half, log2(LANES) times, transposes them.
    for _ in range(LANES.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [top.shuffle(bottom, part) for top, bottom in pairs for part in (weave[:LANES], weave[LANES:])]
    for row, vector in zip(target.rows(LANES, target_stride), rows, strict=True):
        row.store(vector)


@inner
def transpose(source: Floats, rows: int, columns: int, target: Floats, target_stride: int) -> None:
    """Write the transpose of a rows × columns matrix to `target`. Both sizes must be padded ones."""
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            block = at(source, row * columns + column)
            _transpose_block(block, columns, at(target, column * target_stride + row), target_stride)


@inner
def clear(target: Floats, count: int) -> None:
    for offset in range(0, count, LANES):
        store(target, offset, splat(0.0))


@inner
def dot(left: Floats, right: Floats, width: int) -> float:
    result = splat(0.0)
    for offset in range(0, width, LANES):
        result = result + load(left, offset) * load(right, offset)
    return total(result)


@inner
def gather(matrix: Floats, width: int, chosen: Any, first: int, count: int, target: Floats) -> None:
    """Copy the rows `chosen[first : first + count]`, and pad them with rows of zeros."""
    for row in range(count):
        source = at(matrix, chosen[first + row] * width)
        for offset in range(0, width, LANES):
            store(target, row * width + offset, load(source, offset))
    clear(at(target, count * width), (padded(count) - count) * width)

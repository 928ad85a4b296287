"""Small dense linear algebra, kept in registers: products, and a blocked Cholesky solve."""

from typing import Any

import numpy as np
from numba.core import cgutils

from osdl.kernels.compiler import inner
from osdl.kernels.emitter import LANES, Pointer, Vector, emitted
from osdl.kernels.simd import Floats, at, clear, dot, load, padded, splat, store

# Rows handled together. Eight running sums keep two multiply-add units busy.
PANEL = 8
# The floats of scratch space that `solve` needs, besides two padded rows.
SOLVE_SCRATCH = PANEL * PANEL + 2 * PANEL


def _tile_product(vectors: int, sign: int, keep: bool) -> Any:
    """target[r, :] (+)= sign · Σ_k left[k, r] · right[k, :], for a panel of rows and `vectors` of columns."""

    def tile(left: Pointer, left_stride: Any, right: Pointer, stride: Any, depth: Any, target: Pointer) -> None:
        builder = left.builder
        pointers = [[row + part * LANES for part in range(vectors)] for row in target.rows(PANEL, stride)]
        zero = target.load().constant(0)
        sums = [
            [cgutils.alloca_once_value(builder, (pointer.load() if keep else zero).value) for pointer in row]
            for row in pointers
        ]
        with cgutils.for_range(builder, depth) as loop:
            line = right + builder.mul(loop.index, stride)
            columns = [(line + part * LANES).load() * sign for part in range(vectors)]
            for row in range(PANEL):
                factor = (left + builder.mul(loop.index, left_stride) + row).splat()
                for slot, column in zip(sums[row], columns, strict=True):
                    builder.store((Vector(builder, builder.load(slot)) + factor * column).value, slot)
        for row in range(PANEL):
            for pointer, slot in zip(pointers[row], sums[row], strict=True):
                pointer.store(Vector(builder, builder.load(slot)))

    return emitted()(tile)


def _panel_product(sign: int, keep: bool) -> Any:
    """The tile product over the columns from `first` to `last`."""
    narrow, double, triple = (_tile_product(vectors, sign, keep) for vectors in (1, 2, 3))

    def panel(
        left: Floats,
        left_stride: int,
        right: Floats,
        stride: int,
        depth: int,
        target: Floats,
        first: int,
        last: int,
    ) -> None:
        while first < last:
            # Wide tiles need fewer loads for each multiply-add, but only AVX-512 has the registers.
            vectors = (last - first) // LANES if LANES == 16 else 1
            if vectors == 1:
                narrow(left, left_stride, at(right, first), stride, depth, at(target, first))
                first += LANES
            elif vectors == 2 or vectors == 4:
                double(left, left_stride, at(right, first), stride, depth, at(target, first))
                first += 2 * LANES
            else:
                triple(left, left_stride, at(right, first), stride, depth, at(target, first))
                first += 3 * LANES

    panel.__qualname__ = f"panel_{sign + 1}_{keep}"
    return inner(panel)


set_panel = _panel_product(1, keep=False)
_add_panel, _subtract_panel = _panel_product(1, keep=True), _panel_product(-1, keep=True)


@inner
def gram(matrix: Floats, depth: int, size: int, stride: int, target: Floats, add: bool) -> None:
    """The upper triangle of matrixᵀ · matrix, in whole tiles. The matrix is depth × size."""
    for row in range(0, size, PANEL):
        first, panel = row // LANES * LANES, at(target, row * stride)
        if add:
            _add_panel(at(matrix, row), stride, matrix, stride, depth, panel, first, padded(size))
            continue
        set_panel(at(matrix, row), stride, matrix, stride, depth, panel, first, padded(size))
        for index in range(PANEL):
            clear(at(panel, index * stride + padded(size)), stride - padded(size))


@inner
def mix_rows(weights: Floats, matrix: Floats, rows: int, width: int, target: Floats) -> None:
    """target = weightsᵀ · matrix."""
    fours = rows // 4 * 4
    for column in range(0, width, LANES):
        a = b = c = d = splat(0.0)
        for row in range(0, fours, 4):
            first = at(matrix, row * width + column)
            a = a + load(first, 0) * weights[row]
            b = b + load(first, width) * weights[row + 1]
            c = c + load(first, 2 * width) * weights[row + 2]
            d = d + load(first, 3 * width) * weights[row + 3]
        for row in range(fours, rows):
            a = a + load(matrix, row * width + column) * weights[row]
        store(target, column, (a + b) + (c + d))


@emitted()
def _factor_corner(corner: Pointer, stride: Any, multipliers: Pointer, scales: Pointer) -> None:
    """Eliminate within a panel's diagonal block, and note the steps for the rest of the panel."""
    rows = [row.load(PANEL) for row in corner.rows(PANEL, stride)]
    inverses = rows[0]
    for index in range(PANEL):
        row = rows[index]
        inverse = row.constant(1) / row.lane(index)
        (multipliers + index * PANEL).store(row * inverse)
        inverses = inverses.shuffle(inverse, [PANEL if lane == index else lane for lane in range(PANEL)])
        for below in range(index + 1, PANEL):
            rows[below] = rows[below] - row.lane(below) * inverse * row
    scales.store(inverses.call("sqrt"))


@emitted()
def _eliminate(tile: Pointer, stride: Any, multipliers: Pointer, scales: Pointer) -> None:
    pointers = tile.rows(PANEL, stride)
    rows = [pointer.load() for pointer in pointers]
    for index in range(PANEL):
        for below in range(index + 1, PANEL):
            rows[below] = rows[below] - (multipliers + (index * PANEL + below)).splat() * rows[index]
        pointers[index].store(rows[index] * (scales + index).splat())


@inner
def solve(system: Floats, size: int, stride: int, answer: Floats, scratch: Floats) -> float:
    """Solve a positive definite system, given its upper triangle with the right-hand side as column `size`.

    Returns an estimate of how much rounding errors grew, which is infinite if the factorisation broke down.
    """
    multipliers, pending = scratch, at(scratch, PANEL * PANEL)
    scales = at(scratch, SOLVE_SCRATCH)
    diagonal = at(scales, stride)
    for row in range(size):
        diagonal[row] = system[row * stride + row]
    for row in range(size, (size + PANEL - 1) // PANEL * PANEL):
        system[row * stride + row] = np.float32(1e25)  # so that the panel's padding rows solve to 0

    for row in range(0, size, PANEL):
        first, panel = row // LANES * LANES, at(system, row * stride)
        if row:
            _subtract_panel(at(system, row), stride, system, stride, row, panel, first, stride)
        _factor_corner(at(panel, row), stride, multipliers, at(scales, row))
        for column in range(first, stride, LANES):
            _eliminate(at(panel, column), stride, multipliers, at(scales, row))

    clear(answer, stride)
    answer[size] = np.float32(-1)  # so that a row's product with the answer takes in its right-hand side
    for row in range((size - 1) // PANEL * PANEL, -1, -PANEL):
        first, panel, height = row // LANES * LANES, at(system, row * stride), min(PANEL, size - row)
        for index in range(height):
            pending[index] = -dot(at(panel, index * stride + first), at(answer, first), stride - first)
        for index in range(height - 1, -1, -1):
            value = pending[index] * scales[row + index]
            answer[row + index] = value
            for above in range(index):
                pending[above] -= panel[above * stride + row + index] * value
    answer[size] = np.float32(0)

    # Small pivots show that the system is ill-conditioned, and so does an answer along its smallest eigenvectors.
    worst, spread, energy = np.float32(1), np.float32(0), np.float32(1e-30)
    for row in range(size):
        worst = max(worst, diagonal[row] * scales[row] * scales[row])
        spread += diagonal[row] * answer[row] * answer[row]
        energy += system[row * stride + size] * system[row * stride + size]
    return max(worst, spread / energy) if spread < np.inf else np.inf


@inner
def solve_precisely(system: Any, size: int) -> None:
    """As `solve`, in float64 and with rows of `size + 1`. The answer replaces the right-hand side."""
    stride = size + 1
    for row in range(size):
        pivot = system[row * stride + row : (row + 1) * stride]
        for step in range(1, size - row):
            factor = pivot[step] / pivot[0]
            source, target = pivot[step:], system[(row + step) * (stride + 1) :]
            for column in range(len(source)):
                target[column] -= factor * source[column]
    for row in range(size - 1, -1, -1):
        value = system[row * stride + size]
        for column in range(row + 1, size):
            value -= system[row * stride + column] * system[column * stride + size]
        system[row * stride + size] = value / system[row * stride + row]

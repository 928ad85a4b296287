"""Structured sparse coding of partly observed users.

Each round turns the code α into ridge weights w = 1 / (κζ), and solves for α again. A user with fewer ratings
than atoms gets the |O| × |O| system (D_O W D_Oᵀ + I) y = x, and any other the atoms × atoms one.
"""

from typing import Any

import numpy as np
from numba import types

from osdl.kernels.compiler import DOUBLES_OUT, FLOATS_OUT, INT, MATRIX, MATRIX_OUT, REAL, ROWS, inner, kernel
from osdl.kernels.emitter import LANES
from osdl.kernels.exponentials import exp2, log2
from osdl.kernels.simd import (
    Floats,
    aligned_zeros,
    at,
    clear,
    gather,
    load,
    maximum,
    padded,
    padded_size,
    splat,
    sqrt,
    store,
    total,
    transpose,
)
from osdl.ratings.kernels.linear import PANEL, SOLVE_SCRATCH, gram, mix_rows, solve, solve_precisely

EPSILON = 1e-5
# A solve whose rounding errors grow more than this is repeated in float64.
MAX_PRECISION_LOSS = 1e3
# The fields: atoms, groups, the squared weights as atoms × groups and groups × atoms, κ, η, the rounds and the ridge.
# On a toroid, both matrices are the side × side band whose Kronecker square those weights are.
PENALTY = types.Tuple((INT, INT, MATRIX, MATRIX, REAL, REAL, INT, REAL))
SCRATCH = types.Tuple((FLOATS_OUT, DOUBLES_OUT))
_VECTORS, _MATRICES = 9, 3


def coding_scratch(atoms: int, groups: int) -> tuple[np.ndarray, np.ndarray]:
    side = padded_size(atoms + 1)
    floats = _VECTORS * side + _MATRICES * side * side + padded_size(groups) + side + SOLVE_SCRATCH
    return aligned_zeros(floats), np.zeros((atoms + 2) ** 2)


@inner
def prior_strength(ridge: float, ratings: int) -> float:
    """The ridge penalty on a user's code or an item's row.

    The gradient of the noise in n ratings grows as √n, so one setting suits heavy and light raters alike.
    The added 20 regularises the very lightest more.
    """
    return ridge * np.sqrt(ratings + 20.0)


@inner
def _weighted_sums(values: Floats, count: int, matrix: Any, target: Floats, spare: Floats) -> None:
    side, width = matrix.shape
    if side == count:
        mix_rows(values, at(matrix, 0), count, width, target)
        return
    # A toroid's sums are separable: along its rows, and then along its columns.
    for row in range(side):
        mix_rows(at(values, row * side), at(matrix, 0), side, width, at(spare, row * width))
    clear(target, padded(count))
    for row in range(side):
        mix_rows(at(matrix, row * width), spare, side, width, at(target, row * side))


@inner
def _ridge_weights(code: Floats, penalty: Any, ridge: float, weights: Floats, per_group: Floats, spare: Floats) -> None:
    """Write the ridge weights 1 / (κζ + ridge) that stand in for the group penalty at this code."""
    atoms, groups, by_atom, by_group, kappa, eta = penalty[:6]
    width, group_width = padded(atoms), padded(groups)
    for offset in range(0, width, LANES):
        store(weights, offset, load(code, offset) * load(code, offset))
    _weighted_sums(weights, atoms, by_atom, per_group, spare)

    # z = ‖d∘α‖^(2-η) · Ω^(η-1), where Ω^η is the sum of the groups' ‖d∘α‖^η.
    powers = splat(0.0)
    for offset in range(0, group_width, LANES):
        squared = load(per_group, offset)
        floored = maximum(squared, 1e-36)
        power = sqrt(sqrt(floored)) if eta == 0.5 else exp2(log2(floored) * (eta / 2))
        powers = powers + power * (squared / floored)
        store(per_group, offset, squared / power)
    omega_power = max(np.float64(total(powers)), 1e-30)
    factor = 1 / omega_power if eta == 0.5 else min(omega_power ** ((eta - 1) / eta), 1e30)
    for offset in range(0, group_width, LANES):
        store(per_group, offset, splat(kappa) / maximum(load(per_group, offset) * factor, EPSILON))

    _weighted_sums(per_group, groups, by_group, weights, spare)
    for offset in range(0, width, LANES):
        store(weights, offset, splat(1.0) / maximum(load(weights, offset) + ridge, 1e-30))


@inner
def _precise_round(dictionary: Any, rows: Any, user: int, atoms: int, weights: Floats, code: Floats, work: Any) -> None:
    """One round's ridge regression in float64, for a system that is too ill-conditioned for float32."""
    starts, items, ratings = rows
    first, count = starts[user], starts[user + 1] - starts[user]
    size = min(count, atoms)
    stride = size + 1
    for index in range(size * stride):
        work[index] = 0.0
    if count < atoms:
        for row in range(count):
            left = at(dictionary, items[first + row] * dictionary.shape[1])
            for column in range(row, count):
                right = at(dictionary, items[first + column] * dictionary.shape[1])
                entry = 1.0 if row == column else 0.0
                for atom in range(atoms):
                    entry += np.float64(left[atom]) * weights[atom] * right[atom]
                work[row * stride + column] = entry
            work[row * stride + size] = ratings[first + row]
        solve_precisely(work, size)
        for atom in range(atoms):
            entry = 0.0
            for row in range(count):
                entry += dictionary[items[first + row], atom] * work[row * stride + size]
            code[atom] = entry * weights[atom]
        return
    for rating in range(first, first + count):
        item = at(dictionary, items[rating] * dictionary.shape[1])
        for row in range(atoms):
            for column in range(row, atoms):
                work[row * stride + column] += np.float64(item[row]) * item[column]
            work[row * stride + size] += np.float64(item[row]) * ratings[rating]
    for row in range(atoms):
        work[row * stride + row] += 1.0 / weights[row]
    solve_precisely(work, size)
    for atom in range(atoms):
        code[atom] = work[atom * stride + size]


@inner
def code_user(dictionary: Any, rows: Any, user: int, penalty: Any, code: Floats, scratch: Any) -> None:
    """Write a user's code. The last round's ridge weights are left at the start of the scratch space."""
    starts, items, ratings = rows
    first, count = starts[user], starts[user + 1] - starts[user]
    atoms, width = penalty[0], dictionary.shape[1]
    side = padded(atoms + 1)  # with a column for the right-hand side
    weights = at(scratch[0], 0)
    roots, ratios = at(weights, 2 * side), at(weights, 3 * side)
    answer, start, solver = at(weights, 4 * side), at(weights, 5 * side), at(weights, 6 * side)
    observed = at(weights, _VECTORS * side + SOLVE_SCRATCH)
    fixed, system = at(observed, side * side), at(observed, 2 * side * side)
    per_group = at(observed, _MATRICES * side * side)
    if count == 0:
        clear(code, width)
        return

    few = count < atoms
    size = count if few else atoms
    stride = padded(size + 1)
    if few:
        # `fixed` holds √W · D_Oᵀ, and is rescaled in place from round to round.
        gather(at(dictionary, 0), width, items, first, count, observed)
        transpose(observed, padded(count), width, fixed, stride)
        mix_rows(at(ratings, first), observed, count, width, code)
        for offset in range(0, width, LANES):
            store(roots, offset, splat(1.0))
    else:
        # `fixed` holds D_Oᵀ D_O with D_Oᵀ x beside it, summed over blocks of ratings.
        clear(start, side)
        clear(observed, side * side)
        for block in range(first, first + count, side):
            height = min(side, first + count - block)
            for row in range(height):
                for offset in range(0, width, LANES):
                    entries = load(dictionary, items[block + row] * width + offset)
                    store(observed, row * side + offset, entries)
                    store(start, offset, load(start, offset) + entries * ratings[block + row])
            gram(observed, height, atoms, side, fixed, block > first)
        for atom in range(atoms):
            fixed[atom * side + atoms] = start[atom]
        for offset in range(0, width, LANES):
            store(code, offset, load(start, offset))

    for _ in range(penalty[6]):
        _ridge_weights(code, penalty, prior_strength(penalty[7], count), weights, per_group, system)
        if few:
            for offset in range(0, width, LANES):
                root = sqrt(load(weights, offset))
                store(ratios, offset, root / load(roots, offset))
                store(roots, offset, root)
            for column in range(0, padded(count), LANES):
                for atom in range(atoms):
                    store(fixed, atom * stride + column, load(fixed, atom * stride + column) * ratios[atom])
            gram(fixed, atoms, count, stride, system, False)
            for row in range(count):
                system[row * stride + row] += np.float32(1)
                system[row * stride + count] = ratings[first + row]
        else:
            for offset in range(0, (atoms + PANEL - 1) // PANEL * PANEL * side, LANES):
                store(system, offset, load(fixed, offset))
            for atom in range(atoms):
                system[atom * side + atom] += np.float32(1) / weights[atom]

        if solve(system, size, stride, answer, solver) > MAX_PRECISION_LOSS:
            _precise_round(dictionary, rows, user, atoms, weights, code, scratch[1])
        elif few:
            mix_rows(answer, observed, count, width, code)
            for offset in range(0, width, LANES):
                store(code, offset, load(code, offset) * load(weights, offset))
        else:
            for offset in range(0, width, LANES):
                store(code, offset, load(answer, offset))


@kernel(MATRIX, ROWS, PENALTY, MATRIX_OUT, SCRATCH)
def code_users(dictionary: Any, rows: Any, penalty: Any, codes: Any, scratch: Any) -> None:
    for user in range(len(codes)):
        code_user(dictionary, rows, user, penalty, at(codes, user * codes.shape[1]), scratch)

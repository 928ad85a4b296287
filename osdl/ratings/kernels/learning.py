"""The online dictionary step: the paper's, and one with a ridge prior for long-tailed catalogues.

In the paper's step, the statistics are C (`curvature`) and B - e (`gradient`). Only that difference is ever used,
and keeping it instead of B and e avoids cancellation in float32.
"""

from typing import Any

import numpy as np

from osdl.kernels.compiler import FLOATS_OUT, INT, MATRIX_OUT, OFFSETS, OFFSETS_OUT, REAL, ROWS, inner, kernel
from osdl.kernels.emitter import LANES
from osdl.kernels.simd import (
    Floats,
    aligned_zeros,
    at,
    clear,
    dot,
    if_above,
    load,
    padded_size,
    splat,
    store,
    total,
    transpose,
)
from osdl.ratings.kernels.coding import PENALTY, SCRATCH, code_user, prior_strength

SWEEPS = 5


def learning_scratch(items: int, atoms: int, batch_size: int) -> np.ndarray:
    return aligned_zeros(batch_size * (padded_size(atoms) + 2 * padded_size(items)) + 2 * padded_size(items))


@inner
def _update_atom(atom: Floats, curvature: Floats, gradient: Floats, alphas: Floats, batch: Any) -> None:
    """One block-coordinate step on an atom. `alphas[user * width]` is each user's coefficient on it."""
    users, width, length, masks, residuals, moved, rated = batch
    squares = splat(0.0)
    for offset in range(0, length, LANES):
        descent = load(gradient, offset)
        for user in range(users if rated[offset] else 0):
            descent = descent + load(residuals, user * length + offset) * alphas[user * width]
        weight = load(curvature, offset)
        entries = load(atom, offset) + if_above(weight, 1e-30, descent / weight, 0.0)
        store(moved, offset, entries)
        squares = squares + entries * entries
    norm_squared = total(squares)
    shrink = np.float32(1) / np.sqrt(norm_squared) if norm_squared > 1 else np.float32(1)
    for offset in range(0, length, LANES):
        entries = load(moved, offset) * shrink
        change = entries - load(atom, offset)
        store(atom, offset, entries)
        for user in range(users if rated[offset] else 0):
            index = user * length + offset
            store(residuals, index, load(residuals, index) - load(masks, index) * alphas[user * width] * change)


@inner
def _add_batch(statistic: Floats, keep: float, terms: Floats, alphas: Floats, power: int, batch: Any) -> None:
    """statistic = keep · statistic + Σ terms[user] · alpha^power."""
    users, width, length, _, _, _, rated = batch
    for offset in range(0, length, LANES):
        entries = load(statistic, offset) * keep
        for user in range(users if rated[offset] else 0):
            alpha = alphas[user * width]
            entries = entries + load(terms, user * length + offset) * (alpha * alpha if power == 2 else alpha)
        store(statistic, offset, entries)


@kernel(MATRIX_OUT, MATRIX_OUT, MATRIX_OUT, MATRIX_OUT, ROWS, PENALTY, INT, REAL, INT, FLOATS_OUT, SCRATCH)
def learn_in_ball(
    dictionary: Any,
    by_atom: Any,
    curvature: Any,
    gradient: Any,
    rows: Any,
    penalty: Any,
    batch_size: int,
    rho: float,
    steps: int,
    work: Any,
    scratch: Any,
) -> None:
    """The paper's step for each mini-batch of `rows`.

    `by_atom` is the dictionary transposed, and the statistics are laid out as it is. Both axes are padded.
    """
    starts, items, ratings = rows
    atoms = penalty[0]
    length, width = dictionary.shape
    codes = at(work, 0)
    masks = at(codes, batch_size * width)
    residuals = at(masks, batch_size * length)
    moved = at(residuals, batch_size * length)
    rated = at(moved, length)  # marks the vectors of items that the batch touches: few, in a large catalogue
    for first in range(0, len(starts) - 1, batch_size):
        users = min(batch_size, len(starts) - 1 - first)
        clear(masks, 2 * (batch_size + 1) * length)
        for user in range(users):
            code = at(codes, user * width)
            code_user(dictionary, rows, first + user, penalty, code, scratch)
            for rating in range(starts[first + user], starts[first + user + 1]):
                item = items[rating]
                masks[user * length + item] = rated[item // LANES * LANES] = 1
                residuals[user * length + item] = ratings[rating] - dot(at(dictionary, item * width), code, width)

        steps += 1
        decay = np.float32((1 - 1 / steps) ** rho)
        batch = (users, width, length, masks, residuals, moved, rated)
        for atom in range(atoms):
            _add_batch(at(curvature, atom * length), decay, masks, at(codes, atom), 2, batch)
        for offset in range(0, atoms * length, LANES):
            store(gradient, offset, load(gradient, offset) * decay)
        for _ in range(SWEEPS):
            for atom in range(atoms):
                row = atom * length
                _update_atom(at(by_atom, row), at(curvature, row), at(gradient, row), at(codes, atom), batch)
        for atom in range(atoms):
            _add_batch(at(gradient, atom * length), np.float32(1), residuals, at(codes, atom), 1, batch)
        transpose(at(by_atom, 0), width, length, at(dictionary, 0), width)


@kernel(MATRIX_OUT, MATRIX_OUT, OFFSETS_OUT, OFFSETS, ROWS, PENALTY, INT, REAL, INT, FLOATS_OUT, SCRATCH)
def learn_with_ridge(
    dictionary: Any,
    curvature: Any,
    last_step: Any,
    item_counts: Any,
    rows: Any,
    penalty: Any,
    batch_size: int,
    rho: float,
    steps: int,
    codes: Any,
    scratch: Any,
) -> None:
    """A diagonal Newton step on the row of each rated item, so the cost does not grow with the catalogue.

    Each rating brings its part of the item's prior, which therefore keeps its strength over many passes.
    """
    starts, items, ratings = rows
    width = dictionary.shape[1]
    for first in range(0, len(starts) - 1, batch_size):
        users = min(batch_size, len(starts) - 1 - first)
        for user in range(users):
            code_user(dictionary, rows, first + user, penalty, at(codes, user * width), scratch)
        steps += 1
        for user in range(users):
            code = at(codes, user * width)
            for rating in range(starts[first + user], starts[first + user + 1]):
                item = items[rating]
                row, weights = at(dictionary, item * width), at(curvature, item * width)
                decay = (last_step[item] / steps) ** rho  # every (1 - 1/t)^ρ since the item was last rated
                last_step[item] = steps
                prior = prior_strength(penalty[7], item_counts[item])
                share, damping = prior / item_counts[item], prior / 2

                fitted = leverage = splat(0.0)
                for offset in range(0, width, LANES):
                    weight = load(weights, offset) * decay + share
                    shrunk = load(row, offset) * (splat(1.0) - splat(share) / (weight + damping))
                    store(weights, offset, weight)
                    store(row, offset, shrunk)
                    alpha = load(code, offset)
                    fitted, leverage = fitted + shrunk * alpha, leverage + alpha * alpha / (weight + damping)
                step = (ratings[rating] - total(fitted)) / (1 + total(leverage))
                for offset in range(0, width, LANES):
                    alpha, weight = load(code, offset), load(weights, offset)
                    store(row, offset, load(row, offset) + alpha * step / (weight + damping))
                    store(weights, offset, weight + alpha * alpha)

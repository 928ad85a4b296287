"""The terms of a prediction: the dictionary's estimate, and the similarity-weighted mean of the residuals."""

from typing import Any

import numpy as np

from osdl.kernels.compiler import FLOATS, FLOATS_OUT, INDICES, INT, MATRIX, MATRIX_OUT, OFFSETS, inner, kernel
from osdl.kernels.emitter import LANES
from osdl.kernels.exponentials import exp2, log2
from osdl.kernels.simd import (
    PADDING,
    Floats,
    aligned_zeros,
    at,
    dot,
    gather,
    if_above,
    largest,
    load,
    maximum,
    padded,
    padded_size,
    splat,
    store,
    total,
    transpose,
)
from osdl.ratings.kernels.linear import PANEL, set_panel

# The log-similarity of an item that is no neighbour.
_NEVER = -1e30
# Rows nearer than float32 can tell apart count as this near under S2, which would be infinite at 0.
SMALLEST_DISTANCE = 1e-6


@kernel(MATRIX, MATRIX, OFFSETS, INDICES, FLOATS_OUT)
def estimate(dictionary: Any, codes: Any, starts: Any, items: Any, estimates: Any) -> None:
    width = dictionary.shape[1]
    for user in range(len(starts) - 1):
        for entry in range(starts[user], starts[user + 1]):
            item = items[entry]
            estimates[entry] = dot(at(dictionary, item * width), at(codes, user * width), width) if item >= 0 else 0


def neighbour_scratch(width: int, most_ratings: int) -> np.ndarray:
    return aligned_zeros((width + PANEL + 4) * padded_size(most_ratings) + 2 * PADDING * width)


@inner
def _weighted_means(logs: Floats, residuals: Floats, stride: int, betas: Any, means: Floats, step: int) -> None:
    best = splat(_NEVER)
    for offset in range(0, stride, LANES):
        best = maximum(best, load(logs, offset))
    top = largest(best)
    for index in range(len(betas)):
        weighted = weights = splat(0.0)
        for offset in range(0, stride, LANES):
            # Scaled by the largest weight, so that no β overflows or underflows.
            weight = exp2(maximum((load(logs, offset) - top) * betas[index], -60.0))
            weighted, weights = weighted + weight * load(residuals, offset), weights + weight
        means[index * step] = total(weighted) / total(weights) if top > _NEVER / 2 else np.float32(0)


@kernel(MATRIX, FLOATS, INT, OFFSETS, INDICES, FLOATS, OFFSETS, INDICES, FLOATS, FLOATS, MATRIX_OUT, FLOATS_OUT)
def neighbour_means(
    directions: Any,
    norms: Any,
    atoms: int,
    starts: Any,
    rated: Any,
    residuals: Any,
    target_starts: Any,
    targets: Any,
    s1_betas: Any,
    s2_betas: Any,
    means: Any,
    scratch: Any,
) -> None:
    """Fill a row of `means` for each β of S1, and then of S2.

    `directions` holds the dictionary's rows at unit length. Unknown targets are given as its last row, of zeros.
    """
    width, step = directions.shape[1], means.shape[1]
    block = at(scratch, 0)
    target_columns = at(block, PADDING * width)
    rated_columns = at(target_columns, PADDING * width)
    for user in range(len(starts) - 1):
        first, count = starts[user], starts[user + 1] - starts[user]
        if count == 0 or target_starts[user] == target_starts[user + 1]:
            continue
        stride = padded(count)
        cosines = at(rated_columns, width * stride)
        own_residuals, lengths = at(cosines, PANEL * stride), at(cosines, (PANEL + 1) * stride)
        ids, logs = at(lengths, stride), at(lengths, 2 * stride)
        for column in range(0, count, PADDING):
            gather(at(directions, 0), width, rated, first + column, min(PADDING, count - column), block)
            transpose(block, PADDING, width, at(rated_columns, column), stride)
        for column in range(count):
            own_residuals[column] = residuals[first + column]
            ids[column], lengths[column] = np.float32(rated[first + column]), norms[rated[first + column]]
        for column in range(count, stride):
            own_residuals[column] = ids[column] = lengths[column] = np.float32(0)

        for entry in range(target_starts[user], target_starts[user + 1]):
            index = entry - target_starts[user]
            if index % PADDING == 0:
                gather(
                    at(directions, 0),
                    width,
                    targets,
                    entry,
                    min(PADDING, target_starts[user + 1] - entry),
                    block,
                )
                transpose(block, PADDING, width, target_columns, PADDING)
            if index % PANEL == 0:
                set_panel(
                    at(target_columns, index % PADDING),
                    PADDING,
                    rated_columns,
                    stride,
                    atoms,
                    cosines,
                    0,
                    stride,
                )
            target, row = np.float32(targets[entry]), at(cosines, index % PANEL * stride)
            length = norms[targets[entry]]
            for similarity in range(2):
                betas = s2_betas if similarity else s1_betas
                if len(betas) == 0 or length == 0:
                    continue
                for offset in range(0, stride, LANES):
                    cosine, other = load(row, offset), load(lengths, offset)
                    if similarity:
                        gap = other - length
                        distance = gap * gap / (other * length) + (splat(1.0) - cosine) * 2.0
                        log = if_above(other, 0.0, log2(maximum(distance, SMALLEST_DISTANCE)) * -1.0, _NEVER)
                    else:
                        log = if_above(cosine, 1e-30, log2(maximum(cosine, 1e-30)), _NEVER)
                    apart = load(ids, offset) - target  # an item is not its own neighbour
                    store(logs, offset, if_above(apart * apart, 0.5, log, _NEVER))
                first_mean = at(means, similarity * len(s1_betas) * step + entry)
                _weighted_means(logs, own_residuals, stride, betas, first_mean, step)

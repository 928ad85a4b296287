"""How alike listed items and a user's own items are, by their facts."""

from typing import Any

import numpy as np

from osdl.kernels.compiler import FLOATS_OUT, MATRIX_OUT, ROWS, kernel


@kernel(ROWS, ROWS, ROWS, MATRIX_OUT, FLOATS_OUT)
def sum_cosines(inputs: Any, vectors: Any, listed: Any, sums: Any, own: Any) -> None:
    """For each listed item, over its user's other items: weighted sums of the cosines and their squares, and the best.

    `vectors` have unit length. `own` has a 0 for each feature, and is left so.
    """
    starts, items, weights = inputs
    vector_starts, features, values = vectors
    target_starts, targets, _ = listed
    for user in range(len(starts) - 1):
        for entry in range(starts[user], starts[user + 1]):
            item, weight = items[entry], weights[entry]
            for place in range(vector_starts[item], vector_starts[item + 1]):
                own[features[place]] = values[place]
            for target in range(target_starts[user], target_starts[user + 1]):
                other, cosine = targets[target], np.float32(0)
                for place in range(np.uint64(vector_starts[other]), np.uint64(vector_starts[other + 1])):
                    cosine += values[place] * own[np.uint32(features[place])]
                cosine *= other != item
                sums[target, 0] += weight * cosine
                sums[target, 1] += weight * cosine * abs(cosine)
                sums[target, 2] = max(sums[target, 2], cosine * (weight > 0))
            for place in range(vector_starts[item], vector_starts[item + 1]):
                own[features[place]] = 0

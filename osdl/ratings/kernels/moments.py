"""Summaries of each user's ratings."""

from typing import Any

import numpy as np

from osdl.kernels.compiler import FLOATS, MATRIX_OUT, OFFSETS, REAL, kernel


@kernel(OFFSETS, FLOATS, FLOATS, REAL, REAL, MATRIX_OUT)
def user_moments(starts: Any, ratings: Any, residuals: Any, centre: float, unit: float, moments: Any) -> None:
    """Write each user's standardised mean, deviation, skew, minimum, maximum and residual RMS, as a column."""
    for user in range(len(starts) - 1):
        own, errors = ratings[starts[user] : starts[user + 1]], residuals[starts[user] : starts[user + 1]]
        count = len(own)
        if count == 0:
            continue
        mean = squares = cubes = misfit = 0.0
        lowest = highest = own[0]
        for index in range(count):
            mean += own[index]
            lowest, highest = min(lowest, own[index]), max(highest, own[index])
        mean /= count
        for index in range(count):
            deviation = own[index] - mean
            squares += deviation * deviation
            cubes += deviation * deviation * deviation
            misfit += np.float64(errors[index]) * errors[index]
        spread = np.sqrt(squares / count)
        softened = spread + 0.05 * unit  # so that near-constant ratings have no skew
        moments[0, user], moments[1, user] = (mean - centre) / unit, spread / unit
        moments[2, user] = cubes / count / (softened * softened * softened)
        moments[3, user], moments[4, user] = (lowest - centre) / unit, (highest - centre) / unit
        moments[5, user] = np.sqrt(misfit / count) / unit

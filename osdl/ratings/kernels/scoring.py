"""Sums over held-out ratings, from which γ is fitted and every correction is scored."""

from typing import Any

import numpy as np

from osdl.kernels.compiler import FLOAT, FLOATS, kernel

# Summed in float32 within a block, for speed, and in float64 across blocks, for precision.
_BLOCK = 512


@kernel(FLOATS, FLOATS, FLOATS, FLOATS, FLOAT, FLOAT, FLOAT, FLOAT)
def clipped_errors(
    offset: Any,
    estimate: Any,
    neighbours: Any,
    truth: Any,
    gamma0: float,
    gamma1: float,
    low: float,
    high: float,
) -> tuple[float, float]:
    """The sums of squared and of absolute errors."""
    squared = absolute = 0.0
    for first in range(0, len(truth), _BLOCK):
        o, e, n, t = offset[first:], estimate[first:], neighbours[first:], truth[first : first + _BLOCK]
        block_squared = block_absolute = np.float32(0)
        for row in range(len(t)):
            error = min(max(o[row] + gamma0 * e[row] + gamma1 * n[row], low), high) - t[row]
            block_squared += error * error
            block_absolute += abs(error)
        squared, absolute = squared + block_squared, absolute + block_absolute
    return squared, absolute


@kernel(FLOATS, FLOATS, FLOATS, FLOAT, FLOAT, FLOAT)
def normal_equations(
    estimate: Any, neighbours: Any, residuals: Any, gamma0: float, gamma1: float, smallest_error: float
) -> tuple[float, float, float, float, float]:
    """The weighted sums ee, en, nn, el and nl that fit γ, with e `estimate`, n `neighbours` and l `residuals`.

    The residuals are those of the estimate alone. With `smallest_error` above 0, each weight is 1 / |error| at the
    given γ, for a step of reweighted least squares. Otherwise it is 1.
    """
    ee = en = nn = el = nl = 0.0
    for first in range(0, len(residuals), _BLOCK):
        e, n, y = estimate[first:], neighbours[first:], residuals[first : first + _BLOCK]
        a = b = c = d = f = np.float32(0)
        for row in range(len(y)):
            w = np.float32(1)
            if smallest_error > 0:
                w /= max(abs(y[row] - (gamma0 - np.float32(1)) * e[row] - gamma1 * n[row]), smallest_error)
            we, wn = w * e[row], w * n[row]
            a, b, c = a + we * e[row], b + we * n[row], c + wn * n[row]
            d, f = d + we * y[row], f + wn * y[row]
        ee, en, nn, el, nl = ee + a, en + b, nn + c, el + d, nl + f
    return ee, en, nn, el, nl

"""Powers and logarithms to base 2, for whole vectors."""

import numpy as np

from osdl.kernels.emitter import VECTOR, Vector, emitted

_ONE_IN_THE_EXPONENT, _EXPONENT_BIAS = 2.0**23, 127.0


def _power_of_two(whole: Vector) -> Vector:
    return (whole * _ONE_IN_THE_EXPONENT + _EXPONENT_BIAS * _ONE_IN_THE_EXPONENT).number_as_bits()


def _polynomial(x: Vector, coefficients: list[float]) -> Vector:
    result = x.constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


# Interpolating at Chebyshev points gives 2^x on [-1/2, 1/2] to 1e-7.
_NODES = np.cos(np.pi * (np.arange(6) + 0.5) / 6) / 2
_EXP2 = [float(np.float32(c)) for c in np.polynomial.polynomial.polyfit(_NODES, 2**_NODES, 5)]


@emitted(VECTOR)
def exp2(x: Vector) -> Vector:
    """2^x, for x from -126 to 127."""
    whole = x.call("rint")
    return _polynomial(x - whole, _EXP2) * _power_of_two(whole)


@emitted(VECTOR)
def log2(x: Vector) -> Vector:
    """The logarithm to base 2, for positive x in float32's normal range."""
    whole = (x.bits_as_number() * (1 / _ONE_IN_THE_EXPONENT) - _EXPONENT_BIAS).call("rint")
    scale = _power_of_two(whole)
    # ln m = 2 artanh((m - 1) / (m + 1)), whose series is quick for m near 1.
    ratio = (x - scale) / (x + scale)
    return _polynomial(ratio * ratio, [2 / np.log(2) / odd for odd in (1, 3, 5, 7, 9)]) * ratio + whole

"""Logarithm and exponential that vectorise, good to a few units in the last place.

The C library's versions are calls, which keep a loop scalar, and they are most of the cost of a
likelihood. These are plain arithmetic. In a loop that cannot vectorise, use `math`.
"""

import math
from typing import Any

from llvmlite import ir

from ..arrays import Floats
from .compiled import FLOAT, INTEGER, inlined, primitive, summing_kernel

_LOG2_HIGH = 0.693145751953125  # few bits, so that its multiples are exact
_LOG2_LOW = 1.42860682030941723212e-6
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ATANH_SERIES = tuple(2.0 / k for k in range(19, 0, -2))
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(12, -1, -1))


@primitive
def _to_bits(_: Any, value: Any) -> Any:
    return INTEGER(FLOAT), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.IntType(64))


@primitive
def _from_bits(_: Any, bits: Any) -> Any:
    return FLOAT(INTEGER), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.DoubleType())


@inlined
def log(x: float) -> float:
    """Return log(x) for x > 0. Zero gives about -709; a negative x gives NaN."""
    bits = _to_bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    c = _ATANH_SERIES
    series = (((c[0] * square + c[1]) * square + c[2]) * square + c[3]) * square + c[4]
    series = ((((series * square + c[5]) * square + c[6]) * square + c[7]) * square + c[8]) * square
    value = exponent * _LOG2_HIGH + (s * (series + c[9]) + exponent * _LOG2_LOW)
    return (value if x < math.inf else x) if x >= 0.0 else math.nan


@inlined
def exp(x: float) -> float:
    """Return exp(x), with x held within ±708 so that the result is finite and positive."""
    x = -708.0 if x < -708.0 else x
    x = 708.0 if x > 708.0 else x
    shifted = x * 1.4426950408889634 + _ROUNDER
    # Through the bits, because a caller that reorders sums would cancel the rounding.
    whole = _to_bits(shifted) - _to_bits(_ROUNDER)
    r = (x - whole * _LOG2_HIGH) - whole * _LOG2_LOW
    c = _EXP_SERIES
    series = (((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]) * r + c[6]
    series = (((((series * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]) * r + c[12]
    return series * _from_bits((whole + 1023) << 52)


@inlined
def digamma(x: float) -> float:
    """Return the derivative of log Γ at x > 0."""
    shift = 0.0
    while 0.0 < x < 12.0:
        shift += 1.0 / x
        x += 1.0
    w = 1.0 / (x * x)
    series = w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
    return math.log(x) - 0.5 / x - series - shift


@summing_kernel
def dot(a: Floats, b: Floats) -> float:
    """Return the sum of products over the length of `a`, without a call to BLAS."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total

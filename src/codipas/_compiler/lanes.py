"""The arithmetic of our own compiled loops. It checks nothing; a rule's functions are `language`.

Once compiled, each number that can differ between runs is a vector of `WIDTH` lanes, one run in
each, and every operation is a vector instruction. Whole numbers in lanes are unsigned words.

The primitives here also work on floats and NumPy arrays; `simd` gives their compiled forms.
"""

import math
from typing import Any, TypeAlias

import numpy as np

WIDTH = 8

Lanes: TypeAlias = Any  # one number for each run
Table: TypeAlias = Any  # a row of lanes for each action


def where(condition: Lanes, if_true: Lanes, if_false: Lanes) -> Lanes:
    """Choose, run by run. Both alternatives are worked out."""
    chosen: Any = np.where(condition, if_true, if_false)
    return chosen[()]


def anywhere(condition: Lanes) -> bool:
    """Say whether any run meets the condition. A run's result must not depend on the answer."""
    return bool(np.any(condition))


def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Return a·b + c. When compiled, it is rounded once."""
    return a * b + c


def to_bits(x: Lanes) -> Lanes:
    return np.asarray(x, dtype=np.float64).view(np.uint64)


def from_bits(bits: Lanes) -> Lanes:
    return np.asarray(bits, dtype=np.uint64).view(np.float64)


def fraction(word: Lanes) -> Lanes:
    """Read a word's first 53 bits as a fraction of 1."""
    return (word >> 11) * 2.0**-53


def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Apply Horner's rule, highest power first. NumPy and compiled code agree to the bit."""
    total = coefficients[0]
    for power in range(1, len(coefficients)):
        total = total * x + coefficients[power]
    return total


# ln 2 in two parts, the first short enough that its multiples are exact.
LN2_HIGH = 0.6931471803691238
LN2_LOW = 1.9082149292705877e-10
LOG2_E = 1 / math.log(2)
# Adding this rounds to an integer, and leaves that integer's exponent field in the low bits.
ROUNDER = 1.5 * 2.0**52 + 1023
# (eʳ − 1 − r) / r², interpolated at ten Chebyshev points of |r| ≤ ln 2 / 2; lowest power first.
EXP_SERIES = (
    0.5000000000000001,
    0.16666666666666669,
    0.041666666666624164,
    0.008333333333330065,
    0.0013888888917196719,
    0.00019841269863040545,
    2.4801521322368692e-05,
    2.7557268480310024e-06,
    2.7620075879983367e-07,
    2.5100375832561234e-08,
)
LOG_SERIES = tuple(2 / power for power in range(21, 0, -2))
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def exp(x: Lanes) -> Lanes:
    """Return eˣ for x ≤ 709, within two units in the last place. It is 0 below −708."""
    return scaled_exp(*reduced_exponent(x))


def reduced_exponent(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return r and 2ᵏ, where x = r + k ln 2 and |r| ≤ ln 2 / 2. Below −708 both are 0."""
    rounded = fma(x, LOG2_E, ROUNDER)
    k = rounded - ROUNDER
    r = fma(k, -LN2_LOW, fma(k, -LN2_HIGH, x))
    vanishes = x < -708.0
    return where(vanishes, 0.0, r), where(vanishes, 0.0, from_bits(to_bits(rounded) << 52))


def scaled_exp(r: Lanes, scale: Lanes) -> Lanes:
    """Return scale · eʳ for |r| ≤ ln 2 / 2."""
    # Estrin's scheme: its short chains overlap, where Horner's long one would stall.
    c, r2 = EXP_SERIES, r * r
    r4 = r2 * r2
    low = fma(fma(c[3], r, c[2]), r2, fma(c[1], r, c[0]))
    high = fma(fma(c[7], r, c[6]), r2, fma(c[5], r, c[4]))
    series = fma(fma(fma(c[9], r, c[8]), r4, high), r4, low)
    return fma(fma(series, r2, r), scale, scale)


def log(x: Lanes) -> Lanes:
    """Return ln x for x ≥ 1e-307. NumPy and compiled code agree to the bit."""
    # x = m·2ᵏ with √½ ≤ m < √2, and ln m = 2 artanh((m − 1) / (m + 1)).
    field = (to_bits(x) + ((1023 << 52) - SQRT_HALF_BITS)) >> 52
    m = from_bits(to_bits(x) + (1023 << 52) - (field << 52))
    k = field - 1023.0
    s = (m - 1.0) / (m + 1.0)
    return k * LN2_HIGH + (k * LN2_LOW + s * polynomial(s * s, LOG_SERIES))


SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


def standard_normal(u: Lanes, v: Lanes) -> Lanes:
    """Apply Box and Muller's transform. Half a turn of the sine has the same law as a whole one."""
    angle = math.pi * (v - 0.5)
    return sqrt(-2.0 * log(1.0 - u)) * (angle * polynomial(angle * angle, SINE_SERIES))

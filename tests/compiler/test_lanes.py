"""The compiled arithmetic and generator, against the C library and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_array_max_ulp

from codipas._compiler import lanes
from codipas._compiler.cache import compiled
from codipas._compiler.lanes import WIDTH, fraction, to_bits
from codipas._compiler.simd import table_at
from codipas._compiler.stream import next_word


def in_lanes(function, values):
    def apply(address, length):
        table = table_at(address, length)
        for i in range(length):
            table[i] = function(table[i])

    values = np.array(values, dtype=np.float64)
    compiled(apply, "void(int64, int64)")(values.ctypes.data, values.size // WIDTH)
    return values


def test_exp_is_within_two_units_in_the_last_place():
    x = np.concatenate([np.linspace(-708, 709, 400_000), np.linspace(-1, 1, 80_000)])
    assert_array_max_ulp(in_lanes(lanes.exp, x), np.exp(x), maxulp=2)


def test_exp_is_exact_at_zero_and_vanishes_far_below():
    x = [0.0, -0.0, -709, -1e4, -1e18, -1e300, -np.inf, -745]
    assert in_lanes(lanes.exp, x).tolist() == [1, 1, 0, 0, 0, 0, 0, 0]


def test_a_fraction_is_exactly_a_words_first_53_bits():
    words = [0, 2**11 - 1, 2**11, 2**12, 2**63, 2**64 - 2**12, 2**64 - 2**11, 2**64 - 1]
    words += np.random.SFC64(0).random_raw(800).tolist()
    bits = np.array(words, dtype=np.uint64).view(np.float64)
    found = in_lanes(lambda x: fraction(to_bits(x)), bits)
    assert found.tolist() == [(word >> 11) / 2**53 for word in words]


def test_log_is_accurate_and_the_same_in_numpy():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 80_000), np.linspace(0.5, 2, 80_000)])
    found = in_lanes(lanes.log, x)
    assert_array_max_ulp(found, np.log(x), maxulp=3)
    assert_array_equal(found, lanes.log(x))


def draw_words(stream, out, length):
    for i in range(length):
        table_at(out, length)[i] = lanes.from_bits(next_word(table_at(stream, 4)))


def words_of(seeds, length):
    states = np.array([np.random.SFC64(seed).state["state"]["state"] for seed in seeds]).T.copy()
    words = np.zeros((length, WIDTH), dtype=np.uint64)
    compiled(draw_words, "void(int64, int64, int64)")(states.ctypes.data, words.ctypes.data, length)
    return words.T


def test_each_lane_gives_numpys_sfc64():
    expected = [np.random.SFC64(seed).random_raw(1000) for seed in range(WIDTH)]
    assert_array_equal(words_of(range(WIDTH), 1000), expected)


@pytest.mark.parametrize(
    ("seed", "known"),
    [
        (0xDEADBEAF, [0xA475F55FBB6BC638, 0xB2D594B6C29D971C, 0x275BC4ECE4484FB1]),
        (0x0, [0x91959E5FB96A6332, 0x3C1DD8A25A7E9F21, 0x657BDFFC99798D9E]),
    ],
)
def test_the_generator_gives_its_known_answers(seed, known):
    """The answers are the first of NumPy's sfc64-testset-1.csv and sfc64-testset-2.csv."""
    assert words_of([seed] * WIDTH, len(known))[0].tolist() == known

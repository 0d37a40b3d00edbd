"""Random numbers in lanes: SFC64, Chris Doty-Humphrey's generator, seeded as NumPy does.

It needs only additions and shifts, so it vectorises, and `numpy.random.SFC64` gives plain Python
the same numbers. A stream is a table of four rows, each holding the bits of a word.

NumPy takes longer to seed one generator than the engine takes to play thousands of rounds. This
gives the words of `SFC64(stream_seed(seed, run, stream))` for a whole array of runs, or of seeds.
NumPy keeps `SeedSequence`'s hash fixed across releases, and a test compares the two.
"""

from collections.abc import Callable
from itertools import permutations
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .lanes import WIDTH, Lanes, Table, fraction, from_bits, to_bits

STREAM_ROWS = 4
WORD = 2**64 - 1


def next_word(stream: Table) -> Lanes:
    a, b, c, counter = (
        to_bits(stream[0]),
        to_bits(stream[1]),
        to_bits(stream[2]),
        to_bits(stream[3]),
    )
    word = a + b + counter
    stream[0] = from_bits(b ^ (b >> 11))
    stream[1] = from_bits(c + (c << 3))
    stream[2] = from_bits(((c << 24) | (c >> 40)) + word)
    stream[3] = from_bits(counter + 1)
    return word


def next_uniform(stream: Table) -> Lanes:
    """Draw from [0, 1), as `Generator.random` does."""
    return fraction(next_word(stream))


def next_plain_uniform(words: Any) -> float:
    """Do the same for one run in Python's own integers. `words` holds its four words."""
    a, b, c, counter = words.tolist()
    word = (a + b + counter) & WORD
    words[0], words[1] = b ^ (b >> 11), (c + (c << 3)) & WORD
    words[2], words[3] = (((c << 24) | (c >> 40)) + word) & WORD, (counter + 1) & WORD
    return float(word >> 11) * 2.0**-53


Words: TypeAlias = NDArray[np.uint32]

POOL = 4
WARM_UP = 12
MIXING_HASH = 0x43B0D7E5, 0x931E8875


def hasher(constant: int, multiplier: int, used: int = 0) -> Callable[[Words], Words]:
    """Return SeedSequence's hash, whose constant moves on with each use."""
    constant = constant * pow(multiplier, used, 2**32) % 2**32

    def hash_words(words: Words) -> Words:
        nonlocal constant
        words = words ^ np.uint32(constant)
        constant = constant * multiplier % 2**32
        words = words * np.uint32(constant)
        return words ^ (words >> np.uint32(16))

    return hash_words


def mixed(pool: Words, words: Words) -> Words:
    words = np.uint32(0xCA01F9DD) * pool - np.uint32(0x4973F715) * words
    return words ^ (words >> np.uint32(16))


def pools_of(seeds: NDArray[Any]) -> Words:
    """Return `SeedSequence(seed).pool` as [word, run], for seeds below 2⁶⁴."""
    whole, hash_key = seeds.astype(np.uint64), hasher(*MIXING_HASH)
    parts = np.zeros((POOL, len(seeds)), dtype=np.uint32)
    parts[0], parts[1] = whole, whole >> 32
    pool = np.array([hash_key(part) for part in parts])
    for source, target in permutations(range(POOL), 2):
        pool[target] = mixed(pool[target], hash_key(pool[source]))
    return pool


def with_key(pool: Words, key: Any, hash_key: Callable[[Words], Words]) -> Words:
    """Return the pools [word, run] after one more number of the spawn key."""
    key = np.full(pool.shape[1], key, dtype=np.uint32)
    return np.array([mixed(word, hash_key(key)) for word in pool])


def first_words(pool: Words) -> NDArray[np.uint64]:
    """Return SFC64's words [row, run], seeded from the pools [word, run]."""
    hash_pool = hasher(0x8B51F9DD, 0x58F38DED)
    halves = np.array([hash_pool(pool[i % POOL]) for i in range(6)], dtype=np.uint64)
    words = np.vstack([halves[0::2] | (halves[1::2] << 32), np.ones_like(halves[0])])
    for _ in range(WARM_UP):
        next_word(words.view(np.float64))
    return words


def stream_states(seed: int, n_groups: int, stream: int, first_run: int = 0) -> NDArray[np.uint64]:
    """Return the words [group, row, lane] of this stream, for the runs from `first_run` on."""
    runs = np.arange(n_groups * WIDTH, dtype=np.uint32) + np.uint32(first_run)
    # NumPy has mixed the seed into the pool, with four hashes per word. The spawn key follows.
    pool = np.repeat(np.random.SeedSequence(seed).pool[:, None], len(runs), axis=1)
    seed_words = max(POOL, -(-seed.bit_length() // 32))
    hash_key = hasher(*MIXING_HASH, used=POOL * seed_words)
    for key in (runs, stream):
        pool = with_key(pool, key, hash_key)
    return first_words(pool).reshape(-1, n_groups, WIDTH).transpose(1, 0, 2)


def seeded_streams(seeds: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Return the words [row, i] of `SFC64(seeds[i])`."""
    return first_words(pools_of(seeds))


def episode_streams(
    seeds: NDArray[Any], runs: NDArray[Any], stream: int, episodes: NDArray[Any]
) -> NDArray[np.uint64]:
    """Return the words [i, row] of `SFC64(stream_seed(seeds[i], runs[i], stream, episodes[i]))`."""
    if len(seeds) <= WIDTH or seeds.max() >= 2**64 or episodes.max() >= 2**32:
        keys = zip(seeds.tolist(), runs.tolist(), episodes.tolist(), strict=True)
        sequences = (
            np.random.SeedSequence(
                seed, spawn_key=(run, stream, episode) if episode else (run, stream)
            )
            for seed, run, episode in keys
        )
        return np.array([np.random.SFC64(s).state["state"]["state"] for s in sequences])
    pool, hash_key = pools_of(seeds), hasher(*MIXING_HASH, used=POOL * POOL)
    for key in (runs, stream):
        pool = with_key(pool, key, hash_key)
    return first_words(np.where(episodes > 0, with_key(pool, episodes, hash_key), pool)).T

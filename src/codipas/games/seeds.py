"""Which random stream belongs to whom.

Run i of a seed is child i of `SeedSequence(seed)`, and its children feed the hidden state, the
attacker, the defender, the defender's own noise in a general-sum game, and the moves of a Markov
game. No stream depends on how many runs there are.
"""

import secrets

from numpy.random import SeedSequence

from codipas._common import checks

STATE, ATTACKER, DEFENDER, DEFENDER_NOISE, MOVES = range(5)
SEATS = ATTACKER, DEFENDER  # by side
MOST_RUNS = 2**32


def checked_seed(seed: object) -> int:
    """The seed given, or a fresh one that is short enough to retype and safe in JSON."""
    return secrets.randbits(48) if seed is None else checks.count("seed", seed, low=0)


def checked_run(run: object) -> int:
    return checks.count("run", run, low=0, high=MOST_RUNS - 1)


def stream_seed(seed: int, run: int, stream: int, episode: int = 0) -> SeedSequence:
    key = (run, stream, episode) if episode else (run, stream)
    return SeedSequence(seed, spawn_key=key)

"""Some instructions are chosen by the processor's features. No number may depend on them."""

import os
import subprocess
import sys

import pytest

from codipas._compiler.machine_code import has

DIGESTS = """
import hashlib
import numpy as np
from codipas.compiler.machine_code import has
from codipas.envs import Game, Uniform
from codipas.runner import simulate

print(has("avx512f"))
for n in (2, 3, 10):
    game = Game(np.random.default_rng(0).uniform(1, 5, (n, n)), Uniform(1))
    for pair in (("crl1", "anchored"), ("exp3ix", "thompson")):
        result = simulate(game, *pair, 500, 20, 0, progress=False, threads=1)
        played = result.attacker.average_strategy, result.defender.average_strategy
        print(hashlib.sha256(np.array(played)).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.skipif(not has("avx512f"), reason="this compares AVX-512 with AVX2")
def test_avx2_gives_the_same_bits_as_avx512():
    limit = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    wide, narrow = (
        subprocess.check_output([sys.executable, "-c", DIGESTS], env=env, text=True).split()
        for env in (os.environ, os.environ | limit)
    )
    assert (wide[0], narrow[0]) == ("True", "False")
    assert wide[1:] == narrow[1:]

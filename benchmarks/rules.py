"""The cost of the baselines and of users' rules, and the engine on a processor with AVX2 only."""

import math
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from codipas._compiler.machine_code import has
from codipas.runner import play, simulate

from .array_rules import PAIRS, PlainSoftQ, SoftQAgent
from .engine import against_peers, game_of, self_play
from .measure import Row, in_turns

AVX2_ONLY = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}
AVX2_SIZES = [(2, 2048, 200_000, 11, 14), (10, 1024, 100_000, 7, 10)]
ROOT = Path(__file__).parents[1]
READY = """
from codipas.agents import Seat
from {} import {} as Mine
agent = Mine()
agent.reset(Seat({}, (0, 1), 0))
agent.learn(agent.act(), 0.5)
"""


def baselines() -> Iterator[Row]:
    limits = {"q_learner": 4, "ucb": 4, "thompson": 4, "regret_matching": 10}
    jobs = (partial(self_play, 10, 20_000, 128, name) for name in ("crl1", *limits))
    crl1, *others = in_turns(*jobs, per=20_000 * 128)
    for (name, limit), ours in zip(limits.items(), others, strict=True):
        yield Row(f"10×10, {name}", ours, "crl1", crl1, "ns", at_most=limit)


def ready(work: str, *rule: object) -> Row:
    command = [sys.executable, "-c", READY.format(*rule)]
    (ours,) = in_turns(partial(subprocess.run, command, cwd=ROOT / "scripts", check=True), turns=3)
    return Row(f"{work}, ready in a new process", ours, "limit", [3.0] * 3, "s", at_most=1)


def own_rule() -> Iterator[Row]:
    yield ready("A user's rule", "sixth_scheme", "BoltzmannQ", 10)


def array_rules() -> Iterator[Row]:
    for n, rounds in (2, 40_000), (10, 10_000), (100, 1_000):
        run = partial(simulate, game_of(n), runs=128, seed=0, threads=1, records=2, progress=False)
        for pair in PAIRS:
            first = (run(kind(), "fixed", 20).attacker.strategy for kind in pair)
            np.testing.assert_allclose(*first, atol=1e-9)
            jobs = (partial(run, kind(), kind(), rounds) for kind in pair)
            arrays, loops = in_turns(*jobs, per=rounds * 128)
            work = f"{n}×{n}, {pair[0].__name__} in arrays"
            yield Row(work, arrays, "in loops", loops, "ns", at_most=1.2)
        yield ready(f"Optimistic with {n} actions", "bench.array_rules", "Optimistic", n)
    game = game_of(10)
    jobs = (partial(play, game, k(), k(), 5000, seed=0) for k in (PlainSoftQ, SoftQAgent))
    plain, ordinary = in_turns(*jobs, per=5000)
    yield Row("10×10, SoftQ as plain Python", plain, "an agent", ordinary, "µs", at_most=math.inf)


def avx2_rows() -> list[Row]:
    return [row for row in against_peers(AVX2_SIZES, ", AVX2 only", 10) if row.peer == "JAX"]


def avx2_only() -> Iterator[Row]:
    """Measure this processor as it is if it has only AVX2, and otherwise limit both sides to that.

    Both compilers read their limit on import, so those rows come from another process. JAX's limit
    binds the code that it generates. Its ready-made YNNPACK kernels, among them an exponential,
    still use AVX-512, which is to its advantage. A processor with no AVX2 gets no rows.
    """
    if has("avx512f"):
        command = [sys.executable, "-m", "benchmarks.rules"]
        output = subprocess.check_output(command, cwd=ROOT, env=os.environ | AVX2_ONLY)
        yield from pickle.loads(output)
    elif has("avx2"):
        yield from avx2_rows()


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(avx2_rows()))

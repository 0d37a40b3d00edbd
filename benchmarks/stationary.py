"""Nash equilibria of general-sum Markov games, beside sGameSolver."""

import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from codipas import MarkovGame
from codipas.analysis import nash_equilibrium

from .measure import Row, in_turns

HERE = Path(__file__).parent
DISCOUNT, ACTIONS = 0.95, 4
# The peer is stopped after this many seconds, which then count as its time.
PATIENCE = 60


@cache
def peer_python() -> Path:
    """sGameSolver needs NumPy 1, so it gets an environment of its own."""
    python = HERE.parent / ".venv-sgamesolver" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "numpy<2"]
    subprocess.run([*install, "cython", "matplotlib", "pandas", "scipy", "wheel"], check=True)
    subprocess.run([*install, "--no-build-isolation", "sgamesolver==1.0.2"], check=True)
    return python


def peer_seconds(payoffs: np.ndarray, moves: np.ndarray) -> float:
    """Take the quicker of its two methods."""
    best = float(PATIENCE)
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, payoffs=payoffs, moves=moves, discount=DISCOUNT)
        for method in ("LogTracing", "QRE"):
            command = [peer_python(), HERE / "sgamesolver_peer.py", file.name, method]
            try:
                # It takes a few seconds to start, which are not counted.
                done = subprocess.run(command, capture_output=True, check=True, timeout=best + 4)
            except subprocess.TimeoutExpired:
                continue
            best = min(best, float(done.stdout.split()[-1]))
    return best


def random_game(seed: int, n_states: int, successors: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw payoffs [state, side, row, column] and transitions [state, row, column, state]."""
    rng = np.random.default_rng(seed)
    shape = n_states, ACTIONS, ACTIONS, n_states
    moves = rng.random(shape) * (rng.random(shape).argsort(axis=-1) < successors)
    return rng.random((n_states, 2, ACTIONS, ACTIONS)), moves / moves.sum(axis=-1, keepdims=True)


def rows() -> Iterator[Row]:
    for n_states, n_games in ((16, 7), (64, 3)):
        for kind, successors in (("dense", n_states), ("three next states", 3)):
            ours, theirs = [], []
            for seed in range(n_games):
                payoffs, moves = random_game(seed, n_states, successors)
                game = MarkovGame(payoffs[:, 0], moves, DISCOUNT, defender_payoffs=payoffs[:, 1])
                solve = partial(nash_equilibrium, game, progress=False)
                ours.append(statistics.median(in_turns(solve, turns=3)[0]))
                theirs.append(peer_seconds(payoffs, moves))
            peer = "sGameSolver"
            if stopped := sum(math.isclose(seconds, PATIENCE) for seconds in theirs):
                peer += f", stopped in {stopped}"
            work = f"`nash_equilibrium`, {n_games} games of {n_states} states, {kind}"
            yield Row(work, ours, peer, theirs, "ms", 10, 50)

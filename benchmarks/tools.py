"""The solver, the table reader and the tournament."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from codipas.analysis import saddle_point
from codipas.envs import Game, load_game
from codipas.runner import simulate, tournament

from .growth import LINEAR, peak_memory
from .measure import Row, in_turns


def solver() -> Iterator[Row]:
    import nashpy

    matrix = np.random.default_rng(0).random((500, 500))
    works = partial(saddle_point, Game(matrix)), nashpy.Game(matrix).linear_program
    ours, theirs = in_turns(*works, turns=3)
    yield Row("`saddle_point`, 500×500", ours, "Nashpy", theirs, "s", 1)


def files() -> Iterator[Row]:
    matrix = np.random.default_rng(0).normal(size=(2000, 2000))
    with TemporaryDirectory() as folder:
        loads = {}
        for rows in (2000, 200, 2):
            path = Path(folder, f"{rows}.csv")
            np.savetxt(path, matrix[:rows], fmt="%.6f", delimiter=",")
            loads[rows] = partial(load_game, path)
        plain = partial(np.loadtxt, Path(folder, "2000.csv"), delimiter=",")
        large, theirs, small = in_turns(loads[2000], plain, loads[200])
        yield Row("A 2,000×2,000 CSV", large, "`numpy.loadtxt`", theirs, "s", at_most=3)
        yield Row("Time to read it", large, "200×2,000", small, "s", at_most=LINEAR)
        large, small = ([peak_memory(loads[2], loads[rows])[1]] for rows in (2000, 200))
        yield Row("Memory to read it", large, "200×2,000", small, "MB", at_most=LINEAR)


def tournaments() -> Iterator[Row]:
    entrants = ["crl1", "rl2", "exp3ix", "anchored"]
    size = {"rounds": 50_000, "runs": 128, "seed": 0, "progress": False}

    def matches() -> None:
        for attacker, defender in product(entrants, entrants):
            simulate("hosts", attacker, defender, **size)

    ours, theirs = in_turns(partial(tournament, "hosts", entrants, entrants, **size), matches)
    yield Row("A tournament of 16 matches", ours, "16 calls of `simulate`", theirs, "s", at_most=1)

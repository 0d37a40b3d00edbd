"""The solvers of general-sum and Markov games."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from codipas.analysis import nash_equilibria, nash_equilibrium, saddle_point
from codipas.envs import Game, MarkovGame, load_game

from .growth import LINEAR
from .measure import Row, in_turns


def general_sum() -> Iterator[Row]:
    import nashpy
    from quantecon import game_theory

    rng = np.random.default_rng(0)
    a, b = rng.random((2, 8, 8))
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = in_turns(
            partial(nash_equilibria, Game(a, defender_matrix=b)),
            lambda: list(nashpy.Game(a, b).support_enumeration()),
            turns=3,
        )
    yield Row("`nash_equilibria`, 8×8", ours, "Nashpy's support enumeration", theirs, "ms", 10)

    # Most random games have a pure equilibrium, which is found at a glance.
    times: dict[bool, list[list[float]]] = {True: [], False: []}
    for a, b in rng.random((61, 2, 100, 100)):
        peer = game_theory.NormalFormGame([game_theory.Player(a), game_theory.Player(b.T)])
        works = partial(nash_equilibrium, Game(a, defender_matrix=b))
        both = in_turns(works, partial(game_theory.lemke_howson, peer), turns=1)
        has_pure = ((a == a.max(axis=0)) & (b == b.max(axis=1, keepdims=True))).any()
        times[bool(has_pure)].append([samples[0] for samples in both])
    # The peer follows one path, which is short in most games and very long in a few.
    sets = (
        (statistics.median, "", times[True] + times[False], 3),
        (statistics.median, " with no pure one", times[False], math.inf),
        (statistics.mean, " with no pure one", times[False], math.inf),
    )
    for average, which, pairs, most in sets:
        ours, theirs = ([average(column)] for column in zip(*pairs, strict=True))
        work = f"`nash_equilibrium`, the {average.__name__} of {len(pairs)} 100×100 games{which}"
        yield Row(work, ours, "QuantEcon's Lemke–Howson", theirs, "ms", at_most=most)


def markov() -> Iterator[Row]:
    games = {
        "soccer": (soccer(0.99), 5, 30),
        "`campaign` of 1,000 stages": (load_game("campaign,n=1000,discount=0.99"), 5, 30),
        "a dense random game of 200 states": (random_game(200, 200), None, None),
    }
    for name, (game, least, goal) in games.items():
        peer = shapley_iteration(game)
        assert abs(peer() - saddle_point(game).values).max() <= 2 * tolerance(game)
        ours, theirs = in_turns(partial(saddle_point, game), peer, turns=3)
        work = f"`saddle_point`, {name}, γ = 0.99"
        yield Row(work, ours, "Shapley iteration on QuantEcon", theirs, "ms", least, goal)
    for name, make in (
        ("`campaign`", lambda n: load_game(f"campaign,n={n},discount=0.99")),
        ("a sparse random game", lambda n: random_game(n, 3)),
    ):
        large, small = in_turns(*(partial(saddle_point, make(n)) for n in (10_000, 1000)))
        yield Row(f"Solving {name} of 10,000 states", large, "1,000", small, "ms", at_most=LINEAR)


def tolerance(game: MarkovGame) -> float:
    """The peer's, which is ten times as loose as ours."""
    return float(1e-8 * game.horizon * np.ptp(game.payoff_range))


def shapley_iteration(game: MarkovGame) -> Callable[[], Any]:
    """It stops once the least and the greatest change bracket the values closely enough."""
    payoffs, ahead = np.array(game.payoffs), game.discount / (1 - game.discount)

    def solve() -> Any:
        values, low, high = np.zeros(game.n_states), -math.inf, math.inf
        while ahead * (high - low) / 2 > tolerance(game):
            onward = (game.transitions @ values).reshape(payoffs.shape)
            change = stage_values()(payoffs + game.discount * onward) - values
            values += change
            # An end is a state whose value never changes.
            bracket = np.append(change, 0.0) if game.may_end else change
            low, high = bracket.min(), bracket.max()
        return values + ahead * (low + high) / 2

    return solve


@cache
def stage_values() -> Any:
    from numba import njit
    from quantecon.optimize import minmax

    return njit(lambda stack: np.array([minmax(matrix)[0] for matrix in stack]))


def random_game(n: int, targets: int) -> MarkovGame:
    rng = np.random.default_rng(0)
    onward = (rng.integers(n, size=(9 * n, targets)) if targets < n else np.arange(n)).ravel()
    places = np.repeat(np.arange(9 * n), targets), np.resize(onward, 9 * n * targets)
    chances = rng.dirichlet(np.ones(targets), 9 * n).ravel()
    moves = sparse.coo_array((chances, places), shape=(9 * n, n))
    return MarkovGame(rng.random((n, 3, 3)), moves, 0.99)


def soccer(discount: float) -> MarkovGame:
    """OpenSpiel's `markov_soccer`, with a state for each picture of the pitch."""
    import pyspiel

    def outcomes(state: Any, chance: float) -> Iterator[tuple[Any, float]]:
        if not state.is_chance_node():
            yield state, chance
            return
        for action, share in state.chance_outcomes():
            yield from outcomes(state.child(action), chance * share)

    def pitch(state: Any) -> str:
        return "".join(str(state).splitlines()[:4])

    states = [
        state for state, _ in outcomes(pyspiel.load_game("markov_soccer").new_initial_state(), 1)
    ]
    places, payoffs, moves = {pitch(state): s for s, state in enumerate(states)}, [], []
    for state in states:  # It grows as they are found.
        for actions in np.ndindex(5, 5):
            (after := state.clone()).apply_actions(list(actions))
            payoffs.append(0.0)
            for reached, chance in outcomes(after, 1.0):
                if reached.is_terminal():
                    payoffs[-1] += chance * reached.returns()[0]
                    continue
                if (s := places.setdefault(pitch(reached), len(states))) == len(states):
                    states.append(reached)
                moves.append((chance, len(payoffs) - 1, s))
    chances, *cells = zip(*moves, strict=True)
    transitions = sparse.coo_array((chances, tuple(cells)), shape=(len(payoffs), len(states)))
    return MarkovGame(np.reshape(payoffs, (-1, 5, 5)), transitions, discount, may_end=True)

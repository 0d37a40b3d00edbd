"""The engine on Markov and general-sum games."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from codipas.envs import Game, MarkovGame, Uniform
from codipas.runner import Result, simulate

from .engine import check_same_work, game_of
from .measure import Row, in_turns

SUCCESSORS = 10


def random_game(n_states: int) -> MarkovGame:
    """3×3 in every state, with ten next states to each cell, and γ = 0.9."""
    rng, n_cells = np.random.default_rng(0), 9 * n_states
    states = (rng.integers(n_states, size=(n_cells, 1)) + np.arange(SUCCESSORS)) % n_states
    chances = rng.dirichlet(np.ones(SUCCESSORS), n_cells)
    entries = chances.ravel(), (np.arange(n_cells).repeat(SUCCESSORS), states.ravel())
    moves = sparse.coo_array(entries, shape=(n_cells, n_states))
    return MarkovGame(rng.uniform(1, 5, (n_states, 3, 3)), moves, 0.9, noise=Uniform(1))


def self_play(game: Game | MarkovGame, rounds: int, runs: int, records: int = 2) -> Result:
    return simulate(game, "crl1", "crl1", rounds, runs, 0, records=records, progress=False)


def with_jax(game: MarkovGame, rounds: int, runs: int, generator: str) -> Callable[[], np.ndarray]:
    """CRL1 per state as one scan. It returns the attacker's last strategies [run, state·action]."""
    import jax
    from jax import numpy as xp

    jax.config.update("jax_enable_x64", True)
    (low, high), gamma, horizon = game.payoff_range, game.discount, game.horizon
    n, width, run = game.n_states, high - low, xp.arange(runs)
    payoffs = xp.asarray(np.array(game.payoffs))
    moves = xp.asarray(game.transitions.toarray().cumsum(axis=1)[:, :-1].reshape(n, 3, 3, -1))

    def start(low: float) -> Any:
        # A state's strategy, estimates, strategy sum and visits lie together, for one gather.
        row = xp.array([1 / 3] * 3 + [low + width / 2] * 3 + [0.0] * 4)
        return xp.tile(row, (runs, n, 1)), xp.full((runs, n), horizon * (low + width / 2))

    def learn(player: Any, row: Any, low: float, s: Any, a: Any, paid: Any, after: Any) -> Any:
        (table, values), (x, u, total, t) = player, xp.split(row, [3, 6, 9], axis=1)
        least, most, y = values.min(axis=1), values.max(axis=1), paid + gamma * values[run, after]
        lesson = low + width * (y - low - gamma * least) / (width + gamma * (most - least))
        weights = xp.exp((u - u.max(axis=1, keepdims=True)) * (120 / width))
        moved = x + (weights / weights.sum(axis=1, keepdims=True) - x) / (t + 10)
        step = xp.minimum(1, xp.exp(-0.55 * xp.log(t + 10)) / x)
        u = xp.where(xp.arange(3) == a[:, None], u + step * (lesson[:, None] - u), u)
        row, value = xp.concatenate([moved, u, total + x, t + 1], axis=1), values[run, s]
        value += (y - value) / (1 + t[:, 0] / horizon)
        sure = {"unique_indices": True, "indices_are_sorted": True, "mode": "promise_in_bounds"}
        return table.at[run, s].set(row, **sure), values.at[run, s].set(value, **sure)

    @jax.jit
    def play(key: Any) -> Any:
        def one_round(carry: Any, t: Any) -> Any:
            players, s = carry
            draws = jax.random.uniform(jax.random.fold_in(key, t), (5, runs))
            s = xp.where(t % game.episode_length == 0, (draws[4] * n).astype(int), s)
            rows = [table[run, s] for table, _ in players]
            a, b = (
                (r[:, 0] <= u) + 0 + (r[:, 0] + r[:, 1] <= u)
                for r, u in zip(rows, draws[:2], strict=True)
            )
            paid = payoffs[s, a, b] + 2 * draws[2] - 1
            after = (moves[s, a, b] <= draws[3][:, None]).sum(axis=1)
            attacker = learn(players[0], rows[0], low, s, a, paid, after)
            return ((attacker, learn(players[1], rows[1], -high, s, b, -paid, after)), after), None

        first = (start(low), start(-high)), xp.zeros(runs, int)
        return jax.lax.scan(one_round, first, xp.arange(rounds))[0][0][0][0][:, :, :3]

    return lambda: np.asarray(play(jax.random.key(0, impl=generator))).reshape(runs, -1)


def against_jax() -> Iterator[Row]:
    game, rounds, runs = random_game(10), 50_000, 256
    trials = {name: with_jax(game, 2000, runs, name) for name in ("threefry2x32", "rbg")}
    for peer in trials.values():
        check_same_work(
            self_play(game, 2000, runs).attacker.strategy[:, -1].reshape(runs, -1), peer()
        )
    times = dict(zip(trials, map(min, in_turns(*trials.values(), turns=3)), strict=True))
    peer = with_jax(game, rounds, runs, min(times, key=times.__getitem__))
    engine = partial(self_play, game, rounds, runs, 201)
    ours, theirs = in_turns(engine, peer, per=rounds * runs, turns=5)
    yield Row("CRL1 per state, 10 states of 3×3, 256 runs", ours, "JAX", theirs, "ns", 4, 10)


def by_states() -> Iterator[Row]:
    rounds, runs = 200_000, 32
    jobs = (partial(self_play, random_game(n), rounds, runs) for n in (10, 100, 1000))
    few, *more = in_turns(*jobs, per=rounds * runs, turns=3)
    for n, samples in zip((100, 1000), more, strict=True):
        yield Row(f"A round with {n:,} states", samples, "10 states", few, "ns", at_most=np.inf)


def general_sum() -> Iterator[Row]:
    for n, runs, rounds in [(2, 2048, 50_000), (10, 1024, 20_000)]:
        zero_sum = game_of(n)
        own = np.random.default_rng(1).uniform(1, 5, (n, n))
        games = Game(zero_sum.matrix, Uniform(1), defender_matrix=own), zero_sum
        jobs = (partial(self_play, game, rounds, runs, 201) for game in games)
        ours, theirs = in_turns(*jobs, per=rounds * runs)
        yield Row(f"{n}×{n}, general-sum", ours, "constant-sum", theirs, "ns", at_most=1.3)
    zero_sum, rounds, runs = random_game(10), 50_000, 256
    own = np.random.default_rng(1).random(np.shape(zero_sum.payoffs))
    games = replace(zero_sum, defender_payoffs=own), zero_sum
    jobs = (partial(self_play, game, rounds, runs, 201) for game in games)
    ours, theirs = in_turns(*jobs, per=rounds * runs)
    yield Row("10 states of 3×3, general-sum", ours, "constant-sum", theirs, "ns", at_most=1.2)

"""A user's loop over `parallel_vec_env` with two `Batched` learners."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

from codipas.agents import CRL1, Batched, PerState
from codipas.envs import MarkovGame, parallel_env, parallel_vec_env
from codipas.runner import simulate

from .measure import Row, Work, in_turns

COPIES = 1024


def batched_loop(game: str, copies: int, rounds: int) -> Work:
    """Return work that plays so many rounds, and carries on from where it stopped."""
    envs = parallel_vec_env(copies, game, autoreset_mode="SameStep")
    seen, _ = envs.reset(seed=0)
    players = {name: Batched(CRL1()) for name in envs.possible_agents}
    for name, player in players.items():
        player.reset(envs.seat(name))

    def work() -> None:
        nonlocal seen
        for _ in range(rounds):
            actions = {name: player.act(seen[name]) for name, player in players.items()}
            seen, payoffs, *_ = envs.step(actions)
            for name, player in players.items():
                player.learn(actions[name], payoffs[name], envs.next_states)

    return work


def single_loop(game: str, rounds: int) -> Work:
    """Return the same for one copy, by `parallel_env` and the learners as they are."""
    env = parallel_env(game)
    seen, _ = env.reset(seed=0)
    has_states = isinstance(env.game, MarkovGame)
    players = {name: PerState(CRL1()) if has_states else CRL1() for name in env.possible_agents}
    for name, player in players.items():
        player.reset(env.seat(name))

    def work() -> None:
        nonlocal seen
        for _ in range(rounds):
            actions = {name: player.act(seen[name]) for name, player in players.items()}
            seen, payoffs, terminations, *_ = env.step(actions)
            for name, player in players.items():
                if has_states:
                    reached = None if terminations[name] else seen[name]
                    player.learn(actions[name], payoffs[name], reached)
                else:
                    player.learn(actions[name], payoffs[name])
            if not env.agents:
                seen, _ = env.reset()

    return work


def peak_bytes(copies: int, rounds: int) -> list[float]:
    tracemalloc.start()
    batched_loop("intrusion", copies, rounds)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [peak]


def rows() -> Iterator[Row]:
    for game, rounds in (("intrusion", 32_000), ("campaign", 4000)):
        engine = partial(simulate, game, "crl1", "crl1", rounds, COPIES, 0, threads=1, records=2)
        works = batched_loop(game, COPIES, rounds), single_loop(game, rounds), engine
        ours, single, engines = in_turns(*works, per=rounds * COPIES)
        work, single = f"Own loop, `{game}`, 1,024 copies", [s * COPIES for s in single]
        yield Row(work, ours, "a copy at a time", single, "ns", 100, 500)
        yield Row(work, ours, "`simulate` on one thread", engines, "ns", at_most=4)

    usual = peak_bytes(1024, 10_000)
    more, longer = peak_bytes(8192, 10_000), peak_bytes(1024, 50_000)
    yield Row("Memory of that loop, 8,192 copies", more, "1,024 copies", usual, "MB", at_most=8.8)
    yield Row("Memory of it over 50,000 rounds", longer, "10,000", usual, "MB", at_most=1.1)

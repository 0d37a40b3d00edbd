"""The round-by-round paths, against other libraries' own."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium

from codipas.envs import SingleAgentEnv, load_game, parallel_env
from codipas.runner import play

from .measure import Row, in_turns

ROUNDS = 20_000


def boltzmann_pair() -> None:
    import pyspiel
    from open_spiel.python.algorithms.boltzmann_tabular_qlearner import BoltzmannQLearner
    from open_spiel.python.rl_environment import Environment

    matrix = load_game("intrusion").matrix
    env = Environment(pyspiel.create_matrix_game(matrix.tolist(), (-matrix).tolist()))
    agents = [BoltzmannQLearner(player, 2) for player in (0, 1)]
    for _ in range(ROUNDS):
        start = env.reset()
        end = env.step([agent.step(start).action for agent in agents])
        for agent in agents:
            agent.step(end)


def step_parallel(env: Any) -> None:
    env.reset(seed=0)
    actions = dict(zip(env.agents, (0, 1), strict=True))
    for _ in range(ROUNDS):
        env.step(actions)


def balancing_actions(cart_pole: Any) -> list[int]:
    """Actions that keep the pole up, so that no reset is timed."""
    state, actions = cart_pole.reset(seed=0)[0], []
    for _ in range(ROUNDS):
        actions.append(int(state @ [0.5, 1, 10, 2] > 0))
        state, _, fallen, _, _ = cart_pole.step(actions[-1])
        if fallen:
            raise RuntimeError("the pole fell")
    return actions


def step_single(env: Any, actions: list[int]) -> None:
    env.reset(seed=0)
    for action in actions:
        env.step(action)


def rows() -> Iterator[Row]:
    from pettingzoo.classic.rps import rps

    match = partial(play, "intrusion", "crl1", "crl1", ROUNDS, 0, progress=False)
    ours, theirs = in_turns(match, boltzmann_pair, per=ROUNDS)
    yield Row("`play`", ours, "OpenSpiel's `BoltzmannQLearner` pair", theirs, "µs", 6, 15)

    envs = parallel_env(max_cycles=ROUNDS), rps.parallel_env(max_cycles=ROUNDS)
    ours, theirs = in_turns(*(partial(step_parallel, env) for env in envs), per=ROUNDS)
    yield Row("`env.step`", ours, "PettingZoo's `rps`", theirs, "µs", 15, 30)

    cart_pole = gymnasium.make("CartPole-v1").unwrapped
    envs = SingleAgentEnv(opponent="crl1", max_cycles=ROUNDS), cart_pole
    actions = balancing_actions(cart_pole)
    ours, theirs = in_turns(*(partial(step_single, env, actions) for env in envs), per=ROUNDS)
    yield Row("`SingleAgentEnv.step`", ours, "`CartPole-v1`", theirs, "µs", 1)

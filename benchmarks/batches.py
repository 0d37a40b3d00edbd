"""`simulate` with an outside agent that plays all runs at once, and with one run at a time."""

import importlib.util
import logging
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from codipas.agents import PolicyAgent, Seat
from codipas.envs import SingleAgentEnv
from codipas.runner import simulate

from .measure import Row, in_turns

EPSILON, STEP = 0.1, 0.05


class Greedy:
    """ε-greedy, written for one run: it does no more with NumPy than one run needs."""

    def reset(self, seat: Seat) -> None:
        self.rng, self.estimates = np.random.default_rng(seat.seed), np.zeros(seat.n_actions)

    def act(self, observation: Any) -> Any:
        u = self.rng.random()
        return int(u * len(self.estimates) / EPSILON if u < EPSILON else self.estimates.argmax())

    def learn(self, action: Any, payoff: Any) -> None:
        self.estimates[action] += STEP * (payoff - self.estimates[action])


class BatchedGreedy:
    batched = True

    def reset(self, seat: Seat) -> None:
        self.rng, self.n_actions = np.random.default_rng(seat.seed), seat.n_actions
        self.estimates = np.zeros((seat.runs, seat.n_actions))
        self.cells, self.firsts = self.estimates.reshape(-1), np.arange(seat.runs) * seat.n_actions

    def act(self, observations: Any) -> Any:
        u = self.rng.random(len(observations))
        at_random = (u * (self.n_actions / EPSILON)).astype(np.int64)
        return np.where(u < EPSILON, at_random, self.estimates.argmax(axis=1))

    def learn(self, actions: Any, payoffs: Any) -> None:
        played = self.firsts + actions
        old = self.cells[played]
        self.cells[played] = old + STEP * (payoffs - old)


class RunAtATime(PolicyAgent):
    """An override keeps a policy out of batches, so its network is asked once for each run."""

    def learn(self, action: int, payoff: float, next_state: int | None = None) -> None:
        pass


def side_by_side(batched: Any, alone: Any, rounds: int, runs: int, few: int) -> list[list[float]]:
    """Seconds for a run's round. Runs played one by one cost alike, so `few` of them will do."""
    job = partial(simulate, "intrusion", defender="crl1", rounds=rounds, seed=0, threads=1)
    logging.disable(logging.WARNING)
    try:
        works = partial(job, batched, runs=runs), partial(job, alone, runs=few)
        ours, theirs = in_turns(*works, per=rounds, turns=5)
    finally:
        logging.disable(logging.NOTSET)
    return [[time / runs for time in ours], [time / few for time in theirs]]


def batched_agent() -> Iterator[Row]:
    ours, theirs = side_by_side(BatchedGreedy(), Greedy(), 8000, runs=1024, few=8)
    work = "`simulate`, batched NumPy ε-greedy, 1,024 runs"
    yield Row(work, ours, "a run at a time", theirs, "ns", at_least=60, goal=200)


def seated_model() -> Iterator[Row]:
    if importlib.util.find_spec("stable_baselines3") is None:
        print("The seated PPO model is left out: it needs the sb3 extra.", file=sys.stderr)
        return
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", SingleAgentEnv("intrusion", "crl1"), seed=0, device="cpu")
    ours, theirs = side_by_side(PolicyAgent(model), RunAtATime(model), 4000, runs=100, few=1)
    work = "`simulate`, seated PPO, 100 runs"
    yield Row(work, ours, "a run at a time", theirs, "µs", at_least=30, goal=80)

"""Copies that are environments of their own, stepped one by one. This works for any opponent."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas.envs.single_agent import SingleAgentEnv, rounds_played

from .autoreset import Mask, copies_actions

# Observations, rewards, terminations, truncations, and whether any episode is now over.
Outcome: TypeAlias = tuple[NDArray[Any], NDArray[np.float64], Mask, Mask, bool]


class SeparateCopies:
    """`time_limit` truncates an episode even on the step at which it terminates."""

    def __init__(
        self, envs: list[SingleAgentEnv], time_limit: int | None, seen: Any = None
    ) -> None:
        space: Any = envs[0].observation_space
        self.envs, self.time_limit = envs, time_limit
        self.seen = np.zeros((len(envs), *space.shape), space.dtype) if seen is None else seen

    @property
    def n_actions(self) -> int:
        space: Any = self.envs[0].action_space
        return int(space.n)

    def export_state(self) -> dict[str, Any]:
        return {"envs": self.envs, "observations": self.seen}

    def own_observations(self) -> NDArray[Any]:
        return self.seen.copy()

    def can_reset(self, which: Mask, seeds: Sequence[int | None]) -> bool:
        return True

    def reset(self, which: Mask, seeds: Sequence[int | None], runs: Sequence[int]) -> None:
        for i in np.flatnonzero(which).tolist():
            self.seen[i] = self.envs[i].reset(seed=seeds[i], options={"run": runs[i]})[0]

    def restart(self, which: Mask) -> None:
        for i in np.flatnonzero(which).tolist():
            self.seen[i] = self.envs[i].reset()[0]

    def step(self, actions: Any, restarting: Mask | None) -> Outcome:
        """Copies that are `restarting` begin an episode, in place of playing a round."""
        n = len(self.envs)
        actions = copies_actions("actions", actions, n, self.n_actions).tolist()
        rewards, terminated, truncated = np.zeros(n), np.zeros(n, bool), np.zeros(n, bool)
        for i, env in enumerate(self.envs):
            if restarting is not None and restarting[i]:
                self.seen[i] = env.reset()[0]
            else:
                self.seen[i], rewards[i], terminated[i], truncated[i], _ = env.step(actions[i])
                if self.time_limit and rounds_played(env) >= self.time_limit:
                    truncated[i] = True
        return (
            self.own_observations(),
            rewards,
            terminated,
            truncated,
            bool(terminated.any() or truncated.any()),
        )

"""The game as a PettingZoo turn-based (AEC) environment."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Discrete, Space
from pettingzoo import AECEnv

from codipas._common import checks
from codipas.agents import Seat
from codipas.io.loading import GameLike

from .observations import Observation
from .parallel import AGENT_NAMES, ATTACKER, DEFENDER, View, ZeroSumEnv, known_agent
from .rendering import Frame


class TurnBasedEnv(View, AECEnv):  # type: ignore[misc]
    """The attacker moves and then the defender, who learns nothing of that move.

    The first move is only held back. The second plays the round in the parallel environment.
    """

    metadata: ClassVar[dict[str, Any]] = deepcopy(ZeroSumEnv.metadata) | {"is_parallelizable": True}
    _STORED_ATTRIBUTES: ClassVar = {
        "parallel_env": "_parallel",
        "observations": "_observations",
        "attacker_action": "_row",
    }

    def __init__(
        self,
        game: GameLike = "intrusion",
        max_cycles: int = 8000,
        render_mode: str | None = None,
        *,
        history: int = 0,
    ) -> None:
        self._parallel = ZeroSumEnv(game, max_cycles, render_mode, history=history)
        self.render_mode = render_mode
        self.possible_agents = list(AGENT_NAMES)
        self.agents: list[str] = []
        self.rewards: dict[str, float] = {}
        self.observation_spaces = self._parallel.observation_spaces
        self.action_spaces = self._parallel.action_spaces

    def observation_space(self, agent: str) -> Space[Any]:
        return self._parallel.observation_space(agent)

    def action_space(self, agent: str) -> "Discrete[np.int64]":
        return self._parallel.action_space(agent)

    def seat(self, agent: str) -> Seat:
        """All that `agent` may know, with a seed of its own for this episode."""
        return self._parallel.seat(agent)

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> None:
        """Start an episode. The seed and options are those of the parallel environment."""
        self._observations, self.infos = self._parallel.reset(seed, options)
        self.agents = list(AGENT_NAMES)
        self.agent_selection = ATTACKER
        self.terminations = dict.fromkeys(AGENT_NAMES, False)
        self.truncations = dict.fromkeys(AGENT_NAMES, False)
        self._clear_rewards()
        self._cumulative_rewards = dict(self.rewards)

    def observe(self, agent: str) -> Observation:
        self._parallel.check_started("observe")
        return self._observations[known_agent(agent)].copy()

    def last(self, observe: bool = True) -> Any:
        self._parallel.check_started("last")
        if not self.agents:
            self._parallel.check_running()
        return *super().last(observe)[:-1], dict(self.infos[self.agent_selection])

    def agent_iter(self, max_iter: int = 2**63) -> Any:
        self._parallel.check_started("agent_iter")
        return super().agent_iter(max_iter)

    def step(self, action: Any) -> None:
        """Move for `agent_selection`. A step that is refused changes nothing."""
        if not self.agents:
            self._parallel.check_running()
        if not self._parallel.agents:
            if action is not None:
                raise ValueError(
                    f"the episode is over, so the last action of {self.agent_selection} "
                    f"must be None, not {checks.shown(action)}"
                )
            # PettingZoo deletes the agent from these dicts, which the caller may have kept.
            for name in ("rewards", "terminations", "truncations", "infos"):
                setattr(self, name, dict(getattr(self, name)))
            self._was_dead_step(None)
        elif self.agent_selection == ATTACKER:
            self._row = checks.action_index(f"the action of {ATTACKER}", action, self.game.shape[0])
            self._clear_rewards()
            self._cumulative_rewards[ATTACKER] = 0.0
            self.agent_selection = DEFENDER
        else:
            played = self._parallel.step({ATTACKER: self._row, DEFENDER: action})
            self._observations, self.rewards, self.terminations, self.truncations, self.infos = (
                played
            )
            self._cumulative_rewards = dict(self.rewards)
            self.agent_selection = ATTACKER

    def render(self) -> Frame:
        """The rounds that both players have finished; a first move alone never shows."""
        return self._parallel.render()

    def close(self) -> None:
        """There is nothing to release, but PettingZoo asks for this beside `render`."""

    def _clear_rewards(self) -> None:
        # PettingZoo's own writes the integer 0, into a dict that the caller may have kept.
        self.rewards = dict.fromkeys(self.agents, 0.0)


def env(
    game: GameLike = "intrusion",
    max_cycles: int = 8000,
    render_mode: str | None = None,
    *,
    history: int = 0,
) -> TurnBasedEnv:
    """The game as a PettingZoo turn-based (AEC) environment, in which the attacker moves first.

    The settings and observations are those of `parallel_env`.

    >>> turns = env("matching_pennies")
    >>> turns.reset(seed=0)
    >>> turns.step(0)
    >>> turns.step(1)
    >>> turns.rewards
    {'attacker_0': -1.0, 'defender_0': 1.0}
    """
    return TurnBasedEnv(game, max_cycles, render_mode, history=history)

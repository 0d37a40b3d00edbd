"""The game as a PettingZoo parallel environment."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np
from gymnasium import logger
from gymnasium.spaces import Discrete, Space
from pettingzoo import ParallelEnv

from codipas._common import checks
from codipas._common.state import Stateful
from codipas._engine.nature import Nature, NatureState
from codipas.agents import Seat
from codipas.agents.adapters.history import History, checked_history
from codipas.agents.protocol import END
from codipas.games import seeds
from codipas.games.cells import cells_of
from codipas.games.seats import seat_of
from codipas.io.loading import GameLike, load_game

from .observations import (
    Observation,
    blank_observation,
    first_observation,
    observation_bounds,
    observation_space,
    sees_states,
)
from .rendering import RENDER_MODES, Frame, Renderer

ATTACKER, DEFENDER = AGENT_NAMES = ("attacker_0", "defender_0")

Infos: TypeAlias = dict[str, dict[str, Any]]
Step: TypeAlias = tuple[
    dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos
]

neither = dict.fromkeys(AGENT_NAMES, False).copy  # quicker than building the dict


class ZeroSumEnv(Stateful, ParallelEnv):  # type: ignore[misc]
    """Both players move at once, and each is told its own payoff and nothing else.

    It plays every kind of game; see `parallel_env`. Beyond PettingZoo's interface, `game`, `seat`
    and `max_cycles` are for users, and the rest is for the environments that are built on this one.
    """

    metadata: ClassVar[dict[str, Any]] = {
        "name": "zero_sum_v0",
        "render_modes": list(RENDER_MODES),
        "render_fps": 10,
    }
    _STORED_ATTRIBUTES: ClassVar = {
        "game": "_game",
        "max_cycles": "_max_cycles",
        "history_length": "_history",
        "episode": "_episode",
        "round": "round",
    }
    _DERIVED_ATTRIBUTES = (
        *("_constant", "_sees_states", "_rows", "_columns", "_low", "_high"),
        *("_histories", "_is_plain", "_renderer", "nature"),
    )

    def __init__(
        self,
        game: GameLike = "intrusion",
        max_cycles: int = 8000,
        render_mode: str | None = None,
        *,
        history: int = 0,
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise ValueError(checks.unknown("render mode", render_mode, RENDER_MODES))
        self.max_cycles, self.render_mode = max_cycles, render_mode
        self.possible_agents = list(AGENT_NAMES)
        self._history = checked_history(history)
        self._episode: tuple[int, int, int] | None = None  # the seed, the run and the episode
        self.game = game

    @property
    def game(self) -> Any:
        """Setting it closes the episode and renews the spaces. Call `reset` next."""
        return self._game

    @game.setter
    def game(self, source: GameLike) -> None:
        game: Any = load_game(source)
        history = checked_history(self._history, sees_states(game))
        self._bind_game(game)
        self.observation_spaces = {
            name: observation_space(game, side, history) for side, name in enumerate(AGENT_NAMES)
        }
        self.action_spaces = {ATTACKER: Discrete(self._rows), DEFENDER: Discrete(self._columns)}
        self.agents: list[str] = []
        self.round = 0

    def _bind_game(self, game: Any) -> None:
        """Set the derived attributes, as they are before the first `reset`."""
        self._game, self._constant, self._sees_states = game, game.constant, sees_states(game)
        self._rows, self._columns = game.shape
        self._low, self._high = observation_bounds(game)
        self._histories = [History(self._history, n) for n in game.shape if self._history]
        self.nature: Any = None
        self._renderer: Renderer | None = None
        self._is_plain = cells_of(game).is_mirrored and not (self._sees_states or self._history)

    @property
    def max_cycles(self) -> int:
        return self._max_cycles

    @max_cycles.setter
    def max_cycles(self, rounds: int) -> None:
        self._max_cycles = checks.count("max_cycles", rounds)

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[known_agent(agent)]

    def action_space(self, agent: str) -> "Discrete[np.int64]":
        return self.action_spaces[known_agent(agent)]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        """Start an episode. Without a seed, the random stream carries on.

        With a seed, `options={"run": i}` replays run i of `simulate`. Other options are ignored.
        """
        if seed is None and self._episode is not None:
            seed, run, episode = self._episode
            self._episode = seed, run, episode + 1
        else:
            seed, run = seeds.checked_seed(seed), seeds.checked_run((options or {}).get("run", 0))
            self._episode, self.nature = (seed, run, 0), None
        if self.nature is None:
            self.nature = Nature.seeded(self._game, *self._episode)
            self._renderer = Renderer(self._game, self.render_mode) if self.render_mode else None
        if self._renderer:
            self._renderer.recent.clear()
        self.round, self.agents = 0, list(AGENT_NAMES)
        self.nature.begin()
        if self._sees_states:
            seen = dict.fromkeys(AGENT_NAMES, np.int64(self.nature.state))
        else:
            seen = self._with_history(first_observation(), first_observation(), 0, 0)
        return seen, {ATTACKER: {}, DEFENDER: {}}

    def seat(self, agent: str) -> Seat:
        """All that `agent` may know, with a seed of its own for this episode."""
        side = AGENT_NAMES.index(known_agent(agent))
        if self._episode is None:
            raise ValueError("call reset before seat: the seats' seeds come from the episode's")
        seed, run, episode = self._episode
        stream = seeds.stream_seed(seed, run, seeds.SEATS[side], episode)
        return seat_of(self.game, side, stream)

    def step(self, actions: Mapping[str, Any]) -> Step:
        """Play one round. A step that is refused changes nothing."""
        try:
            row, column = actions[ATTACKER], actions[DEFENDER]
        except (LookupError, TypeError):
            row = column = None
        if not (
            type(row) is int
            and type(column) is int
            and 0 <= row < self._rows
            and 0 <= column < self._columns
            and len(actions) == 2
            and self.agents
        ):
            row, column = self._checked(actions)
        if self._renderer or not self._is_plain:
            return self._play(row, column)
        # `_play`, written out for a constant sum with no history or rendering: calls are slow.
        payoff = self.nature.attacker_payoff(row * self._columns + column)
        other = self._constant - payoff
        self.round += 1
        truncations = neither()
        if self.round >= self._max_cycles:
            self.agents, truncations = [], dict.fromkeys(AGENT_NAMES, True)
        low, high = self._low, self._high
        attacker_sees, defender_sees = blank_observation(), blank_observation()
        attacker_sees[0] = low if payoff < low else high if payoff > high else payoff
        defender_sees[0] = low if other < low else high if other > high else other
        return (
            {ATTACKER: attacker_sees, DEFENDER: defender_sees},
            {ATTACKER: payoff, DEFENDER: other},
            neither(),
            truncations,
            {ATTACKER: {}, DEFENDER: {}},
        )

    def _play(self, row: int, column: int) -> Step:
        nature = self.nature
        state = nature.state
        payoff, other = nature.payoffs(row, column)
        if self._renderer:
            self._renderer.note(state, row, column, (payoff, other))
        self.round += 1
        terminated, truncated = nature.state == END, self.round >= self._max_cycles
        if self._sees_states:
            truncated = not terminated and (truncated or self.round >= self._game.episode_length)
            seen = dict.fromkeys(AGENT_NAMES, np.int64(state if terminated else nature.state))
        else:
            seen = self._with_history(self._observed(payoff), self._observed(other), row, column)
        if terminated or truncated:
            self.agents = []
        return (
            seen,
            {ATTACKER: payoff, DEFENDER: other},
            {ATTACKER: terminated, DEFENDER: terminated},
            {ATTACKER: truncated, DEFENDER: truncated},
            {ATTACKER: {}, DEFENDER: {}},
        )

    def _observed(self, payoff: float) -> Observation:
        seen, low, high = blank_observation(), self._low, self._high
        seen[0] = low if payoff < low else high if payoff > high else payoff
        return seen

    def _with_history(
        self, first: Observation, second: Observation, row: int, column: int
    ) -> dict[str, Observation]:
        if self._histories:
            first = self._histories[0].extended(first, row)
            second = self._histories[1].extended(second, column)
        return {ATTACKER: first, DEFENDER: second}

    def render(self) -> Frame:
        """Show both players' recent actions and payoffs.

        "ansi" gives text and "rgb_array" an image. "human" has printed each round as it was played.
        """
        if self.render_mode is None:
            logger.warn(f"render() needs a render_mode; choose from {', '.join(RENDER_MODES)}")
            return None
        self.check_started("render")
        return self._renderer.render() if self._renderer else None

    def redraw(self, seed: int) -> None:
        """Take the rest of this episode's draws from another seed."""
        if self.agents:
            state, self.nature = self.nature.state, Nature.seeded(self._game, seed, 0)
            self.nature.state = state

    def resume(self, episode: int, rounds: int, is_over: bool, nature: NatureState) -> None:
        """Go to a later point of the run that a seeded `reset` has just begun."""
        seed, run, _ = self._episode or (0, 0, 0)
        self._episode, self.round = (seed, run, episode), rounds
        self.nature = Nature(self._game, nature)
        if is_over:
            self.agents = []

    def _export_state(self) -> dict[str, Any]:
        renderer = self._renderer
        return {
            "histories": [history.seen for history in self._histories],
            "nature": self.nature and self.nature.export_state(),
            "renderer": renderer and (renderer.mode, list(map(tuple, renderer.recent))),
        }

    def _import_state(self, state: dict[str, Any]) -> None:
        self._bind_game(self._game)
        for history, observation in zip(self._histories, state["histories"], strict=True):
            history.seen[:] = observation
        self.nature = state["nature"] and Nature(self._game, NatureState(*state["nature"]))
        self._renderer = state["renderer"] and Renderer(self._game, *state["renderer"])

    def check_started(self, call: str) -> None:
        if self._episode is None:
            raise ValueError(f"call reset before {call}")

    def check_running(self) -> None:
        self.check_started("the first step")
        if self.nature is None:
            raise ValueError("the game has been changed; call reset")
        if not self.agents:
            raise ValueError(f"the episode ended after {self.round:,} rounds; call reset")

    def _checked(self, actions: Mapping[str, Any]) -> tuple[int, int]:
        self.check_running()
        check_both_act(actions)
        return (
            checks.action_index(f"the action of {ATTACKER}", actions[ATTACKER], self._rows),
            checks.action_index(f"the action of {DEFENDER}", actions[DEFENDER], self._columns),
        )


class FixedSettingError(ValueError, AttributeError):
    """Also an AttributeError, as setting a read-only property raises."""


class FixedSetting:
    """An attribute of an environment that is set once, since much else is built from it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, env: object, owner: type) -> Any:
        return self if env is None else getattr(env, f"_{self.name}")

    def __set__(self, env: object, value: object) -> None:
        if getattr(env, f"_{self.name}", value) != value:
            raise refusal_to_set(self.name)
        setattr(env, f"_{self.name}", value)


def refusal_to_set(name: str) -> FixedSettingError:
    return FixedSettingError(f"this environment's {name} is fixed; make another environment")


class View(Stateful):
    """A base for environments that wrap the parallel one, and share its game and `max_cycles`."""

    _parallel: ZeroSumEnv

    @property
    def game(self) -> Any:
        return self._parallel.game

    @game.setter
    def game(self, game: Any) -> None:
        if game is not self.game:
            raise refusal_to_set("game")

    @property
    def max_cycles(self) -> int:
        return self._parallel.max_cycles

    @max_cycles.setter
    def max_cycles(self, rounds: int) -> None:
        self._parallel.max_cycles = rounds


def known_agent(name: str) -> str:
    if name not in AGENT_NAMES:
        raise ValueError(checks.unknown("agent", name, AGENT_NAMES))
    return name


def check_both_act(actions: Mapping[str, Any]) -> None:
    if not isinstance(actions, Mapping):
        raise ValueError(f"actions must map each agent to its action, not {checks.shown(actions)}")
    for name in actions:
        known_agent(name)
    for name in AGENT_NAMES:
        if name not in actions:
            raise ValueError(f"the action of {name} is missing")


def parallel_env(
    game: GameLike = "intrusion",
    max_cycles: int = 8000,
    render_mode: str | None = None,
    *,
    history: int = 0,
) -> ZeroSumEnv:
    """The game as a PettingZoo parallel environment, with agents attacker_0 and defender_0.

    An observation is [own last payoff, 1 before the first round and 0 after]. In a Markov game it
    is the state's index, and after a termination the state in which play ended. Infos are empty.

    Args:
        max_cycles: The rounds after which an episode is truncated. A Markov game's is truncated
            at its `episode_length` if that is less, and terminated when play ends.
        history: Adds that many of the own last rounds to the observation, newest first: each is
            the payoff, and then the action one-hot. Not for a Markov game.
    """
    return ZeroSumEnv(game, max_cycles, render_mode, history=history)

"""One seat of the game as a Gymnasium environment, with an agent in the other."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar, NamedTuple

import gymnasium
import numpy as np

from codipas._common import checks
from codipas._common.faults import blame, blaming
from codipas._engine.nature import NatureState
from codipas.agents import Agent, Seat
from codipas.agents.adapters.arrays import single, wrap_if_batched
from codipas.agents.adapters.history import History, checked_history
from codipas.agents.adapters.per_state import PerState
from codipas.agents.adapters.warm_start import set_warm_start
from codipas.agents.protocol import knows_states
from codipas.agents.registry import as_agent, copy_of
from codipas.games.cells import ROLES
from codipas.games.seats import seat_of
from codipas.games.seeds import checked_seed
from codipas.io.loading import GameLike

from .observations import Observation, observation_space, sees_states
from .parallel import AGENT_NAMES, FixedSetting, View, ZeroSumEnv


class SingleAgentEnv(View, gymnasium.Env[Any, Any]):
    """Play one role against an opponent that learns from its own payoffs as you play.

    Args:
        opponent: Any agent, or its description. The environment plays a copy, `env.opponent`,
            so one object can serve many environments. In a Markov game that is a `PerState` of
            it, unless it knows about states.
        role: Your own role, "attacker" or "defender".
        keep_learning: Whether the opponent keeps what it has learned when `reset` is given no
            seed. A seeded reset always starts it afresh. By default it does so in a Markov game
            only, whose episodes are too short to learn in.
        history: Adds your own last rounds to your observation, as in `parallel_env`.
        warm_start: For an opponent of ours that has already learned: with True, it starts each
            time from what it had learned. False resets it, and None raises `ValueError`.

    >>> env = SingleAgentEnv("matching_pennies", opponent="fixed,strategy=[1,0]", role="defender")
    >>> observation, info = env.reset(seed=0)
    >>> env.step(1)
    (array([1., 0.], dtype=float32), 1.0, False, False, {})
    """

    # A copy, because Gymnasium's vector environments write in it.
    metadata = deepcopy(ZeroSumEnv.metadata) | {"name": "single_agent_v0"}

    role: Any = FixedSetting()
    _history: History | None = None
    _next_seed: int | None = None  # drawn from a generator that the user has set
    _STORED_ATTRIBUTES: ClassVar = {
        "parallel_env": "_parallel",
        "role": "_role",
        "seated_opponent": "_seated",
        "opponent_observation": "_other_sees",
        "next_seed": "_next_seed",
    }
    _DERIVED_ATTRIBUTES = (
        *("_sees_states", "_me", "_other", "_my_actions", "_other_actions"),
        *("_history", "_player"),
    )

    def __init__(
        self,
        game: GameLike = "intrusion",
        opponent: Agent | str = "crl1",
        role: str = "attacker",
        max_cycles: int = 8000,
        render_mode: str | None = None,
        *,
        keep_learning: bool | None = None,
        history: int = 0,
        warm_start: bool | None = None,
    ) -> None:
        if role not in ROLES:
            raise ValueError(checks.unknown("role", role, ROLES))
        if keep_learning not in (True, False, None):
            raise ValueError(f"keep_learning is True or False, not {checks.shown(keep_learning)}")
        self._parallel = ZeroSumEnv(game, max_cycles, render_mode)
        self.role, self.render_mode = role, render_mode
        self._bind_role(history)
        self.opponent = self._fitted(
            as_agent(opponent if isinstance(opponent, str) else copy_of(opponent))
        )
        set_warm_start(self.opponent, warm_start)
        self.keep_learning = self._sees_states if keep_learning is None else keep_learning
        rounds = self._history.rounds if self._history else 0
        self.observation_space = observation_space(self.game, ROLES.index(role), rounds)
        self.action_space = self._parallel.action_space(self._me)
        self._seated: Agent | None = None

    def _bind_role(self, history: int) -> None:
        """Set the derived attributes, as they are before the first `reset`."""
        self._sees_states, side = sees_states(self.game), ROLES.index(self.role)
        self._me, self._other = AGENT_NAMES[side], AGENT_NAMES[1 - side]
        self._my_actions, self._other_actions = self.game.shape[side], self.game.shape[1 - side]
        if history := checked_history(history, self._sees_states):
            self._history = History(history, self._my_actions)
        self._player: Any = None  # the seated opponent, or a stand-in for a batched one

    @property
    def np_random(self) -> np.random.Generator:
        """Setting it changes the noise from now on, and seeds the next reset that has no seed."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        if not isinstance(generator, np.random.Generator):
            raise ValueError(
                "np_random must be a generator, as from numpy.random.default_rng(seed), "
                f"not {checks.shown(generator)}"
            )
        self._np_random, self._np_random_seed = generator, -1
        now, self._next_seed = generator.integers(2**48, size=2).tolist()
        self._parallel.redraw(now)

    def seat(self) -> Seat:
        """Your own seat for this episode, should you put a `codipas` agent in it."""
        return self._parallel.seat(self._me)

    def reset(
        self, *, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode. The seed and options are those of the parallel environment."""
        episode_seed = self._next_seed if seed is None else seed
        observations, _ = self._parallel.reset(episode_seed, options)
        super().reset(seed=None if seed is None else checked_seed(seed))
        self._other_sees, self._next_seed = observations[self._other], None
        if episode_seed is not None or not self.keep_learning or self._seated is not self.opponent:
            self._seated, seat = None, self._parallel.seat(self._other)
            self.opponent = self._fitted(self.opponent)
            with blaming("opponent", "on reset"):
                self._player = single(self.opponent, seat)
                self._player.reset(seat)
            self._seated = self.opponent
        seen = observations[self._me]
        return (self._history.extended(seen) if self._history else seen), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play one round. A step that is refused changes nothing, in the opponent either."""
        parallel, me, other = self._parallel, self._me, self._other
        # An opponent that was put in during this episode plays as it is.
        opponent = self._player if self._seated is self.opponent else self.opponent
        if not parallel.agents:
            parallel.check_running()
        if type(action) is not int or not 0 <= action < self._my_actions:
            action = checks.action_index("the action", action, self._my_actions)
        t, busy = parallel.round, "opponent"
        try:
            reply = opponent.act(self._other_sees)
            if type(reply) is not int or not 0 <= reply < self._other_actions:
                reply = checks.action_index("the opponent's action", reply, self._other_actions)
            busy = "game"
            observations, payoffs, terminated, truncated, _ = parallel.step(
                {me: action, other: reply}
            )
            busy = "opponent"
            self._other_sees = observations[other]
            if self._sees_states:
                after = None if terminated[other] else int(self._other_sees)
                opponent.learn(reply, payoffs[other], after)
            else:
                opponent.learn(reply, payoffs[other])
        except Exception as error:
            blame(error, busy, f"in round {t}")
            raise
        seen = (
            self._history.extended(observations[me], action) if self._history else observations[me]
        )
        return seen, payoffs[me], terminated[me], truncated[me], {}

    def render(self) -> Any:
        """Show both players' recent actions and payoffs."""
        return self._parallel.render()

    def _fitted(self, agent: Agent) -> Any:
        return PerState(agent) if self._sees_states and not knows_states(agent) else agent

    def _export_state(self) -> dict[str, Any]:
        history = self._history
        return {"history_length": history.rounds, "history": history.seen} if history else {}

    def _import_state(self, state: dict[str, Any]) -> None:
        self._bind_role(state.get("history_length", 0))
        if self._history:
            self._history.seen[:] = state["history"]
        if self._seated is not None:
            seat = seat_of(self.game, AGENT_NAMES.index(self._other))
            self._player = wrap_if_batched(self._seated, seat)


def rounds_played(env: SingleAgentEnv) -> int:
    """Return the rounds of this episode so far."""
    return env._parallel.round


class CopyState(NamedTuple):
    """Where one copy of a vector environment stands, apart from its opponent."""

    seed: int
    run: int
    episode: int
    rounds: int  # of this episode
    is_over: bool
    nature: NatureState
    history: Observation | None  # the observation, if it holds past rounds
    opponent_observation: Observation


def resume_copy(env: SingleAgentEnv, copy: CopyState) -> None:
    """Bring a new environment to that point. Its opponent is seated, and has learned nothing."""
    env.reset(seed=copy.seed, options={"run": copy.run})
    env._parallel.resume(copy.episode, copy.rounds, copy.is_over, copy.nature)
    env._other_sees = copy.opponent_observation
    if env._history:
        env._history.seen[:] = copy.history

"""Many copies of the parallel environment, with both seats open."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from codipas._common import checks
from codipas.agents import Seat
from codipas.envs.parallel import (
    AGENT_NAMES,
    ATTACKER,
    DEFENDER,
    FixedSetting,
    Infos,
    ZeroSumEnv,
    check_both_act,
    known_agent,
)
from codipas.games.seeds import checked_run, checked_seed
from codipas.io.loading import GameLike

from .autoreset import AutoresetEnv, final_infos, listed_seeds

if TYPE_CHECKING:
    from .compiled import Copies

Arrays: TypeAlias = dict[str, NDArray[Any]]

RESET_OPTIONS = ("reset_mask", "run")
ACTIONS_OF = tuple(f"the actions of {name}" for name in AGENT_NAMES)


class ParallelVectorEnv(AutoresetEnv):
    """Both seats of many copies of a game; see `parallel_vec_env`."""

    metadata: dict[str, Any] = {"name": "zero_sum_v0", "render_modes": []}  # noqa: RUF012
    num_envs: Any = FixedSetting()
    _STORED_ATTRIBUTES: ClassVar = AutoresetEnv._STORED_ATTRIBUTES | {
        "num_envs": "_num_envs",
        "history_length": "_history",
        "spaces": "_spaces",
    }

    def __init__(
        self,
        num_envs: int,
        game: GameLike,
        max_cycles: int,
        history: int,
        autoreset_mode: AutoresetMode | str | None,
    ) -> None:
        super().__init__(num_envs, autoreset_mode or AutoresetMode.DISABLED)
        self._model = model = ZeroSumEnv(game, max_cycles, history=history)
        self.game, self.possible_agents = model.game, list(AGENT_NAMES)
        self._spaces = {
            name: (
                batch_space(model.observation_space(name), self.num_envs),
                batch_space(model.action_space(name), self.num_envs),
            )
            for name in AGENT_NAMES
        }
        self._history = int(history)
        self._copies = self._create_copies()

    @property
    def agents(self) -> list[str]:
        """Both names, or none while no copy has an episode under way."""
        is_playing = self._started and self._copies.n_over < self.num_envs
        return list(AGENT_NAMES) if is_playing else []

    @property
    def max_cycles(self) -> int:
        return self._model.max_cycles

    @max_cycles.setter
    def max_cycles(self, rounds: int) -> None:
        self._model.max_cycles = rounds
        self._copies.limit(self._model.max_cycles)

    @property
    def next_states(self) -> NDArray[np.int64] | None:
        """The states that the last step reached, as a batched agent's `learn` takes them.

        An entry is −1 after a termination, and −2 if the copy spent the step on starting an
        episode. In a game without states this is None.
        """
        if not self._copies.has_states:
            return None
        self._check_started("next_states")
        return self._copies.lockstep.reached()  # type: ignore[no-any-return]

    def observation_space(self, agent: str) -> Space[Any]:
        """The space of all the copies' observations."""
        return self._spaces[known_agent(agent)][0]

    def action_space(self, agent: str) -> Space[Any]:
        """The space of all the copies' actions."""
        return self._spaces[known_agent(agent)][1]

    def single_observation_space(self, agent: str) -> Space[Any]:
        """The space of one copy's observations."""
        return self._model.observation_space(agent)

    def single_action_space(self, agent: str) -> Space[Any]:
        """The space of one copy's actions."""
        return self._model.action_space(agent)

    def seat(self, agent: str) -> Seat:
        """All that `agent` may know. The seat has a run, with a seed of its own, for each copy."""
        self._check_started("seat")
        return self._copies.seat_of(AGENT_NAMES.index(known_agent(agent)))

    def reset(
        self,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> tuple[Arrays, Infos]:
        """Start an episode in each copy, or in those where `options["reset_mask"]` is True.

        With a number as the seed, copy i is run i of that seed, or run k + i with
        `options={"run": k}`. With a list of seeds, copy i is run k of its own. A copy with no
        seed goes on with its random streams.
        """
        n, options = self.num_envs, options or {}
        if unknown := options.keys() - set(RESET_OPTIONS):
            raise ValueError(checks.unknown("reset option", unknown.pop(), RESET_OPTIONS))
        which, first = self._to_reset(options), checked_run(options.get("run", 0))
        runs: Sequence[int] = [first] * n
        if (seeds := listed_seeds(seed, n)) is None:
            seeds, runs = [checked_seed(seed)] * n, range(first, checked_run(first + n - 1) + 1)
        self._copies.reset(which, seeds, runs)
        self._note_reset(which)
        return self._observations(), {ATTACKER: {}, DEFENDER: {}}

    def step(self, actions: Mapping[str, Any]) -> tuple[Arrays, Arrays, Arrays, Arrays, Infos]:
        """Play one round in each copy. If an action is refused, no copy moves."""
        copies, waiting = self._copies, self._over
        if waiting is not None or not self._started:
            self._check_can_step()
            if not self.agents and isinstance(actions, Mapping) and not actions:
                actions = dict.fromkeys(AGENT_NAMES, np.zeros(self.num_envs, np.int64))
        if not (type(actions) is dict and len(actions) == 2):
            check_both_act(actions)
        try:
            rows, columns = actions[ATTACKER], actions[DEFENDER]
        except KeyError:
            check_both_act(actions)
        rows, columns = copies.give(0, rows, ACTIONS_OF[0]), copies.give(1, columns, ACTIONS_OF[1])
        terminated, truncated = copies.play()
        attacker_sees, gains = copies.outcome(0, rows)
        defender_sees, other_gains = copies.outcome(1, columns)
        seen = {ATTACKER: attacker_sees, DEFENDER: defender_sees}
        infos: Infos = {ATTACKER: {}, DEFENDER: {}}
        self._over = terminated | truncated if copies.n_over else None
        if self._over is not None and self.autoreset_mode is AutoresetMode.SAME_STEP:
            infos = {name: final_infos(own, self._over) for name, own in seen.items()}
            copies.restart(self._over)
            seen, self._over = self._observations(), None
        return (
            seen,
            {ATTACKER: gains, DEFENDER: other_gains},
            {ATTACKER: terminated, DEFENDER: terminated.copy()},
            {ATTACKER: truncated, DEFENDER: truncated.copy()},
            infos,
        )

    def close(self) -> None:
        """There is nothing to release."""

    def _create_copies(self) -> "Copies":
        from .compiled import Copies  # Numba loads here, and not on import.

        return Copies(self.game, self.num_envs, self.max_cycles, [self._history] * 2)

    def _export_state(self) -> dict[str, Any]:
        return {"sub_envs": self._copies.export_state()}

    def _import_state(self, state: dict[str, Any]) -> None:
        self._copies = self._create_copies()
        self._copies.import_state(state["sub_envs"])

    def _observations(self) -> Arrays:
        return {name: self._copies.observations(side) for side, name in enumerate(AGENT_NAMES)}

    def _check_started(self, call: str) -> None:
        if not self._started:
            raise ValueError(f"call reset before {call}")


def parallel_vec_env(
    num_envs: int = 1,
    game: GameLike = "intrusion",
    max_cycles: int = 8000,
    *,
    history: int = 0,
    autoreset_mode: AutoresetMode | str | None = None,
) -> ParallelVectorEnv:
    """Many copies of `parallel_env`, stepped at once. Each agent's arrays have the copies first.

    After `reset(seed=s)`, copy i is `parallel_env` after `reset(seed=s, options={"run": i})`.
    `seat(agent)` gives a `Seat` for a batched agent, and in a Markov game `next_states` has the
    third argument of its `learn`.

    Args:
        autoreset_mode: When a copy whose episode is over starts the next, as in Gymnasium. With
            "SameStep" every step is a round. "NextStep" spends the copy's next step on the reset,
            and pays 0. By default, as with "Disabled", you call `reset`, and stepping a finished
            copy raises `ValueError`.

    The other arguments are those of `parallel_env`.

    >>> envs = parallel_vec_env(3, "matching_pennies")
    >>> observations, infos = envs.reset(seed=0)
    >>> envs.step({"attacker_0": [0, 0, 1], "defender_0": [0, 1, 1]})[1]
    {'attacker_0': array([ 1., -1.,  1.]), 'defender_0': array([-1.,  1., -1.])}
    """
    return ParallelVectorEnv(num_envs, game, max_cycles, history, autoreset_mode)

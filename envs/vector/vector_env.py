"""Many copies of `SingleAgentEnv` as one Gymnasium vector environment."""

import logging
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from codipas._common import checks
from codipas._engine.seating import Path, seating_of
from codipas.agents import Agent
from codipas.agents.adapters.arrays import batch_of
from codipas.agents.adapters.warm_start import is_warm
from codipas.envs.observations import sees_states
from codipas.envs.parallel import refusal_to_set
from codipas.envs.single_agent import SingleAgentEnv
from codipas.games.cells import ROLES
from codipas.games.seats import seat_of
from codipas.games.seeds import checked_run, checked_seed
from codipas.io.loading import GameLike

from .autoreset import AutoresetEnv, Mask, final_infos, listed_seeds
from .sync import SeparateCopies

log = logging.getLogger("codipas")

# Attributes that are the same in every copy, and can be read while the copies play together.
SHARED = (
    *("game", "role", "max_cycles", "keep_learning"),
    *("observation_space", "action_space", "render_mode", "metadata", "spec"),
)


class SingleAgentVectorEnv(AutoresetEnv, VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `SingleAgentEnv`, each with its own noise and its own opponent.

    It returns what Gymnasium's `SyncVectorEnv` of those copies does. Against a compiled learner
    a step of them all is one compiled call, and a batched opponent plays them all at once.

    Args:
        autoreset_mode: When a copy whose episode is over starts the next; see Gymnasium's.
        max_episode_steps: As `max_cycles`; the lesser counts. As in Gymnasium's `TimeLimit`, an
            episode that terminates on this step is truncated too.
        disable_env_checker: Has no effect. `gymnasium.make_vec` passes it on.

    The other arguments are those of `SingleAgentEnv`.

    >>> copies = SingleAgentVectorEnv(3, "matching_pennies", opponent="fixed,strategy=[1,0]")
    >>> observations, infos = copies.reset(seed=0)
    >>> copies.step(np.array([0, 1, 0]))[1]
    array([ 1., -1.,  1.])
    """

    metadata = SingleAgentEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    _STORED_ATTRIBUTES: ClassVar = AutoresetEnv._STORED_ATTRIBUTES | {
        "opponent": "_opponent",
        "history_length": "_history",
    }

    def __init__(
        self,
        num_envs: int = 1,
        game: GameLike = "intrusion",
        opponent: Agent | str = "crl1",
        role: str = "attacker",
        max_cycles: int = 8000,
        render_mode: str | None = None,
        *,
        keep_learning: bool | None = None,
        history: int = 0,
        warm_start: bool | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
    ) -> None:
        super().__init__(num_envs, autoreset_mode)
        self._model = model = SingleAgentEnv(
            game,
            opponent,
            role,
            max_cycles,
            render_mode,
            keep_learning=keep_learning,
            history=history,
            warm_start=warm_start,
        )
        limit = None
        if max_episode_steps not in (None, -1):
            limit = checks.count("max_episode_steps", max_episode_steps)
            model.max_cycles = min(model.max_cycles, limit)
        # A description builds each copy's opponent, which then need not be one that can be copied.
        self._opponent = opponent if isinstance(opponent, str) else model.opponent
        self._history, self.game, self.render_mode = history, model.game, render_mode
        self.single_observation_space = copy(model.observation_space)
        self.single_action_space = copy(model.action_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._copies: Any = self._compiled_copies(limit) or SeparateCopies(self._new_envs(), limit)

    def _compiled_copies(self, time_limit: int | None) -> Any:
        """Return the copies as the runs of one compiled match, or None if they cannot be."""
        from .compiled import CompiledCopies  # Numba loads here, and not on import.

        model, other = self._model, 1 - ROLES.index(self._model.role)
        if model.game.sampler is not None or model.render_mode is not None:
            return None
        seating = seating_of(model.game, other, model.opponent)
        if seating.path is Path.RUN_BY_RUN:
            return None
        # The runs of a batched agent can neither sit a step out nor start afresh one by one.
        plays_on = model.keep_learning and self.autoreset_mode is not AutoresetMode.NEXT_STEP
        if seating.path is Path.BATCHED and sees_states(model.game) and not plays_on:
            return None
        opponent = seating.spec, batch_of(model.opponent, seat_of(model.game, other))
        return CompiledCopies(model, self.num_envs, *opponent, int(self._history), time_limit)

    @property
    def max_cycles(self) -> int:
        return self._attribute("max_cycles")[0]  # type: ignore[no-any-return]

    @max_cycles.setter
    def max_cycles(self, rounds: int) -> None:
        self.set_attr("max_cycles", rounds)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode in each copy, or in those where `options["reset_mask"]` is True.

        A number seeds copy i with `seed + i`; a list has a seed, or None, for each.
        """
        options = options or {}
        return self._reset(self._to_reset(options), seed, [options]), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one round in each copy. If an action is refused, no copy moves."""
        waiting = self._over
        if waiting is not None or not self._started:
            self._check_can_step()
        observations, rewards, terminated, truncated, is_over = self._copies.step(actions, waiting)
        self._over, infos = terminated | truncated if is_over else None, {}
        if self._over is not None and self.autoreset_mode is AutoresetMode.SAME_STEP:
            infos = final_infos(observations, self._over)
            self._copies.restart(self._over)
            observations, self._over = self._copies.own_observations(), None
        return observations, rewards, terminated, truncated, infos

    def render(self) -> Any:
        """A frame for each copy."""
        if isinstance(self._copies, SeparateCopies):
            return self.call("render")
        return (self._model.render(),) * self.num_envs

    @property
    def envs(self) -> list[SingleAgentEnv]:
        """The copies, as environments of their own. From now on they are stepped one by one.

        To look at them and keep the speed, take those of `copy.deepcopy(vector)`.
        """
        if not isinstance(self._copies, SeparateCopies):
            self._copies = self._copies.separated(self._new_envs())
            log.warning(
                "The vector environment's copies are now separate environments, which is slower."
            )
        return self._copies.envs

    @property  # type: ignore[misc]
    def np_random(self) -> Any:
        """Each copy's generator."""
        return self._attribute("np_random")

    @property
    def np_random_seed(self) -> Any:
        return self._attribute("np_random_seed")

    def call(self, name: str, *arguments: Any, **named: Any) -> tuple[Any, ...]:
        """Return each copy's attribute, called if it is a method.

        If it can differ between copies, they become separate environments, as with `envs`.
        """
        return tuple(v(*arguments, **named) if callable(v) else v for v in self._attribute(name))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set it in each copy, to one value or to its own from a list."""
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"there are {self.num_envs} copies, but {len(values)} values")
        if name in ("game", "role") and any(v != getattr(self._model, name) for v in values):
            raise refusal_to_set(name)
        is_shared = name == "max_cycles" and all(value == values[0] for value in values)
        if is_shared and not isinstance(self._copies, SeparateCopies):
            self._copies.limit(values[0])
        else:
            for env, value in zip(self.envs, values, strict=True):
                setattr(env, name, value)

    def _export_state(self) -> dict[str, Any]:
        return {"time_limit": self._copies.time_limit, "sub_envs": self._copies.export_state()}

    def _import_state(self, state: dict[str, Any]) -> None:
        time_limit, sub_envs = state["time_limit"], state["sub_envs"]
        if "envs" in sub_envs:
            self._copies = SeparateCopies(sub_envs["envs"], time_limit, sub_envs["observations"])
        else:
            self._copies = self._compiled_copies(time_limit)
            self._copies.import_state(sub_envs)

    def _attribute(self, name: str) -> tuple[Any, ...]:
        if not isinstance(self._copies, SeparateCopies):
            value = getattr(self._model, name)
            if name in SHARED:
                return (value,) * self.num_envs
            if (values := self._copies.attribute(name)) is not None:
                return tuple(values)
        return tuple(getattr(env, name) for env in self.envs)

    def _reset(self, which: Mask, seed: Any, options: Sequence[Mapping[str, Any]]) -> Any:
        """Reset the chosen copies. `options` has one entry for all copies, or one for each."""
        if (seeds := listed_seeds(seed, self.num_envs)) is None:
            seeds = range(first := checked_seed(seed), first + self.num_envs)
        runs = [checked_run(one.get("run", 0)) for one in options] * (self.num_envs // len(options))
        if not self._copies.can_reset(which, seeds):
            _ = self.envs
        self._copies.reset(which, seeds, runs)
        self._note_reset(which)
        return self._copies.own_observations()

    def _new_envs(self) -> list[SingleAgentEnv]:
        model = self._model
        settings = model.game, self._opponent, model.role, model.max_cycles, model.render_mode
        options: Any = {"keep_learning": model.keep_learning, "history": self._history}
        return [
            SingleAgentEnv(*settings, **options, warm_start=is_warm(model.opponent))
            for _ in range(self.num_envs)
        ]


def reset_each(vector: SingleAgentVectorEnv, seeds: Any, options: Sequence[Any]) -> Any:
    """Reset every copy with options of its own, as Stable-Baselines3 does."""
    return vector._reset(np.ones(vector.num_envs, bool), seeds, options)


def attribute_of_each(vector: SingleAgentVectorEnv, name: str) -> tuple[Any, ...]:
    """Return each copy's attribute. Unlike `get_attr`, this does not call a method."""
    return vector._attribute(name)

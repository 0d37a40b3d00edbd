"""The vector environment as Stable-Baselines3's `VecEnv`. PyTorch loads only when one is made."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from .vector_env import SingleAgentVectorEnv, attribute_of_each, reset_each


def sb3_vec_env(num_envs: int = 1, *settings: Any, **named: Any) -> Any:
    """A `SingleAgentVectorEnv` with these arguments, as Stable-Baselines3's `VecEnv`.

    It returns what a `DummyVecEnv` of `SingleAgentEnv`s does. A copy whose episode is over starts
    the next at once, and its info has `terminal_observation` and `TimeLimit.truncated`.
    """
    if "autoreset_mode" in named:
        raise ValueError("sb3_vec_env takes no autoreset_mode: Stable-Baselines3 has only one")
    vector = SingleAgentVectorEnv(
        num_envs, *settings, autoreset_mode=AutoresetMode.DISABLED, **named
    )
    return vec_env_class()(vector)


class Adapter:
    """The methods that `VecEnv` leaves to a subclass. `vec_env_class` joins the two."""

    _seeds: list[int | None]
    _options: list[dict[str, Any]]

    def __init__(self, vector: SingleAgentVectorEnv) -> None:
        self.vector = vector
        base: Any = super()
        base.__init__(vector.num_envs, vector.single_observation_space, vector.single_action_space)

    def reset(self) -> Any:
        n = self.vector.num_envs
        observations = reset_each(self.vector, self._seeds, self._options)
        self._seeds, self._options = [None] * n, [{} for _ in range(n)]
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, _ = self.vector.step(self._actions)
        only_truncated = (truncated & ~terminated).tolist()
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": flag} for flag in only_truncated]
        if (over := terminated | truncated).any():
            for i in np.flatnonzero(over).tolist():
                infos[i]["terminal_observation"] = observations[i]
            observations = self.vector.reset(options={"reset_mask": over})[0]
        return observations, rewards.astype(np.float32), over, infos

    def close(self) -> None:
        self.vector.close()

    def get_images(self) -> list[Any]:
        frames = self.vector.render() if self.vector.render_mode == "rgb_array" else None
        return list(frames or [None] * self.vector.num_envs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        values = attribute_of_each(self.vector, attr_name)
        return [values[i] for i in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if indices is None:
            self.vector.set_attr(attr_name, [value] * self.vector.num_envs)
        else:
            for i in self._chosen(indices):
                setattr(self.vector.envs[i], attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **named: Any
    ) -> list[Any]:
        return [method(*arguments, **named) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._chosen(indices)]

    def _chosen(self, indices: Any) -> list[int]:
        """Read `indices` as Stable-Baselines3 does: None for all, one index, or any iterable."""
        everyone = np.arange(self.vector.num_envs)
        if indices is None:
            return list(everyone)
        if isinstance(indices, Iterable) and not isinstance(indices, np.ndarray):
            indices = list(indices)
        return list(np.atleast_1d(everyone[indices]))

    def __reduce__(self) -> Any:
        # The class is made at run time, so pickle cannot find it by name.
        return sb3_vec_env, (), vars(self)


@cache
def vec_env_class() -> Any:
    try:
        from stable_baselines3.common.vec_env import VecEnv
    except ImportError:
        raise ValueError(
            "sb3_vec_env needs Stable-Baselines3: pip install stable-baselines3"
        ) from None
    return type("SingleAgentVecEnv", (Adapter, VecEnv), {"__module__": __name__})

"""What the vector environments share: their seeds, their actions, and Gymnasium's autoreset."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.state import Stateful
from codipas.agents.adapters.arrays import Integers, checked_actions
from codipas.envs.parallel import FixedSetting
from codipas.games.seeds import checked_seed

Mask: TypeAlias = NDArray[np.bool_]

MOST_COPIES = 2**24


class AutoresetEnv(Stateful):
    """The base of a vector environment. It knows which copies wait for a new episode."""

    game: Any = FixedSetting()
    autoreset_mode: Any = FixedSetting()
    metadata: dict[str, Any]
    _STORED_ATTRIBUTES: ClassVar = {
        "game": "_game",
        "template_env": "_model",
        "autoreset_mode": "_autoreset_mode",
        "is_started": "_started",
        "done_mask": "_over",
    }
    _DERIVED_ATTRIBUTES = ("_copies",)

    def __init__(self, num_envs: int, autoreset_mode: AutoresetMode | str) -> None:
        self.num_envs = checks.count("num_envs", num_envs, high=MOST_COPIES)
        self.autoreset_mode = checked_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._started = False
        self._over: Mask | None = None  # the copies that wait, if any do

    def _to_reset(self, options: Mapping[str, Any]) -> Mask:
        """Return the copies that the options of a reset choose."""
        n = self.num_envs
        which = options.get("reset_mask", np.ones(n, bool))
        if not (isinstance(which, np.ndarray) and which.shape == (n,) and which.dtype == bool):
            raise ValueError(
                f"reset_mask must be an array of {n} booleans, not {checks.shown(which)}"
            )
        if not (self._started or which.all()):
            raise ValueError("the first reset must be of every copy; leave reset_mask out")
        return which

    def _note_reset(self, which: Mask) -> None:
        waiting = None if self._over is None else self._over & ~which
        self._started, self._over = True, waiting if np.any(waiting) else None

    def _check_can_step(self) -> None:
        """Call this if any copy waits, or there has been no reset."""
        if self._over is None:
            raise ValueError("call reset before the first step")
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise ValueError(
                f"the episode of copy {self._over.argmax()} has ended; call reset, or choose "
                'autoreset_mode="SameStep", where every step is a round, or "NextStep", where '
                "the reset takes a step that pays 0"
            )


def checked_mode(mode: Any) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        known = [one.value for one in AutoresetMode]
        raise ValueError(checks.unknown("autoreset mode", mode, known)) from None


def listed_seeds(seed: Any, copies: int) -> Sequence[int | None] | None:
    """Return a checked seed, or None, for each copy. If `seed` is one number, return None."""
    if seed is None:
        return [None] * copies
    if not isinstance(seed, list | tuple | range) and not np.ndim(seed):
        return None
    if len(seed) != copies:
        raise ValueError(f"there are {copies} copies, but {len(seed)} seeds")
    return [None if one is None else checked_seed(one) for one in seed]


def copies_actions(name: str, actions: Any, copies: int, n_actions: int) -> Integers:
    """Check an action for each copy. A column will do, since a copy takes an array of one."""
    if isinstance(actions, list | tuple):
        actions = [a.item() if isinstance(a, np.ndarray) and a.size == 1 else a for a in actions]
    elif getattr(actions, "shape", None) == (copies, 1):
        actions = actions[:, 0]
    return checked_actions(name, actions, copies, n_actions, "copy")


def final_infos(observations: Any, over: Mask) -> dict[str, Any]:
    """Report the finished episodes as Gymnasium does when the next ones start at once."""
    finals = np.full(len(over), None, dtype=object)
    for i in np.flatnonzero(over).tolist():
        finals[i] = observations[i]
    return {
        "final_obs": finals,
        "_final_obs": over.copy(),
        "final_info": {},
        "_final_info": over.copy(),
    }

"""A player's own last actions and payoffs, as one observation that a network can take."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks

PLAIN = 2  # entries: the own last payoff, and 1 before the first round
LONGEST = 10_000


class History:
    """Adds the last `rounds` rounds to the plain observation, of one run or of many.

    They follow its two entries, newest first. Each is the payoff as it was observed, and then a 1
    for the action taken among 0s for the others. A round not yet played is all 0s.

    >>> history = History(rounds=2, n_actions=2)
    >>> history.extended([0, 1]).tolist()
    [0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    >>> _ = history.extended([5, 0], action=0)
    >>> history.extended([3, 0], action=1).tolist()
    [3.0, 0.0, 3.0, 0.0, 1.0, 5.0, 1.0, 0.0]
    """

    def __init__(self, rounds: int, n_actions: int, runs: int | None = None) -> None:
        self.rounds, self.width = rounds, 1 + n_actions
        size = PLAIN + rounds * self.width
        self.seen = np.zeros(size if runs is None else (runs, size), dtype=np.float32)
        # Each run's newest round has its first action at these places, counted through all runs.
        self.marks = PLAIN + 1 + (0 if runs is None else size * np.arange(runs))

    def extended(self, observation: Any, action: Any = 0) -> NDArray[np.float32]:
        """Return a new array of `observation`, which followed `action`, and the rounds up to it.

        Call it once for each observation. One that starts an episode wipes its run's past.
        """
        seen, flat, observation = self.seen, self.seen.reshape(-1), np.asarray(observation)
        if self.rounds:
            # One move serves all runs. What spills into the next run's row is written over.
            flat[self.width :] = flat[: -self.width]
            seen[..., PLAIN + 1 : PLAIN + self.width] = 0
            seen[..., PLAIN], flat[self.marks + action] = observation[..., 0], 1
            if np.count_nonzero(starting := observation[..., 1]):
                seen[starting != 0, PLAIN:] = 0
        seen[..., 0], seen[..., 1] = observation[..., 0], observation[..., 1]
        return seen.copy()

    def bounds(self, low: float, high: float) -> NDArray[np.float32]:
        """Return the lowest and the highest observation, given those of a payoff."""
        ends = np.repeat(np.array([[0], [1]], dtype=np.float32), self.seen.shape[-1], axis=1)
        ends[:, :1] = ends[:, PLAIN :: self.width] = [[low], [high]]
        return ends


def checked_history(rounds: object, markov: bool = False) -> int:
    rounds = checks.count("history", rounds, low=0, high=LONGEST)
    if rounds and markov:
        raise ValueError(
            "history is for games without states. In a Markov game the observation is the state, "
            "which is all that an optimal policy needs; leave history out"
        )
    return rounds


def history_of(shape: tuple[int, ...], n_actions: int) -> int | None:
    """Return the rounds that an observation of this shape holds, or None if no number fits."""
    if len(shape) != 1 or shape[0] < PLAIN:
        return None
    rounds, rest = divmod(shape[0] - PLAIN, 1 + n_actions)
    return None if rest else rounds

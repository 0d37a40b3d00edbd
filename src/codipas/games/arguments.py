"""Checks on what a game is built from, and on the strategies that it is asked about."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import LARGEST_PAYOFF, Array
from codipas._common.spec import name_of

from .noise import Noise, as_noise

Sampler: TypeAlias = Callable[[np.random.Generator], ArrayLike]

# A sampler is tested at each of its first SEED_COUNT calls, and then at this interval.
SEED_COUNT, TEST_INTERVAL = 16, 128
# One draw that is this many range widths outside the range moves a mean of 10,000 by 1% of it.
MAX_EXCESS = 100


class CheckedSampler:
    """A sampler that raises if its matrices depend on anything but `rng`.

    Args:
        estimated_range: The payoff range, if the game's matrix is a mean of samples. A payoff far
            outside it shows that the samples missed a rare event, and raises too.
    """

    def __init__(
        self, sampler: Sampler, estimated_range: tuple[float, float] | None = None
    ) -> None:
        self.sampler, self.estimated_range = sampler, estimated_range
        self.call_count = self.test_count = 0
        self.matrices_by_seed: dict[int, Array] = {}

    def __call__(self, rng: np.random.Generator) -> ArrayLike:
        if self.call_count < SEED_COUNT or self.call_count % TEST_INTERVAL == 0:
            self.check_repeatable(self.test_count % SEED_COUNT)
            self.test_count += 1
        self.call_count += 1
        matrix = self.sampler(rng)
        if self.estimated_range is not None:
            self.check_range(np.asarray(matrix, np.float64), *self.estimated_range)
        return matrix

    def check_repeatable(self, seed: int) -> None:
        """Compare two draws from `seed` with each other and with any earlier draw from it."""
        for _ in range(2):
            rng = np.random.Generator(np.random.SFC64(seed))
            matrix = checked_matrix("the sampler's matrix", self.sampler(rng))
            expected = self.matrices_by_seed.setdefault(seed, matrix)
            tolerance = 1e-6 * abs(expected).max()
            if matrix.shape != expected.shape or abs(matrix - expected).max() > tolerance:
                raise ValueError(
                    f"sample must depend on rng alone, but {name_of(self.sampler)} returned "
                    f"{checks.shown(expected.tolist())} and then {checks.shown(matrix.tolist())} "
                    "for the same rng state; remove its counter or other source of randomness"
                )

    def check_range(self, matrix: Array, low: float, high: float) -> None:
        margin = MAX_EXCESS * (high - low) + 1e-6 * max(-low, high)
        for payoff in (matrix.min(), matrix.max()):
            if payoff < low - margin or payoff > high + margin:
                raise ValueError(
                    f"sample returned {payoff:g}, far outside the payoff range {low:g} to "
                    f"{high:g}, so the estimated matrix misses a rare payoff; pass matrix and "
                    "payoff_range, or more samples, to Game.from_sampler"
                )


Labels: TypeAlias = Iterable[object] | None
NoiseLike: TypeAlias = Noise | str | None


def checked_laws(noise: Any) -> tuple[Noise | None, ...]:
    """Return one law for both sides, or a law for each."""
    if not isinstance(noise, list | tuple):
        return (as_noise(noise),)
    if len(noise) != 2 or not all(isinstance(law, NoiseLike) for law in noise):
        raise ValueError(f"noise must be one law or a pair of laws, not {checks.shown(noise)}")
    laws = tuple(map(as_noise, noise))
    return laws if any(laws) else (None,)


def sum_of(
    attacker: Array, defender: Array | None, constant: float | None, name: str = "defender_matrix"
) -> float | None:
    """Return the sum of the two payoffs if it is the same in every cell, to rounding, or None."""
    if defender is None and constant is None:
        raise ValueError(f"constant is None, so the sum varies: give {name} too")
    given = 0.0 if constant is None else constant
    given = checks.number("constant", given, -LARGEST_PAYOFF, LARGEST_PAYOFF)
    if defender is None:
        return given
    sums, slack = attacker + defender, 2.0**-50 * np.maximum(abs(attacker), abs(defender))
    found = float(sums.flat[slack.argmin()])
    # A side whose payoffs are lost in the other's rounding still has its own preferences.
    same_spread = abs(np.ptp(attacker) - np.ptp(defender)) <= 1e-6 * np.ptp(attacker)
    for candidate in (given, float(f"{found:.12g}"), found):
        if same_spread and (abs(sums - candidate) <= slack + slack.min()).all():
            if given in (0.0, candidate):
                return candidate
            break
    if given:
        total = f"{sums.min():g} to {sums.max():g}" if np.ptp(sums) else f"{sums.min():g}"
        raise ValueError(
            f"constant is {given:g}, but the two matrices add up to {total}; "
            f"with {name}, leave it out"
        )
    return None


def checked_matrix(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    matrix = checks.finite_array(name, value)
    if not matrix.size:
        raise ValueError(f"{name} is empty: each player needs at least one action")
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have rows and columns, but has shape {matrix.shape}")
    if shape is not None and matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but the game's is {shape}")
    return matrix


def frame_labels(matrices: Iterable[Any], rows: Labels, columns: Labels) -> tuple[Labels, Labels]:
    """Return the labels that are given, or else those of any matrices that are DataFrames."""
    frames = [m for m in matrices if isinstance(getattr(m, "columns", None), Iterable)]
    if not frames:
        return rows, columns
    for axis in ("index", "columns"):
        first, *others = (labels_along(frame, axis) or () for frame in frames)
        for a, b in (pair for other in others for pair in zip(first, other, strict=False)):
            if a != b:
                raise ValueError(
                    "the tables' rows and columns must have the same labels, in order; "
                    f"one has {checks.shown(a)} where another has {checks.shown(b)}"
                )
    if columns is None and "Unnamed: 0" in (columns := labels_along(frames[0], "columns") or ()):
        raise ValueError(
            "the column 'Unnamed: 0' holds labels, not payoffs; read the table with index_col=0"
        )
    return labels_along(frames[0], "index") if rows is None else rows, columns


def is_numbered(labels: Iterable[str]) -> bool:
    """Return whether `labels` are the default ones: "0", "1", …."""
    return all(label == str(index) for index, label in enumerate(labels))


def labels_along(frame: object, axis: str) -> tuple[str, ...] | None:
    labels = getattr(frame, axis, None)
    return tuple(map(str, labels)) if isinstance(labels, Iterable) else None


def checked_labels(name: str, labels: Labels, n_actions: int) -> tuple[str, ...]:
    if isinstance(labels, str) or not isinstance(labels, Iterable | None):
        raise ValueError(f"{name} must be a list of labels, not {checks.shown(labels)}")
    found = tuple(map(str, range(n_actions) if labels is None else labels))
    if len(found) != n_actions:
        raise ValueError(f"{name} must have {n_actions} labels, not {len(found)}")
    return found


def strategies(name: str, value: ArrayLike, n_actions: int) -> Array:
    stack = checks.finite_array(name, value)
    if stack.shape[-1:] != (n_actions,):
        raise ValueError(f"{name} must have {n_actions} probabilities, but has shape {stack.shape}")
    if stack.size:
        flat = stack.reshape(-1, n_actions)
        checks.distribution(name, flat[flat.argmin() // n_actions])
        checks.distribution(name, flat[np.abs(flat @ np.ones(n_actions) - 1).argmax()])
    return stack


def survey(
    sample: Sampler, samples: int, shape: tuple[int, ...] | None
) -> tuple[Array, tuple[float, float]]:
    """Find the mean of a sampler's matrices, and the range of their entries."""
    rng = np.random.Generator(np.random.SFC64(0))
    total, low, high, sample = np.zeros(()), np.inf, -np.inf, CheckedSampler(sample)
    for _ in range(samples):
        matrix = checked_matrix("the sampler's matrix", sample(rng), shape)
        shape, total = matrix.shape, total + matrix
        low, high = min(low, matrix.min()), max(high, matrix.max())
    return total / samples, (low, high)

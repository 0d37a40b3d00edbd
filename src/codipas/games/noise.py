"""Zero-mean noise on a payoff matrix. Each setting is one number, or one for each cell."""

from bisect import bisect_right
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from codipas._common import checks, spec
from codipas._common.checks import Array
from codipas._common.state import Stateful
from codipas._compiler.lanes import Lanes


def symmetric(u: Lanes) -> Lanes:
    """Map a draw from [0, 1) onto [−1, 1)."""
    return 2.0 * u - 1.0


def state_thresholds(probabilities: Array) -> Array:
    """A uniform draw picks the state whose index is the number of thresholds that it reaches."""
    totals = probabilities.cumsum()
    thresholds: Array = totals / totals[-1]
    return thresholds


class Choices(NamedTuple):
    """Lists of outcomes with their chances: cells' logged payoffs, or the states they lead to.

    List i is `outcomes[starts[i]:starts[i + 1]]`.

    A uniform draw picks the last outcome of its list whose threshold it reaches.
    """

    starts: NDArray[np.int64]
    thresholds: Array
    outcomes: NDArray[Any]

    @staticmethod
    def of(sizes: NDArray[Any], weights: Array, outcomes: NDArray[Any]) -> "Choices":
        """Join lists of these sizes, one after another. Each list needs a weight above 0."""
        used = weights > 0
        owner = np.repeat(np.arange(sizes.size), sizes.ravel())[used]
        chances = weights[used] / np.bincount(owner, weights[used])[owner]
        starts = np.searchsorted(owner, np.arange(sizes.size + 1)).astype(np.int64)
        before = chances.cumsum() - chances
        return Choices(starts, before - before[starts[owner]], outcomes[used])

    def chosen(self, index: int, u: float) -> Any:
        first, last = self.starts.item(index), self.starts.item(index + 1)
        return self.outcomes.item(bisect_right(self.thresholds, u, first + 1, last) - 1)


# Normal noise has no bound; its payoff range reaches this many standard deviations.
NORMAL_REACH = 4


class Settings:
    """Keeps each field as a float or a read-only matrix, and compares by value."""

    def __post_init__(self) -> None:
        for name, value in self.settings().items():
            array = checks.finite_array(name, value)
            if array.ndim not in (0, 2):
                raise ValueError(f"{name} must be a number or a matrix, not {checks.shown(value)}")
            if name in ("half_width", "std") and (array < 0).any():
                raise ValueError(f"{name} must be 0 or more, not {array.min():g}")
            object.__setattr__(self, name, array if array.ndim else float(array))

    def settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def check_fits(self, matrix: Array) -> None:
        for name, value in self.settings().items():
            if np.ndim(value) and value.shape != matrix.shape:
                raise ValueError(f"{name} has shape {value.shape}, but the matrix {matrix.shape}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and all(
            map(np.array_equal, self.settings().values(), other.settings().values())
        )

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        listed = (
            f"{name.replace('_', '-')} {'per cell' if np.ndim(value) else f'{value + 0:g}'}"
            for name, value in self.settings().items()
        )
        return f"{type(self).__name__} noise ({', '.join(listed)})"


@dataclass(frozen=True, eq=False)
class Uniform(Settings):
    """The payoff is uniform within `half_width` of its cell."""

    half_width: ArrayLike = 1.0

    def bounds(self, matrix: Array) -> tuple[Array, Array]:
        reach = np.asarray(self.half_width, dtype=np.float64)
        return matrix - reach, matrix + reach


@dataclass(frozen=True, eq=False)
class Normal(Settings):
    """The payoff is normal about its cell, with standard deviation `std`."""

    std: ArrayLike = 1.0

    def bounds(self, matrix: Array) -> tuple[Array, Array]:
        reach = NORMAL_REACH * np.asarray(self.std, dtype=np.float64)
        return matrix - reach, matrix + reach


@dataclass(frozen=True, eq=False)
class Bernoulli(Settings):
    """The payoff is `low` or `high`, with the chances that make its cell the mean."""

    low: ArrayLike = 0.0
    high: ArrayLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        shapes = np.shape(self.low), np.shape(self.high)
        if all(shapes) and shapes[0] != shapes[1]:
            raise ValueError(f"low has shape {shapes[0]}, but high {shapes[1]}")
        if np.any(np.greater(self.low, self.high)):
            raise ValueError(
                f"low, {checks.shown(self.low)}, exceeds high, {checks.shown(self.high)}"
            )

    def check_fits(self, matrix: Array) -> None:
        super().check_fits(matrix)
        low, high = self.outcomes(matrix)
        outside = (matrix < low) | (matrix > high)
        if outside.any():
            cell = tuple(np.argwhere(outside)[0].tolist())
            raise ValueError(
                f"Bernoulli payoffs of {low[cell]:g} or {high[cell]:g} cannot average "
                f"{matrix[cell]:g}, the matrix's entry at {list(cell)}"
            )

    def outcomes(self, matrix: Array) -> tuple[Array, Array]:
        return np.broadcast_to(self.low, matrix.shape), np.broadcast_to(self.high, matrix.shape)

    def chance_of_high(self, matrix: Array) -> Array:
        low, high = self.outcomes(matrix)
        return (matrix - low) / np.where(high > low, high - low, 1.0)

    def bounds(self, matrix: Array) -> tuple[Array, Array]:
        low, high = self.outcomes(matrix)
        return np.where(matrix < high, low, high), np.where(matrix > low, high, low)


@dataclass(frozen=True, eq=False)
class Empirical(Settings, Stateful):
    """The payoff is drawn from its cell's own list of payoffs, whose mean the cell must be.

    Attributes:
        payoffs, weights: Every cell's list, one after another, with the cells in row order.
        sizes: A matrix of the lists' lengths.
    """

    payoffs: Any
    weights: Any
    sizes: Any
    _DERIVED_ATTRIBUTES = ("choices",)

    def __post_init__(self) -> None:
        for name, value in self.settings().items():
            object.__setattr__(self, name, checks.finite_array(name, value))
        if self.sizes.ndim != 2 or (self.sizes < 1).any() or (self.sizes % 1).any():
            raise ValueError("sizes must be a matrix of whole numbers, each 1 or more")
        if not self.payoffs.shape == self.weights.shape == (self.sizes.sum(),):
            raise ValueError(f"payoffs and weights must each list {self.sizes.sum():,.0f} numbers")
        if (self.weights <= 0).any():
            raise ValueError(f"weights must be above 0, not {self.weights.min():g}")

    @cached_property
    def choices(self) -> Choices:
        return Choices.of(self.sizes.astype(np.int64), self.weights, self.payoffs)

    def per_cell(self, reduction: np.ufunc, values: Array) -> Array:
        return reduction.reduceat(values, self.choices.starts[:-1]).reshape(self.sizes.shape)

    def means(self) -> Array:
        totals = self.per_cell(np.add, self.weights * self.payoffs)
        return totals / self.per_cell(np.add, self.weights)

    def check_fits(self, matrix: Array) -> None:
        if self.sizes.shape != matrix.shape:
            raise ValueError(f"sizes has shape {self.sizes.shape}, but the matrix {matrix.shape}")
        means, scale = self.means(), self.per_cell(np.maximum, abs(self.payoffs))
        if (is_off := abs(means - matrix) > 1e-9 * scale).any():
            cell = np.argwhere(is_off)[0].tolist()
            raise ValueError(
                f"the payoffs of cell {cell} average {means[*cell]:g}, but the matrix has "
                f"{matrix[*cell]:g}"
            )

    def bounds(self, matrix: Array) -> tuple[Array, Array]:
        return self.per_cell(np.minimum, self.payoffs), self.per_cell(np.maximum, self.payoffs)

    def __str__(self) -> str:
        return "payoffs drawn from a log"


Noise: TypeAlias = Uniform | Normal | Bernoulli | Empirical
# Those that can be written as text.
NOISES: dict[str, type[Uniform | Normal | Bernoulli]] = {
    "uniform": Uniform,
    "normal": Normal,
    "bernoulli": Bernoulli,
}


def as_noise(noise: object) -> Noise | None:
    """Accept a noise or its text form: `uniform:1`, `normal:0.5`, `bernoulli:-1,1` or `none`."""
    if isinstance(noise, Noise | None):
        return noise
    if not isinstance(noise, str):
        raise ValueError(f"noise must be Uniform, Normal or Bernoulli, not {checks.shown(noise)}")
    name, _, rest = noise.partition(":")
    if spec.plain(name) == "none" and not rest:
        return None
    kind: Any = spec.find(name, NOISES)
    if kind is None:
        forms = ["uniform:HALF_WIDTH", "normal:STD", "bernoulli:LOW,HIGH", "none"]
        raise ValueError(f"{checks.unknown('noise', name, NOISES)}. Write {' or '.join(forms)}")
    values = spec.split(rest.replace(":", ",")) if rest else []
    built: Noise = spec.build(kind, {}, *map(spec.parse_value, values))
    return built

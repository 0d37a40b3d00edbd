"""Moves numbers between arrays with an entry for each run, and a row of those runs' groups.

A loop in Python does this several times a round, so it is compiled, and called with no check of
types. The caller checks an array's type and shape, and these functions check the rest.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numba import types
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.cache import compiled
from codipas._compiler.lanes import WIDTH, Table
from codipas._compiler.simd import table_at

from .learner_spec import ACTION

INT64, FLOAT64 = np.dtype(np.int64), np.dtype(np.float64)
# Numba's names for the arguments.
WORD, NUMBER = types.int64, types.float64
GROUPS, WORDS, NUMBERS = NUMBER[:, :, ::1], WORD[::1], NUMBER[::1]
SIGNATURES: dict[Any, Any] = {}

F = TypeVar("F")


def takes(*kinds: Any) -> Callable[[F], F]:
    """Note Numba's types of a function's arguments, for `direct`. It must return an integer."""

    def noted(function: F) -> F:
        SIGNATURES[function] = WORD(*kinds)
        return function

    return noted


@cache
def direct(function: Any) -> Callable[..., int]:
    """Compile a function so that a call skips the check of types, which is as slow as a round."""
    dispatcher = compiled(function, SIGNATURES[function], nogil=False)
    return dispatcher.get_overload(dispatcher.signatures[0])  # type: ignore[no-any-return]


def address_of(array: Any) -> Any:
    return np.int64(array.ctypes.data)  # Numba would add an unsigned one to others as a float.


def lanes_of(array: Any) -> Table:
    """See an array of eight-byte numbers as whole vectors."""
    return table_at(address_of(array), array.size // WIDTH)


def fill_row(groups: Any, row: int, values: Any) -> None:
    """Write each run's value. The lanes beyond the last run repeat it, and so behave as it does."""
    source, target, n_rows = lanes_of(values), lanes_of(groups), groups.shape[1]
    for g in range(len(source)):
        target[g * n_rows + row] = source[g]
    for i in range(len(source) * WIDTH, len(groups) * WIDTH):
        groups[i // WIDTH, row, i % WIDTH] = values[min(i, len(values) - 1)]


@takes(GROUPS, WORD, NUMBERS)
def read_row(groups: Array, row: int, values: Array) -> int:
    """Fill `values` with each run's number. Integers come out right too, as only bits are moved."""
    source, target, n_rows = lanes_of(groups), lanes_of(values), groups.shape[1]
    for g in range(len(target)):
        target[g] = source[g * n_rows + row]
    for i in range(len(target) * WIDTH, len(values)):
        values[i] = groups[i // WIDTH, row, i % WIDTH]
    return 0


@takes(GROUPS, WORDS, WORD)
def take_actions(groups: Array, actions: NDArray[np.int64], n_actions: int) -> bool:
    """Write the actions. Write nothing, and say so, if one is out of range or they have gaps."""
    if actions.strides[0] != actions.itemsize:
        return False
    signs = 0  # This turns negative if any term does.
    for i in range(len(actions)):
        signs |= actions[i] | (n_actions - 1 - actions[i])
    if signs < 0:
        return False
    fill_row(groups.view(np.int64), ACTION, actions)
    return True

"""Checks on users' values. Each returns the value in a plain form or raises a ValueError."""

import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

# Leaves room for differences of payoffs, and for their sum over any number of rounds.
LARGEST_PAYOFF = 1e200


def shown(value: object) -> str:
    """Return a short, one-line form of a value, for an error message."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return repr(value[:80]) if isinstance(value, str) else " ".join(reprlib.repr(value).split())


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Word the message for a name that is not among `known`, and suggest the nearest that is."""
    known = list(known)
    lowered = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" (did you mean {lowered[nearest[0]]!r}?)" if nearest else ""
    choices = f"choose from {', '.join(known)}" if known else "there are none"
    return f"unknown {what} {shown(name)}{hint}; {choices}"


def is_number(value: object) -> bool:
    if isinstance(value, Decimal):
        return value.is_finite()  # Its NaN would raise in a comparison.
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def scalar(value: Any) -> Any:
    """Take the entry out of a one-element array of NumPy, PyTorch or JAX. Leave all else alone."""
    if hasattr(value, "item") and math.prod(getattr(value, "shape", [0])) == 1:
        return value.item()
    return value


def detached(value: Any) -> Any:
    """Make a PyTorch tensor readable by NumPy. Leave all else alone."""
    return value.detach().cpu() if hasattr(value, "detach") else value


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Accept a finite number from `low` to `high`."""
    value = scalar(value)
    if is_number(value) and -1e308 < value < 1e308 and low <= value <= high:
        return float(value)
    if math.isfinite(high):
        allowed = f"a number from {low:g} to {high:g}"
    else:
        allowed = f"a finite number, {low:g} or more" if math.isfinite(low) else "a finite number"
    raise ValueError(f"{name} must be {allowed}, not {shown(value)}")


def payoff(name: str, value: Any) -> float:
    """Accept one round's payoff. True and False, as for a win and a loss, are 1 and 0."""
    if isinstance(value, float) and abs(value) <= LARGEST_PAYOFF:  # The usual case is kept quick.
        return float(value)
    value = scalar(value)
    if isinstance(value, bool):
        return float(value)
    return number(name, value, -LARGEST_PAYOFF, LARGEST_PAYOFF)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, not {shown(value)}")
    return float(value)


def count(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Accept a whole number from `low` to `high`. A float such as 1e6 counts as one."""
    whole = is_number(value) and (isinstance(value, numbers.Integral) or float(value).is_integer())
    if whole and low <= value and (high is None or value <= high):
        return int(value)
    allowed = f", {low} or more" if high is None else f" from {low} to {high:,}"
    raise ValueError(f"{name} must be a whole number{allowed}, not {shown(value)}")


def action_index(name: str, value: Any, n_actions: int) -> int:
    """Accept an action, given as an integer or as an integer array of one element."""
    if not isinstance(value, int | np.integer):
        value = scalar(value)
    if isinstance(value, int | np.integer) and type(value) is not bool and 0 <= value < n_actions:
        return int(value)
    raise ValueError(f"{name} must be an integer from 0 to {n_actions - 1}, not {shown(value)}")


def fits_float(entry: Any) -> bool:
    """Tell whether an entry of an array of objects is a number that converts to a float."""
    if isinstance(entry, np.generic):
        return entry.dtype.kind in "biuf"
    return isinstance(entry, bool) or (is_number(entry) and not (entry < -1e308 or entry > 1e308))


def finite_array(name: str, value: Any) -> Array:
    """Return a read-only copy, in float64, of a number or of nested sequences of numbers."""
    value = detached(value)
    try:
        given = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows must all have the same length") from None
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; every entry needs a number")
    if given.dtype.kind in "mM":
        raise ValueError(f"{name} must hold numbers, not dates or durations")
    if given.dtype.kind not in "biuf":
        for entry in np.asarray(value, dtype=object).flat:
            if not fits_float(entry):
                raise ValueError(f"{name} must hold finite real numbers, not {shown(entry)}")
    array = np.array(given, dtype=np.float64, order="C")
    if array.size and not (array.min() >= -LARGEST_PAYOFF and array.max() <= LARGEST_PAYOFF):
        index = np.argwhere(~(np.abs(array) <= LARGEST_PAYOFF))[0].tolist()
        raise ValueError(
            f"{name} must be finite and within ±{LARGEST_PAYOFF:g}, "
            f"but has {array[tuple(index)]}" + (f" at {index}" if index else "")
        )
    array.flags.writeable = False
    return array


def distribution(name: str, value: Any, length: int | None = None) -> Array:
    """Accept probabilities that sum to 1, within the rounding of float32."""
    array = finite_array(name, value)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a list of probabilities, not {shown(value)}")
    if length is not None and len(array) != length:
        raise ValueError(f"{name} must have {length} probabilities, not {len(array)}")
    if array.min() < 0:
        raise ValueError(f"{name} cannot hold a negative probability, but has {array.min():g}")
    if abs(array.sum() - 1) > 1e-6:
        raise ValueError(f"{name} must sum to 1, not {array.sum():.10g}")
    return array


def payoff_range(value: Any) -> tuple[float, float]:
    bounds = finite_array("payoff_range", value)
    if bounds.shape != (2,) or bounds[0] > bounds[1]:
        raise ValueError(f"payoff_range must be (lowest, highest), not {shown(value)}")
    return float(bounds[0]), float(bounds[1])


def get_memory_limit() -> int:
    """Find the machine's memory in bytes, or the container's or the process's if that is less."""
    if not hasattr(os, "sysconf"):
        return 2**40
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)

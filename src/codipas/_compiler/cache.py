"""Compiles our own loops with Numba, once, and keeps their machine code on disk.

No user's code comes this way, so nothing that a user edits can make a kept file stale.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import register_jitable

from . import simd
from .numba_internals import NumbaError, cache_folder, compiling

log = logging.getLogger("codipas")

FIVE_WORDS = "void(int64, int64, int64, int64, int64)"
registered: set[FunctionType] = set()


def reached(function: FunctionType, seen: set[FunctionType]) -> Iterator[Any]:
    """Yield the function, and every global or enclosed value that it or its callees can read."""
    scope = function.__globals__
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    yield function
    for value in [scope[name] for name in function.__code__.co_names if name in scope] + enclosed:
        if not isinstance(value, FunctionType):
            yield value
        elif value not in seen and value not in simd.PRIMITIVES:
            seen.add(value)
            yield from reached(value, seen)


def digest_of(values: list[Any]) -> str:
    """Numba notices edits to a function's own file only, so its name carries this digest."""
    files = {Path(v.__code__.co_filename) for v in values if isinstance(v, FunctionType)}
    files |= set(Path(__file__).parent.glob("*.py"))
    constants = [value for value in values if isinstance(value, int | float | str | tuple)]
    texts = [repr(constants).encode(), *(file.read_bytes() for file in sorted(files))]
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:16]


@cache
def say_once(message: str) -> None:
    log.warning(message)


def announce() -> None:
    say_once("Compiling for this machine. It takes a few seconds, and is kept for next time.")


def rebound(function: Any, **names: Any) -> FunctionType:
    """Return a copy of a function that sees `names` in place of those globals."""
    scope = function.__globals__ | names
    return FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)


def compiled(
    function: Any, signature: Any = FIVE_WORDS, *, for_c: bool = False, nogil: bool = True
) -> Any:
    """Compile a function for Python to call, or with `for_c` for `kernel.call_at`."""
    function = rebound(function)
    values = list(reached(function, set()))
    functions = [value for value in values if isinstance(value, FunctionType)]
    jit: Callable[..., Any] = numba.cfunc if for_c else numba.njit
    options = simd.BARE | {"nogil": nogil}
    with compiling(announce):
        for callee in set(functions[1:]) - registered:
            registered.add(callee)
            register_jitable(**simd.INLINED)(callee)
        if all(str(each.__module__).startswith("codipas.") for each in functions):
            digest = digest_of([*values, str(signature), nogil])
            function.__qualname__ = f"{function.__name__}_{digest}"
            for _ in range(2):
                try:
                    return jit(signature, cache=True, **options)(function)
                except NumbaError:
                    raise
                except Exception:  # Unpickling a file from another environment can raise anything.
                    forget(function)
            say_once("Compiled code cannot be kept: set NUMBA_CACHE_DIR to a writable folder.")
        return jit(signature, **options)(function)


def forget(function: FunctionType) -> None:
    with suppress(OSError, RuntimeError):
        for file in cache_folder(function).glob(f"*.{function.__qualname__}-*"):
            file.unlink()

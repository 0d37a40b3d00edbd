"""Loops over arrays that are compiled at their first call, so that Numba loads only then."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def lazy_jit(function: Callable[P, R]) -> Callable[P, R]:
    """The function may allocate nothing, and every call must pass the types of the first."""
    code: list[Callable[P, R]] = []

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        if not code:
            from numba import typeof

            from .cache import compiled

            code.append(compiled(function, tuple(map(typeof, arguments))))
        return code[0](*arguments, **keywords)

    return call

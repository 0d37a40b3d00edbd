"""Pickles users' objects for workers, and verifies the code that a worker imports by name.

A worker imports a module once, so it does not see a later edit, or a constant set at run time.
"""

import io
import pickle
from types import FunctionType
from typing import Any

from codipas._common.digest import ObjectDigest, list_user_functions
from codipas._common.pickling import Pickler
from codipas.agents import Learner


class ImportRecorder(Pickler):
    """Collects the users' classes and functions that are pickled by name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.imported: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_by_name = isinstance(value, type | FunctionType) and reduced is NotImplemented
        if is_by_name and not ObjectDigest(None).is_library(value):
            self.imported.append(value)
        return reduced


class VerifiedPayload:
    """Unpickles as the object in `data`, if each of `imported` has this process's digest."""

    def __init__(self, data: bytes, imported: list[Any]) -> None:
        self.arguments = data, [(value, digest_code(value)) for value in imported]

    def __reduce__(self) -> tuple[Any, ...]:
        return load_verified, self.arguments


def digest_code(value: Any) -> str:
    """Digest a class's or function's code. The constants that a rule reads are part of its code."""
    members = vars(value).values() if isinstance(value, type) else [value]
    parts: list[Any] = [function.__code__ for function in list_user_functions(*members)]
    if isinstance(value, type) and issubclass(value, Learner):
        parts.append(value.update)
    elif value.__name__ == "update":  # The engine sends a rule without its class.
        parts.append(value)
    return ObjectDigest(parts, follow_globals=True).digest


def load_verified(data: bytes, digests: list[tuple[Any, str]]) -> Any:
    for value, expected in digests:
        if digest_code(value) != expected:
            raise ValueError(
                f"a worker has another version of {value.__module__}.{value.__qualname__}, or of "
                "a constant that it reads; start new workers after an edit, and make a value "
                "that you set at run time a setting"
            )
    return pickle.loads(data)


def packed(what: str, value: object) -> bytes:
    """Bytes that any executor can carry, even of a lambda or of a class defined in a script."""
    pickler = ImportRecorder(file := io.BytesIO())
    try:
        pickler.dump(value)
        return pickle.dumps(VerifiedPayload(file.getvalue(), pickler.imported))
    except Exception as error:
        raise ValueError(f"{what} cannot be sent to workers: {error}") from error

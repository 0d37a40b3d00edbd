"""What live agents have learned, as JSON and bytes: a checkpoint holds no pickle.

Reading makes only numbers, text, arrays and plain containers. Every other object is a *fixture*:
`reset` has made it again, and it is known by its place in a walk. Its contents are put back in it.
The contents of our own objects are their state dicts.
"""

import logging
import random
import sys
from collections import deque
from collections.abc import Iterable
from enum import Enum
from pathlib import PurePath
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator, RandomState, SeedSequence
from numpy.typing import NDArray

from codipas._common.digest import ObjectDigest, references
from codipas._common.state import Stateful
from codipas.agents.adapters.policy import Network
from codipas.games.cells import BaseGame

SCALARS = (type(None), bool, int, float, str)
CONTAINERS = (list, tuple, dict, deque)
UNCHANGING = (
    *(type, range, np.dtype, np.ufunc, Enum, PurePath, ModuleType, logging.Logger),
    *(Network, BaseGame),
)
# A class with one of these keeps something that its `__dict__` does not show.
SECRETIVE = ("__new__", "__slots__", "__getstate__", "__reduce__", "__reduce_ex__", "__deepcopy__")
NUMBERS = "biufc"

# A header for JSON, and arrays.
State: TypeAlias = tuple[dict[str, Any], dict[str, Any]]


class UnsavableError(Exception):
    """An agent's state cannot be saved. The message completes "an agent ..."."""


class AgentSnapshot:
    """Saves and restores the mutable state that `roots` can reach."""

    def find_fixtures(self, roots: Iterable[Any], constants: Iterable[Any] = ()) -> None:
        """Walk the agents right after `reset`. Play must change none of `constants`."""
        self.fixtures = list(constants)
        self.n_constants = len(self.fixtures)
        seen, waiting = {id(value): value for value in self.fixtures}, deque(roots)
        while waiting:
            value = waiting.popleft()
            if type(value) in SCALARS or id(value) in seen:
                continue
            seen[id(value)] = value
            if type(value) in CONTAINERS:
                waiting.extend(entries(value))
            elif (contents := self.get_contents(value)) is not None:
                self.fixtures.append(value)
                waiting.extend(contents)
        self.kinds = list(map(kind_of, self.fixtures))
        kinds = {type(f) for f in self.fixtures if is_plain(f) or isinstance(f, Stateful)}
        bases = {base for kind in kinds for base in kind.__mro__[:-1]}
        self.classes = [base for base in bases if not base.__module__.startswith("codipas.")]
        self.surroundings = surroundings(self.classes)

    def saved(self) -> tuple[dict[str, Any], NDArray[np.uint8]]:
        if surroundings(self.classes) != self.surroundings:
            raise UnsavableError("may use a global generator or variable")
        if self.kinds != list(map(kind_of, self.fixtures)):
            raise UnsavableError("spawns new seeds as it plays")
        writer, changing = Writer(self.fixtures), self.fixtures[self.n_constants :]
        try:
            contents = [writer.written(self.get_contents(fixture)) for fixture in changing]
        except RecursionError:
            raise UnsavableError("holds containers that are nested too deeply") from None
        header = {"kinds": self.kinds, "contents": contents, "nodes": writer.nodes}
        return header, np.frombuffer(writer.data, np.uint8)

    def fits(self, header: dict[str, Any]) -> bool:
        """Whether the header was saved from the same kinds of object, in the same order."""
        return bool(header["kinds"] == self.kinds)

    def restore(self, header: dict[str, Any], data: NDArray[np.uint8]) -> None:
        reader = Reader(self.fixtures, header["nodes"], data)
        changing = self.fixtures[self.n_constants :]
        # An object's `__setstate__` may read those that it holds, which come later in the walk.
        for fixture, written in reversed(list(zip(changing, header["contents"], strict=True))):
            self.set_contents(fixture, reader.read(written))

    def get_contents(self, value: Any) -> list[Any] | None:
        """Return all of a fixture that can change, or None if `value` cannot be a fixture."""
        if isinstance(value, (*UNCHANGING, SeedSequence)):
            return []
        if isinstance(value, Stateful):
            return [value.__getstate__()]
        if type(value) is Generator:
            return [value.bit_generator.state]
        if isinstance(value, FunctionType):
            return None if value.__closure__ else []
        if isinstance(value, MethodType | BuiltinMethodType):
            # A container or an array would be made anew, and the method left with the old one.
            return None if self.get_contents(value.__self__) is None else [value.__self__]
        return [vars(value)] if is_plain(value) else None

    def set_contents(self, fixture: Any, contents: list[Any]) -> None:
        if isinstance(fixture, Generator):
            fixture.bit_generator.state = contents[0]
        elif isinstance(fixture, UNCHANGING):
            pass
        elif isinstance(fixture, Stateful):
            vars(fixture).clear()
            fixture.__setstate__(contents[0])
        elif is_plain(fixture):
            vars(fixture).clear()
            vars(fixture).update(contents[0])


def is_plain(value: Any) -> bool:
    """Whether it is an ordinary object of Python's, with everything in its `__dict__`."""
    secrets = (vars(base).get(name) for base in type(value).__mro__[:-1] for name in SECRETIVE)
    return hasattr(value, "__dict__") and not any(secrets)


def kind_of(fixture: Any) -> str:
    seed = fixture.bit_generator.seed_seq if isinstance(fixture, Generator) else fixture
    spawned = seed.n_children_spawned if isinstance(seed, SeedSequence) else ""
    return f"{type(fixture).__name__}{spawned}"


def entries(container: Any) -> Iterable[Any]:
    return (x for pair in container.items() for x in pair) if type(container) is dict else container


def surroundings(classes: Iterable[type]) -> object:
    """A digest of what an agent could keep outside itself: global generators and variables."""
    torch, numpy_state = sys.modules.get("torch"), np.random.get_state()  # noqa: NPY002
    found = [numpy_state, torch and torch.get_rng_state().numpy()]
    for kind in classes:
        for name, member in vars(kind).items():
            if isinstance(member, FunctionType):
                found += references(member)
            elif not name.endswith("__"):
                found.append(member)
    # Dask's threads draw from Python's own generator, so that counts only if the code names it.
    found += [
        value.__self__ for value in found if isinstance(value, MethodType | BuiltinMethodType)
    ]
    variable = (*SCALARS, *CONTAINERS, np.ndarray, Generator, RandomState, random.Random)
    return ObjectDigest([value for value in found if isinstance(value, variable)]).digest


class Writer:
    """Writes a scalar as itself, and anything else as [its index], among fixtures and then nodes.

    So two names for one list, or two views of one array, are that again when they are read.
    """

    def __init__(self, fixtures: list[Any]) -> None:
        self.nodes: list[Any] = []
        self.data, self.kept_alive = bytearray(), list(fixtures)
        self.indices = {id(fixture): index for index, fixture in enumerate(fixtures)}

    def written(self, value: Any) -> Any:
        if type(value) in SCALARS:
            return value
        if id(value) not in self.indices:
            self.indices[id(value)] = len(self.kept_alive)
            self.kept_alive.append(value)
            self.nodes.append(node := list[Any]())
            node += self.node(value)
        return [self.indices[id(value)]]

    def node(self, value: Any) -> list[Any]:
        if type(value) in CONTAINERS:
            parts = list(map(self.written, entries(value)))
            return [type(value).__name__, parts, getattr(value, "maxlen", None)]
        if isinstance(value, np.generic) and value.dtype.kind in NUMBERS:
            return ["number", self.written(np.array(value))]
        if type(value) is np.ndarray and value.dtype.kind in NUMBERS:
            layout = [value.dtype.str, value.shape, value.strides, value.flags.writeable]
            whole = value
            while isinstance(whole.base, np.ndarray):
                whole = whole.base
            if whole is not value:
                return ["view", self.written(whole), value.ctypes.data - whole.ctypes.data, *layout]
            if value.flags.owndata or value.flags.forc:
                start = len(self.data)
                self.data += value.ravel("K").tobytes()
                return ["array", start, value.nbytes, *layout]
        raise UnsavableError(f"holds an object of type {type(value).__name__}")


class Reader:
    def __init__(self, fixtures: list[Any], nodes: list[Any], data: NDArray[np.uint8]) -> None:
        self.made, self.data = dict(enumerate(fixtures)), data
        self.nodes = dict(enumerate(nodes, len(fixtures)))

    def read(self, written: Any) -> Any:
        if type(written) in SCALARS:
            return written
        (index,) = written
        if index not in self.made:
            self.make(index, *self.nodes[index])
        return self.made[index]

    def make(self, index: int, kind: str, first: Any, *rest: Any) -> None:
        if kind == "number":
            self.made[index] = self.read(first)[()]
        elif kind == "array":
            self.made[index] = laid_out(self.data[first : first + rest[0]].copy(), 0, *rest[1:])
        elif kind == "view":
            self.made[index] = laid_out(self.read(first).base, *rest)
        elif kind == "tuple":
            self.made.setdefault(index, tuple(map(self.read, first)))
        elif kind == "dict":  # A container is listed before it is filled, as it may hold itself.
            self.made[index], parts = {}, map(self.read, first)
            self.made[index].update(zip(parts, parts, strict=True))
        else:
            self.made[index] = [] if kind == "list" else deque(maxlen=rest[0])
            self.made[index].extend(map(self.read, first))


def laid_out(
    buffer: Any, offset: int, dtype: str, shape: Any, strides: Any, is_writeable: bool
) -> NDArray[Any]:
    """Make an array over the buffer. NumPy refuses a layout that would leave it."""
    if np.dtype(dtype).kind not in NUMBERS or offset < 0:
        raise ValueError("it holds an array that is not one of numbers")
    array = np.ndarray(shape, dtype, buffer, offset, strides)
    array.flags.writeable = is_writeable
    return array

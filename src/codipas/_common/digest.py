"""A digest of all that an object holds, which is the same in every process.

It takes in what a copy would be made from, and the code of the object's class. Libraries, ours
included, are known by name, so that a digest outlives an upgrade.
"""

import copyreg
import dis
import hashlib
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

METHOD = (FunctionType, staticmethod, classmethod, property)


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def enclosed_values(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # A cell may be empty.
            values.append(cell.cell_contents)
    return values


def references(function: FunctionType) -> Iterator[Any]:
    """Yield the globals, module attributes and enclosed values that a function can read."""
    names = list(dict.fromkeys(names_in(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in values + enclosed_values(function):
        yield value
        if isinstance(value, ModuleType):
            yield from (vars(value)[name] for name in names if name in vars(value))


def is_library(value: Any) -> bool:
    """Tell whether a function or class comes from Python or from NumPy, Numba or PyTorch."""
    package = (value.__module__ or "").partition(".")[0]
    return package in sys.stdlib_module_names or package in ("numba", "numpy", "torch")


def list_user_functions(*members: Any) -> list[FunctionType]:
    """List the functions among `members` and those that they refer to, but for `is_library`."""
    functions: list[FunctionType] = []
    pending = list(members)
    while pending:
        member = pending.pop()
        if isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        elif callable(member) or isinstance(member, classmethod):
            member = getattr(member, "__wrapped__", member)
        if isinstance(member, FunctionType) and member not in functions and not is_library(member):
            functions.append(member)
            pending.extend(references(member))
    return functions


PLAIN = (str, bytes, int, bool, float, complex, type(None))
# From Python 3.14 a class has a function that makes its annotations, which holds its line number.
ANNOTATORS = ("__annotate__", "__annotate_func__")


class ObjectDigest:
    """`digest` changes with any value or code that `subject` holds, at any depth."""

    def __init__(self, subject: Any, home: str = "", follow_globals: bool = False) -> None:
        """Code from the package of the module `home` is read even if it is installed."""
        self.home, self.follow_globals = home.partition(".")[0], follow_globals
        # Each object is kept, so that its id is not used again.
        self.seen: dict[int, tuple[Any, bytes]] = {}
        self.digest = self.of(subject).hex()[:16]

    def of(self, value: Any) -> bytes:
        if type(value) in PLAIN:
            return hashlib.sha256(b"b" + value if type(value) is bytes else b"%a" % value).digest()
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"an object that holds this one"
            hashed = hashlib.sha256(type(value).__name__.encode())
            for part in self.parts(value):
                hashed.update(self.of(part))
            self.seen[id(value)] = value, hashed.digest()
        return self.seen[id(value)][1]

    def parts(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, tuple):
            return value
        if kind is dict:
            return [part for item in value.items() for part in item]
        if isinstance(value, set | frozenset):
            return sorted(map(self.of, value))
        if kind is np.ndarray:
            data = value.tolist() if value.dtype.hasobject else value.tobytes()
            return str(value.dtype), value.shape, data
        if isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ())):
            tensor: Any = value
            return str(tensor.dtype), tensor.detach().cpu().to_dense().double().numpy()
        if isinstance(value, logging.Logger | logging.Handler):
            return ()
        if isinstance(value, ModuleType):
            return (value.__name__,)
        if isinstance(value, CodeType):
            return code_parts(value)
        if isinstance(value, type):
            return self.class_parts(value)
        if isinstance(value, FunctionType):
            return self.function_parts(value)
        if isinstance(value, property):
            return value.fget, value.fset
        if callable(value) or isinstance(value, classmethod):
            # Compiled, cached or static: the function inside says what it does.
            with suppress(AttributeError):
                return (object.__getattribute__(value, "__wrapped__"),)
        if kind.__module__.startswith("codipas.") and hasattr(kind, "digested"):
            return kind, value.digested()
        return kind, *ingredients(value)

    def is_library(self, value: Any) -> bool:
        module = value.__module__ or ""
        package = module.partition(".")[0]
        if package == "codipas" or package in sys.stdlib_module_names:
            return True
        file = str(getattr(sys.modules.get(module), "__file__", ""))
        return package != self.home and ("site-packages" in file or "dist-packages" in file)

    def class_parts(self, kind: type) -> list[Any]:
        if self.is_library(kind):
            return [kind.__module__.partition(".")[0], kind.__qualname__]
        members = {name: each for name, each in vars(kind).items() if is_authored(name, each)}
        return [kind.__qualname__, members, kind.__bases__]

    def function_parts(self, function: FunctionType) -> list[Any]:
        enclosed = enclosed_values(function)
        if self.is_library(function):
            # What a library's factory returns, such as a schedule, encloses its settings.
            return [function.__qualname__, enclosed if "<locals>" in function.__qualname__ else []]
        outside = list(references(function)) if self.follow_globals else enclosed
        own = function.__defaults__, function.__kwdefaults__, vars(function)
        return [function.__code__, *own, outside]


def is_authored(name: str, member: Any) -> bool:
    """Tell a class's own members from Python's, such as `__module__` and `_member_map_`."""
    if isinstance(member, METHOD):
        return name not in ANNOTATORS
    return not (name[0] == name[-1] == "_" or name == "_abc_impl")


def code_parts(code: CodeType) -> Any:
    # From Python 3.13 a class's body starts by storing its line number, which is left out.
    if "__firstlineno__" in code.co_names:
        steps = [(step.opname, step.argval) for step in dis.get_instructions(code)]
        if (line_number := ("STORE_NAME", "__firstlineno__")) in steps:
            return [code.co_name, *steps[steps.index(line_number) :]]
    return code.co_code, code.co_names, code.co_consts


def ingredients(value: Any) -> list[Any]:
    """Return what `copy` would build the object from, or else its attributes."""
    try:
        reducer: Any = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:
        return [attributes(value), dict(value) if isinstance(value, Mapping) else None]
    if isinstance(recipe, str):
        return [getattr(value, "__module__", None), recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def attributes(value: Any) -> dict[str, Any]:
    """Return an object's own attributes, those in `__slots__` included."""
    found = dict(getattr(value, "__dict__", {}))
    for kind in type(value).__mro__:
        for name, member in vars(kind).items():
            if "__slots__" in vars(kind) and isinstance(member, MemberDescriptorType):
                with suppress(AttributeError):
                    found[name] = member.__get__(value)
    return found

"""Loads users' own code by name."""

import hashlib
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from codipas._common import checks
from codipas._common.faults import note_place


@contextmanager
def searching(folder: Path) -> Iterator[None]:
    """Let imports find modules in `folder`, as they would in a script that is run from there."""
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def load_file(path: Path) -> ModuleType:
    import cloudpickle

    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    path, source = path.resolve(), path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:8]}".replace(".", "_")
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            with searching(path.parent):
                exec(compile(source, path, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            note_place(error, f"while loading {path.name}")
            raise
        # Workers cannot import the file, so its classes travel whole.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]


def load_module(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"{name!r} is neither a module's name nor a file that ends in .py")
    try:
        with searching(Path.cwd()):
            return importlib.import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ValueError(f"there is no module {name!r}; a file's name ends in .py") from None
        note_place(error, f"while importing {name}")
        raise


def load_object(target: str) -> Any:
    """Load the object named by `file.py:Name` or `package.module:Name`."""
    source, _, name = target.rpartition(":")
    module = load_file(Path(source).expanduser()) if source.endswith(".py") else load_module(source)
    if not hasattr(module, name):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
        raise ValueError(f"{source}: {checks.unknown('name', name, own)}")
    return getattr(module, name)

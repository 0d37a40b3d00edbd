"""The container of results and checkpoints: an .npz file of arrays, with a JSON header."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.atomic import PathLike, atomic_write

PIECE_BYTES = 2**18
MAX_EMPTY_ROWS = 2**20
# We store arrays as they are. A copy that somebody compressed may unpack to this much.
UNPACKED_BYTES, UNPACKED_RATIO = 64 * 2**20, 20


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json.dumps({"format": f"codipas {kind}", "version": version, **header})
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as members:
        for name, array in {"header": text.encode(), **arrays}.items():
            with members.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_array(member, np.asarray(array))


def write_array(file: IO[bytes], array: NDArray[Any]) -> None:
    """Write what `numpy.savez` would, but far more quickly, in pieces that stay in the cache."""
    layout = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(file, layout)
    if array.size:
        rows = np.atleast_1d(array)
        step = max(1, PIECE_BYTES * len(rows) // rows.nbytes)
        for first in range(0, len(rows), step):
            file.write(np.ascontiguousarray(rows[first : first + step]).data)


class Archive:
    """An open file, whose arrays are read on request."""

    def __init__(self, members: zipfile.ZipFile, size: int) -> None:
        self.members = members
        self.names = set(members.namelist())
        unpacked = sum(member.file_size for member in members.infolist())
        if unpacked > UNPACKED_BYTES + UNPACKED_RATIO * size:
            raise ValueError(f"its {size:,} bytes claim to unpack to {unpacked:,}")
        if "header" not in self:
            raise ValueError("it has no codipas header")
        self.header: dict[str, Any] = json.loads(self.read("header").item())

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self.names

    def read(self, name: str, expected: tuple[int, ...] | None = None) -> NDArray[Any]:
        """Read an array. `MAX_EMPTY_ROWS` does not apply if its shape is `expected`."""
        # Imported here, so that importing the runner does not load every game file reader.
        from codipas.io.formats import read_npy

        if name not in self:
            raise ValueError(f"it lacks {name}")
        with self.members.open(f"{name}.npy") as file:
            try:
                array = read_npy(file)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        # The file's size does not bound an empty array's shape, and callers iterate over its rows.
        row_count = math.prod(filter(None, array.shape))
        if not array.nbytes and row_count > MAX_EMPTY_ROWS and array.shape != expected:
            raise ValueError(f"{name} claims shape {array.shape}, but has no data")
        return array

    def floats(self, name: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
        array = self.read(name, shape)
        if array.shape != shape or array.dtype.kind != "f" or array.itemsize != 8:
            raise ValueError(f"{name} is {array.dtype} {array.shape}, and not float64 {shape}")
        return array.astype(np.float64, copy=False)


# What zipfile, json and our own readers raise on bytes that are not what they should be.
DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def open_archive(path: PathLike, kind: str, version: int) -> Iterator[Archive]:
    """Open a file of this kind. Any fault found inside the block is reported as the file's."""
    if not Path(path).is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    refusal = f"cannot read {str(path)!r} as a codipas {kind}"
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                archive = Archive(members, Path(path).stat().st_size)
                if archive.header["format"] != f"codipas {kind}":
                    raise ValueError(f"its format is {checks.shown(archive.header['format'])}")
                if checks.count("its version", archive.header["version"]) > version:
                    raise ValueError(
                        f"it has format version {archive.header['version']}, and this release "
                        f"reads up to {version}; upgrade codipas"
                    )
                yield archive
        except ValueError as error:
            raise ValueError(f"{refusal}: {error}") from error
        except DAMAGE as error:
            raise ValueError(f"{refusal}: it is damaged or cut short ({error})") from error

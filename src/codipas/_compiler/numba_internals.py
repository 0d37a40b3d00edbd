"""Every use of `numba.core`, and of the parts of llvmlite that differ between its releases.

Neither is a stable interface, so this is the one file to check when Numba is upgraded.
"""

import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import IO, Any

from llvmlite import binding, ir
from numba.core import analysis, caching, cgutils, config, event
from numba.core import ir as statements
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import run_frontend
from numba.core.compiler_lock import global_compiler_lock as compiler_lock
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target

__all__ = ["NumbaError", "compiler_lock", "statements"]


def code_generator() -> Any:
    """Return the object with which Numba makes machine code for this processor."""
    return cpu_target.target_context.codegen()


def cache_folder(function: FunctionType) -> Path:
    return Path(FunctionCache(function).cache_path)


def append_checksum(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(4)


def has_valid_checksum(path: str) -> bool:
    try:
        data = Path(path).read_bytes()
    except FileNotFoundError:
        return False
    return data == append_checksum(data[:-4])


class ChecksummedCacheFile(IndexDataCacheFile):  # type: ignore[misc]
    """Treats a corrupt index or data file as a cache miss, so that Numba rewrites it.

    Corrupt machine code would crash the process. The checksum follows the file's last pickle,
    where Numba's readers ignore it.
    """

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[IO[bytes]]:
        buffer = io.BytesIO()
        yield buffer
        with super()._open_for_write(filepath) as file:
            file.write(append_checksum(buffer.getvalue()))

    def _load_index(self) -> Any:
        return super()._load_index() if has_valid_checksum(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if has_valid_checksum(self._data_path(name)) else None


@contextmanager
def compiling(on_start: Callable[[], None]) -> Iterator[None]:
    """Let Numba compile in spite of NUMBA_DISABLE_JIT, as our loops work on raw addresses.

    `on_start` is called when Numba really compiles, and not when it loads from its cache.
    Functions that are compiled in the block have checksums in their cache files.
    """

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            on_start()

        def on_end(self, _: Any) -> None:
            pass

    with compiler_lock, event.install_listener("numba:run_pass", Listener()):
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        file_class, caching.IndexDataCacheFile = caching.IndexDataCacheFile, ChecksummedCacheFile
        try:
            yield
        finally:
            config.DISABLE_JIT, caching.IndexDataCacheFile = disabled, file_class


def blocks_of(function: FunctionType) -> dict[int, Any]:
    """Read a function's bytecode as blocks of `statements`, by their labels."""
    return dict(run_frontend(function).blocks)


def reads_and_writes(blocks: dict[int, Any]) -> tuple[dict[int, set[str]], dict[int, set[str]]]:
    """Return the variables that each block takes from earlier blocks, and those that it sets."""
    found = analysis.compute_use_defs(blocks)
    return found.usemap, found.defmap


def call_named(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    """Call a function of LLVM's or of the C library. `result` is the type that it returns."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


# LLVM 17 dropped typed pointers, and llvmlite means to. Numba 0.61 has LLVM 15, which needs them.
# So pointers are made only below, and every load and every offset states its own type.
OPAQUE_POINTERS = binding.llvm_version_info >= (17,)


def pointer_type(element: Any) -> Any:
    return ir.PointerType() if OPAQUE_POINTERS else element.as_pointer()


def as_pointer(builder: Any, address: Any, element: Any) -> Any:
    """Turn an integer, or a pointer to anything, into a pointer to `element`."""
    if isinstance(address.type, ir.IntType):
        return builder.inttoptr(address, pointer_type(element))
    return address if OPAQUE_POINTERS else builder.bitcast(address, pointer_type(element))


def element_at(builder: Any, address: Any, index: Any, element: Any) -> Any:
    """Return a pointer to the `element` that lies `index` such elements after `address`."""
    pointer = as_pointer(builder, address, element)
    return builder.gep(pointer, [index], inbounds=True, source_etype=element)


def load_from(builder: Any, address: Any, element: Any) -> Any:
    return builder.load(as_pointer(builder, address, element), align=8, typ=element)


def store_to(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, as_pointer(builder, address, value.type), align=8)


def stack_space(builder: Any, count: int, size: int) -> Any:
    """Set aside `count` aligned pieces of `size` bytes, and return the address as an integer."""
    with builder.goto_entry_block():
        space = builder.alloca(ir.ArrayType(ir.IntType(8), count * size))
        space.align = size
        return builder.ptrtoint(space, ir.IntType(64))


def constant_data(builder: Any, data: bytes) -> Any:
    """Put the bytes in the module, and return their address as an integer."""
    module = builder.module
    held = cgutils.global_constant(
        module, module.get_unique_name("data"), cgutils.make_bytearray(data)
    )
    held.align = 8
    with builder.goto_entry_block():
        return builder.ptrtoint(held, ir.IntType(64))


def call_address(builder: Any, address: Any, arguments: Any) -> None:
    """Call the function at an address. It returns nothing."""
    signature = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    pointer = as_pointer(builder, address, signature)
    # llvmlite asks the callee for its signature, which an opaque pointer does not know.
    callee = SimpleNamespace(function_type=signature, get_reference=pointer.get_reference)
    builder.call(callee, arguments)


def operands_of(instruction: Any) -> list[Any]:
    """Return the instructions whose results this one uses."""
    given = [value for value, _ in getattr(instruction, "incomings", ())] or instruction.operands
    return [value for value in given if isinstance(value, ir.Instruction)]


def successors_of(block: Any) -> list[Any]:
    """Return the blocks that this one jumps to, which are none until its jump is written."""
    targets = block.terminator.operands if block.is_terminated else ()
    return [target for target in targets if isinstance(target, ir.Block)]


def starts_with_phi(block: Any) -> bool:
    return bool(block.instructions) and isinstance(block.instructions[0], ir.PhiInstr)


def replace_operand(instruction: Any, old: Any, new: Any) -> None:
    instruction.replace_usage(old, new)
    if isinstance(instruction, ir.GEPInstr):  # It keeps a second list, which llvmlite forgets.
        instruction.pointer, *instruction.indices = instruction.operands

"""Turns an LLVM module into machine code for the processor that Numba is set to."""

import hashlib
from functools import cache
from typing import Any

from llvmlite import binding, ir

from .numba_internals import code_generator, compiler_lock

# The keys are digests of whole modules. Code is never freed, as its address may be held anywhere.
libraries: dict[str, Any] = {}


@cache
def has(feature: str) -> bool:
    return f"+{feature}" in code_generator().magic_tuple()[2].split(",")


def floats_like(words: Any) -> Any:
    count = getattr(words.type, "count", 0)
    return ir.VectorType(ir.DoubleType(), count) if count else ir.DoubleType()


def words_as_floats(builder: Any, words: Any) -> Any:
    """Without AVX-512, LLVM may convert each lane apart. Two halves, set in floats, are faster."""
    count, floats = getattr(words.type, "count", 0), floats_like(words)
    if not count or has("avx512f"):
        return builder.uitofp(words, floats)
    high = builder.lshr(words, words.type([32] * count))
    low = builder.and_(words, words.type([2**32 - 1] * count))
    high, low = (
        builder.bitcast(builder.or_(half, words.type([(1023 + power) << 52] * count)), floats)
        for half, power in ((high, 84), (low, 52))
    )
    return builder.fadd(builder.fsub(high, floats([2.0**84 + 2.0**52] * count)), low)


def word_as_fraction(builder: Any, words: Any) -> Any:
    """Write `lanes.fraction`. Without AVX-512, bits that are set in a float are faster."""
    floats = floats_like(words)
    if floats == ir.DoubleType() or has("avx512f"):
        leading = builder.uitofp(builder.lshr(words, words.type(11)), floats)
        return builder.fmul(leading, floats(2.0**-53))
    # 52 of the bits make a float from 1 to 2. The 53rd says whether to take 1 from it, or the
    # float just below, which is 1 − 2⁻⁵³. Either difference is exact.
    one = words.type(1023 << 52)
    leading = builder.or_(builder.lshr(words, words.type(12)), one)
    last = builder.and_(builder.lshr(words, words.type(11)), words.type(1))
    return builder.fsub(*(builder.bitcast(x, floats) for x in (leading, builder.sub(one, last))))


def address_of(module: Any, function: str) -> int:
    text = str(module)
    name = f"{function}_{hashlib.sha256(text.encode()).hexdigest()}"
    with compiler_lock:
        if name not in libraries:
            codegen = code_generator()
            parsed = binding.parse_assembly(text)
            parsed.triple = codegen.magic_tuple()[0]
            parsed.verify()
            parsed.get_function(function).name = name
            library = codegen.create_library(name)
            library.add_llvm_module(parsed)
            library.finalize()
            libraries[name] = library
        return int(libraries[name].get_pointer_to_function(name))

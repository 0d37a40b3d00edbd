"""Reads a file's bytes within the size limits, and decodes them as text."""

import codecs
import os
import re
import sys
from pathlib import Path
from typing import IO

from codipas._common import checks

from .options import Options, option

MOST_BYTES = 256 * 2**20
MOST_UNPACKED_BYTES = 512 * 2**20
MOST_PARTS = 10_000
MOST_CELLS = 5001**2  # 5,000 actions a side, with their labels
MOST_LINES = 2**20  # rows, or columns; a worksheet has this many rows
MOST_KEYS = 1000  # in JSON Lines
MOST_NESTING = 32
MOST_DIGITS = 1000
MOST_EXPONENT_DIGITS = 3

OVERLONG = re.compile(
    rf"(?<!\d)\d{{{MOST_DIGITS + 1}}}|(?<=[\d.])[eE][+-]?\d{{{MOST_EXPONENT_DIGITS + 1}}}"
)
NUMBER_LIMITS = (
    f"a number may have {MOST_DIGITS:,} digits in a row, and {MOST_EXPONENT_DIGITS} in its exponent"
)
BLANK_OR_NOT = bytes(32 if chr(code) in " \t\r\n" else 120 for code in range(256))
CHUNK = 2**20


class SizeError(ValueError):
    """A file is past one of the limits."""


def check_count(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise SizeError(f"it has more than {limit:,} {things}, which is the limit")


def check_shape(rows: int, columns: int, what: str) -> None:
    if rows * columns > MOST_CELLS or max(rows, columns) > MOST_LINES:
        raise SizeError(
            f"{what} {rows:,}×{columns:,} cells; the limit is {MOST_CELLS:,} cells, "
            f"and {MOST_LINES:,} rows or columns"
        )


def count_words(text: str, enough: int, start: int = 0) -> int:
    """Count as `len(text.split())` does, without the list, and stop once past `enough`."""
    count, last = 0, b" "
    for at in range(start, len(text), CHUNK):
        blanks = last + text[at : at + CHUNK].encode("ascii", "replace").translate(BLANK_OR_NOT)
        count, last = count + blanks.count(b" x"), blanks[-1:]
        if count > enough:
            break
    return count


# Given every encoding, chardet often misreads small Western tables, as with "Ł5" for "£5".
# So other alphabets are candidates only if there is a whole word of bytes above 127.
ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be", "cp1252", "cp932", "cp949", "gb18030", "big5"),
)
OTHER_ALPHABETS = ("cp1251", "cp1253", "cp1255", "cp1256")
# Western words have an accented letter or two in a row. Other scripts come out as longer runs.
NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3,}|[£¥¯³¹¼¾¿][À-ÿ]|[À-ÿ][£¥¯³¹¼¾¿]")
NAME_THE_ENCODING = f"name its encoding, as in {option('encoding', 'cp1251')}"
# Markdown puts such a line above and below what is pasted.
FENCE = re.compile(r"^```\w*+(?=\r?$)", re.MULTILINE)
ZIP = (b"PK\x03\x04", b"PK\x05\x06")


def read_source(source: object, *, is_limited: bool = True) -> bytes:
    """Read a path, or "-" for standard input. A pipe may never end, so it always has a limit."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"it must be a path or a DataFrame, not {checks.shown(source)}")
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped in")
        if not hasattr(sys.stdin, "buffer"):
            return sys.stdin.read(MOST_BYTES).encode()
        return read_pipe(sys.stdin.buffer)
    path = Path(source).expanduser()
    if not path.exists() or path.is_dir():
        raise ValueError("it is a folder" if path.is_dir() else "there is no such file")
    if is_limited:
        check_count(path.stat().st_size, MOST_BYTES, "bytes")
    with path.open("rb") as file:
        return file.read() if path.is_file() else read_pipe(file)


def read_pipe(stream: IO[bytes]) -> bytes:
    data = bytearray()
    while piece := stream.read(CHUNK):
        check_count(len(data) + len(piece), MOST_BYTES, "bytes")
        data += piece
    return bytes(data)


def contents(data: bytes, options: Options) -> str | bytes:
    """Return a file's text, or a workbook's bytes."""
    if data.startswith(ZIP):
        return data
    text = decode(data, None if data.startswith(codecs.BOM_UTF8) else options.encoding)
    if FENCE.match(text):
        text = FENCE.sub("", text)
    if not text or text.isspace():
        raise ValueError("it is empty")
    return text


def decode(data: bytes, encoding: str | None) -> str:
    import chardet

    others = OTHER_ALPHABETS if re.search(rb"[\x80-\xff]{4}", data[: 2**16]) else ()
    detected = chardet.detect(data, max_bytes=len(data) or 1, include_encodings=ENCODINGS + others)
    if not (name := encoding or detected["encoding"]):
        raise ValueError(f"it is {detected['mime_type']}, and not text; save it as CSV or .xlsx")
    try:
        text = data.decode(name)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{error}; if the file is not cut short, {NAME_THE_ENCODING}") from None
    if not encoding and name.endswith("1252") and (run := NOT_WESTERN.search(text)):
        raise ValueError(f"as cp1252 it has {checks.shown(run[0])}; {NAME_THE_ENCODING}")
    return text.lstrip("\ufeff")

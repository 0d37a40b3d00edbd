import io
import json
import re
import sys
import zipfile

import numpy as np
import pytest
from numpy.lib import format as npy_format

from codipas.envs import load_game
from codipas.io import source

# Each file gets one second of CPU time, and 200 MiB beyond what the imports took.
CAPPED = """
import json, resource, signal, sys
import codipas.io.formats, chardet, clevercsv, openpyxl
from codipas.envs import load_game

cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 200 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for name in sys.argv[1:]:
    signal.setitimer(signal.ITIMER_VIRTUAL, 1)
    try:
        print(json.dumps(repr(load_game(name))))
    except ValueError as error:
        print(json.dumps(str(error)))
"""
NFG = 'NFG 1 R "" { "A" "D" } '


def array_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def archive(parts, claimed=None):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target:
        for name, data in parts.items():
            target.writestr(name, data)
        if claimed is not None:
            target.infolist()[-1].file_size = claimed
    return file.getvalue()


def past_the_limits(workbook):
    def sheet(pattern, replacement):
        return workbook([[5, 2], [1, 3]], edit=lambda xml: re.sub(pattern, replacement, xml))

    yield "cells.csv", ("1," * 5100 + "1\n") * 5100, "25,010,001 cells"
    yield "cells.txt", ("1 " * 5100 + "1\n") * 5100, "25,010,001 cells"
    yield "rows.csv", "1\n" * 2_000_000, "1,048,576 rows"
    yield "columns.csv", "1," * 2_000_000 + "1", "1,048,576 columns"
    yield "digits.csv", "1,2\n3," + "1" * 100_000, "1,000 digits"
    yield "exponent.csv", "1,2\n3,1e999999999", "3 in its exponent"
    yield "claim.nfg", NFG + "{ 1000000000 1000000000 } 1 -1", "claims 1,000,000,000×"
    yield "short.nfg", NFG + "{ 5000 5000 } 1 -1", "needs 50,000,000 payoffs, but it has 2"
    yield "exponent.nfg", NFG + "{ 1 1 } 1e-999999999 0", "3 in its exponent"
    yield "digits.nfg", NFG + "{ 1 1 } 0 1/" + "7" * 1_000_000, "1,000 digits"
    yield "deep.json", "[" * 1_000_000, "nests more than 32"
    yield "cells.json", "[[" + "1," * 26_000_000 + "1]]", "25,010,001 numbers"
    yield "digits.json", "[[" + "1" * 1_000_000 + "]]", "1,000 digits"
    yield "exponent.json", "[[1e-999999999]]", "3 in its exponent"
    yield "deep.toml", "matrix = " + "[" * 1_000_000, "nests more than 32"
    yield "dotted.toml", "a" + ".a" * 100_000 + " = 1", "nests more than 32"
    yield "claim.npy", array_header((10**6, 10**6)), "invalid NumPy array"
    yield "overflow.npy", array_header((10**30, 2)), "invalid NumPy array"
    yield "negative.npy", array_header((-1, 2)), "invalid NumPy array"
    yield "empty.npy", array_header((10**15, 0)), "1,048,576 rows"
    yield "dimension.xlsx", sheet("A1:B2", "A1:XFD1048576"), "1,048,576×16,384"
    yield "far.xlsx", sheet('<row r="2"', '<row r="99999999999"'), "1,048,576 rows"
    yield "unpacked.xlsx", archive({"xl/workbook.xml": ""}, 2**30), "bytes when unpacked"
    yield "lying.xlsx", archive({"xl/workbook.xml": " " * 10**7}, 10), "damaged"
    yield "parts.xlsx", archive(dict.fromkeys(map(str, range(10_001)), "")), "10,000 parts"


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_a_file_past_a_limit_is_refused_under_a_cap_on_memory_and_time(python, tmp_path, workbook):
    causes = {"size.csv": "268,435,456 bytes"}
    with (tmp_path / "size.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    for name, content, cause in past_the_limits(workbook):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        causes[name] = cause
    messages = map(json.loads, python("-c", CAPPED, *causes, timeout=120).splitlines())
    for (name, cause), message in zip(causes.items(), messages, strict=True):
        (tmp_path / name).unlink()
        assert message.startswith(name)
        assert cause in message


def test_a_pipe_is_not_read_past_the_limit(monkeypatch):
    monkeypatch.setattr(source, "MOST_BYTES", 2**20)
    pipe = io.BytesIO(b"1" * 2**23)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
    with pytest.raises(ValueError, match="standard input: it has more than 1,048,576 bytes"):
        load_game("-")
    assert pipe.tell() < 2**22


def test_a_table_of_2000_actions_a_side_loads(read):
    matrix = np.random.default_rng(0).integers(-9, 99, (2000, 2000))
    header = "".join(f",d{n}" for n in range(2000))
    lines = (f"a{n},{str(row)[1:-1]}" for n, row in enumerate(matrix.tolist()))
    game = read("\n".join([header, *lines]))
    assert np.array_equal(game.matrix, matrix)
    assert (game.attacker_actions[-1], game.defender_actions[-1]) == ("a1999", "d1999")

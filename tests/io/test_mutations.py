"""A damaged file gives a game or a ValueError, and nothing else."""

import io
import random
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:invalid escape")

SAMPLES = {path.name: path.read_bytes() for path in Path(__file__).parent.glob("samples/*")}
np.save(array := io.BytesIO(), np.eye(3))
SAMPLES |= {
    "array.npy": array.getvalue(),
    "outcomes.nfg": b'NFG 1 R "" {"A" "D"} {2 1} {{"" 1/3, 0.6667} {"" 1e0 0}} 1 2',
    "german.csv": b"Title\r\n\r\n;a;b\r\nx;1,5;2.000\r\n# note\r\ny;3%;1/2\r\n",
    "spaces.txt": b"   0  1\n0  5  2 # note\n1  1  3",
    "long.csv": (b"0.5," * 12 + b"1e3\n") * 3,
    "cells.jsonl": b'{"attacker": "a", "defender": "x", "payoff": 1}\n{"attacker": "b"}',
    "cells.md": "attacker|defender|payoff\n-|-|-\na|x|1 ± 2\na|y|**3**".encode(),
}
PIECES = [*(bytes([c]) for c in b"019e-.,;/%\"'\\#{}[]=:<> \t\r\n\0\xff"), b"", b"9" * 30, b"nan"]


def mutated(data, rng):
    for _ in range(rng.randint(1, 4)):
        at, other = rng.randint(0, len(data)), rng.randint(0, len(data))
        piece = rng.choice(PIECES) if rng.random() < 0.8 else data[other : other + 20]
        data = data[:at] + piece + data[at + rng.choice([0, 0, 1, 1, 1, 4, 30]) :]
    return data[: rng.randint(0, len(data))] if rng.random() < 0.1 else data


def refusals(read, name, files, rng):
    count = 0
    for data in files:
        options = {}
        if name.endswith(("csv", "txt", "xlsx")):
            options = {key: rng.choice([None, None, True, False]) for key in ("header", "labels")}
        try:
            game = read(data, name, **options)
        except ValueError as error:
            count += name in str(error)
        else:
            assert np.isfinite(game.payoff_range).all()
    return count


@pytest.mark.parametrize("tries", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", sorted(SAMPLES))
def test_a_mutated_file_gives_a_game_or_a_value_error(read, name, tries):
    rng = random.Random(tries)
    assert refusals(read, name, (mutated(SAMPLES[name], rng) for _ in range(tries)), rng)


@pytest.mark.parametrize("tries", [40, pytest.param(600, marks=pytest.mark.slow)])
def test_so_does_a_workbook_mutated_outside_or_inside(read, workbook, tries):
    rng, rows = random.Random(tries), [[None, "x", "y"], ["a", 5, 2], ["b", 1, 3]]

    def edit(xml):
        """Change the values of some attributes, which leaves the XML well formed."""
        parts = xml.split('"')
        for at in range(1, len(parts), 2):
            if rng.random() < (0.05 if "sheetData" in xml else 0.005):
                parts[at] = rng.choice(["", "0", "s", "e", "d", "A0", "Z9", "-1", "9" * 12, "é"])
        return '"'.join(parts)

    whole = workbook(rows)
    assert refusals(read, "game.xlsx", (mutated(whole, rng) for _ in range(tries)), rng)
    assert refusals(read, "game.xlsx", (workbook(rows, edit=edit) for _ in range(tries)), rng)

import csv
import dataclasses
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1
from codipas.envs import Game, Normal
from codipas.runner import Result, play, simulate

VERSION_1 = Path(__file__).parents[1] / "data" / "result-v1.npz"
LABELS = ["=1+1", 'a,"b"\nç', "-2.5"]
MATRIX = [[1, 2, 0], [4, 0.5, 1]]
GAMES = [
    "hosts,n=2",
    "jamming",
    Game(MATRIX, Normal(2), 3, defender_actions=LABELS, name="../x"),
    Game(MATRIX),
    Game.from_states([MATRIX, np.ones((2, 3))], [0.3, 0.7]),
    Game.from_sampler(lambda rng: rng.random((2, 2)), samples=50),
]


@pytest.mark.parametrize("game", GAMES, ids=str)
def test_a_saved_result_loads_whole(game, tmp_path, assert_same):
    attacker = CRL1(epsilon=0.25, payoff_rate=lambda t: 0.1)
    saved = play(game, attacker, "rl2", 40, seed=2**80, run=6)
    saved.save(tmp_path / "new" / "any name")
    loaded = Result.load(tmp_path / "new" / "any name")
    assert_same(loaded, saved)
    assert_array_equal(loaded.exploitability, saved.exploitability)
    assert (repr(loaded), loaded.seed, loaded.first_run) == (repr(saved), 2**80, 6)
    assert loaded.attacker.settings == saved.attacker.settings
    assert loaded.attacker.settings["epsilon"] == 0.25
    for name in {"constant", *(f.name for f in dataclasses.fields(saved.game))} - {"sampler"}:
        assert np.array_equal(getattr(loaded.game, name), getattr(saved.game, name)), name


def test_a_version_1_file_opens_whole():
    """It holds two rounds of row 1 against column 0, in a game with constant 5."""
    result = Result.load(VERSION_1)
    assert (result.runs, result.rounds.tolist(), result.seed) == (2, [0, 1, 2], 7)
    assert (result.game.matrix.tolist(), result.game.noise) == (MATRIX, Normal(0))
    assert result.game.defender_actions == ("left", "middle", "right")
    assert result.attacker.settings["payoff_rate"] == 0.5
    assert result.attacker.estimates[1].tolist() == [[2, 2], [2, 3], [2, 3.5]]
    assert result.defender.estimates is None
    assert result.defender.mean_payoff[1].tolist() == [0, 1, 1]
    assert result.defender.regret[1].tolist() == [0, 3.5, 7]
    assert result.average_exploitability[1].tolist() == [3.5] * 3


def test_numpy_alone_reads_the_file_without_pickle(tmp_path):
    result = simulate("intrusion", "crl1", "rl2", 10, runs=3)
    result.save(tmp_path / "result.npz")
    with np.load(tmp_path / "result.npz", allow_pickle=False) as file:
        arrays = dict(file)
    assert json.loads(arrays["header"].item())["seed"] == result.seed
    assert_array_equal(arrays["defender.strategy"], result.defender.strategy)


def test_the_csv_is_tidy_and_exact(tmp_path):
    result = simulate(GAMES[2], "crl1", "rl2", 30, runs=3, seed=0, records=4)
    result.to_csv(tmp_path / "result.csv")
    table = pd.read_csv(tmp_path / "result.csv", converters={"value": float})
    assert not table.duplicated(["run", "round", "player", "quantity", "action"]).any()
    strategy = table.query("player == 'defender' and quantity == 'strategy'")
    assert_array_equal(strategy["value"].to_numpy().reshape(3, 4, 3), result.defender.strategy)
    gaps = table.query("quantity == 'exploitability'").pivot(index="run", columns="round")["value"]
    assert_allclose(gaps, result.exploitability)


def test_labels_stay_text_in_the_csv_and_numbers_stay_numbers(tmp_path):
    play(GAMES[2], "fixed", "fixed", 1).to_csv(tmp_path / "result.csv")
    with (tmp_path / "result.csv").open(newline="", encoding="utf-8") as file:
        labels = {row["label"] for row in csv.DictReader(file) if row["player"] == "defender"}
    assert labels == {"'=1+1", LABELS[1], "-2.5", ""}


def edited(path, compression=zipfile.ZIP_STORED, **members):
    """Write the version 1 file with some members replaced, or dropped if None."""
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w", compression) as new:
        for name in old.namelist():
            content = members.get(name.removesuffix(".npy"), old.read(name))
            if isinstance(content, np.ndarray):
                np.save(buffer := io.BytesIO(), content)
                content = buffer.getvalue()
            if content is not None:
                new.writestr(name, content)
    return path


def header(**changes):
    with np.load(VERSION_1) as file:
        return np.array(json.dumps(json.loads(file["header"].item()) | changes).encode())


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"header": None}, "no codipas header"),
        ({"header": header(version=4)}, "format version 4.*upgrade codipas"),
        ({"header": header(format="codipas checkpoint")}, "its format is 'codipas checkpoint'"),
        ({"header": header(runs=10**12)}, r"attacker.strategy is float64 \(2, 3, 2\)"),
        ({"header": np.array(b"[" * 100_000)}, "damaged"),
        ({"attacker.regret": None}, "lacks attacker.regret"),
        ({"rounds": np.array([print])}, "rounds: .*Object arrays cannot be loaded"),
        ({"game.matrix": np.array([[np.nan]])}, "must be finite"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(tmp_path, members, message):
    with pytest.raises(ValueError, match=f"wrong.npz.*{message}"):
        Result.load(edited(tmp_path / "wrong.npz", **members))


@given(data=st.data())
def test_a_damaged_file_loads_unchanged_or_raises_value_error(tmp_path, assert_same, data):
    content = bytearray(VERSION_1.read_bytes())
    for _ in range(data.draw(st.integers(0, 4))):
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    length = data.draw(st.just(len(content)) | st.integers(0, len(content)))
    (tmp_path / "damaged.npz").write_bytes(content[:length])
    try:
        loaded = Result.load(tmp_path / "damaged.npz")
    except ValueError:
        return
    assert_same(loaded, Result.load(VERSION_1))


CAPPED = """
import resource, sys, time
from codipas.runner import Result

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, used + 2**26))
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 2,) * 2)
for path in sys.argv[1:]:
    try:
        Result.load(path)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="the cap needs Linux")
def test_a_claim_to_be_huge_is_refused_under_a_cap_on_memory_and_time(tmp_path, python):
    claim = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (100,) * 5}
    np.lib.format.write_array_header_1_0(claim, layout)
    edited(tmp_path / "claim.npz", rounds=claim.getvalue())
    edited(tmp_path / "packed.npz", zipfile.ZIP_DEFLATED, rounds=np.zeros(2**24, dtype=int))
    first, second = python("-c", CAPPED, "claim.npz", "packed.npz").splitlines()
    assert "'claim.npz' as a codipas result: rounds: invalid NumPy array" in first
    assert "claim to unpack" in second

"""The disk cache of compiled code, seen from fresh processes."""

import os
import platform
import shutil
from pathlib import Path

import pytest

import codipas.agents

SCRIPT = """
import logging, sys
from codipas.agents import Learner, Seat
from gain import gain

logging.basicConfig(stream=sys.stdout, format="%(message)s")

class Mine(Learner):
    initial_estimates: float = 0.0

    @staticmethod
    def update(me, turn):
        me.estimates[turn.action] += gain(turn.payoff)

agent = Mine()
agent.reset(Seat(2, (0, 1), 0))
agent.learn(0, 1.0)
print(agent.estimates[0])
"""


@pytest.fixture
def learn(python, tmp_path):
    def run(factor, **variables):
        (tmp_path / "gain.py").write_text(f"def gain(payoff):\n    return {factor} * payoff\n")
        lines = python("-B", "learn.py", env=os.environ | variables).splitlines()
        return lines[:-1], float(lines[-1])

    (tmp_path / "learn.py").write_text(SCRIPT)
    return run


@pytest.mark.slow
def test_only_our_own_code_is_kept_and_a_damaged_file_is_compiled_again(learn, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    notices, estimate = learn(2, **cache)
    assert (len(notices), estimate) == (1, 2)
    assert notices[0].startswith("Compiling")
    kept = {file: file.read_bytes() for file in (tmp_path / "cache").rglob("*.nb?")}
    (tmp_path / "learn.py").write_text(f"# A comment moves every line.\n{SCRIPT}")
    assert learn(3, **cache) == ([], 3)
    assert {file: file.read_bytes() for file in (tmp_path / "cache").rglob("*.nb?")} == kept
    for suffix, length in (".nbi", 0), (".nbc", 100):
        for file in (tmp_path / "cache").rglob(f"*{suffix}"):
            file.write_bytes(file.read_bytes()[:length])
        assert learn(2, **cache) == (notices, 2)
    assert learn(2, **cache) == ([], 2)


@pytest.mark.slow
@pytest.mark.skipif(platform.system() != "Linux", reason="the user's cache is elsewhere")
def test_code_is_kept_in_the_users_cache_when_the_install_cannot_be_written(learn, tmp_path):
    install = tmp_path / "codipas"
    source = Path(codipas.__file__).parent
    shutil.copytree(source, install, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the way of the folder does.
    for package in list(install.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    home = {"XDG_CACHE_HOME": str(tmp_path / "home"), "NUMBA_CACHE_DIR": ""}
    assert len(learn(2, **home)[0]) == 1
    assert learn(2, **home) == ([], 2)
    assert list((tmp_path / "home").rglob("*.nbc"))


def test_a_cache_file_with_a_zeroed_block_is_rebuilt(python, tmp_path):
    def run_script():
        return python("-c", script, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).split()

    # Only the package's own functions are cached, so this one is given a module in the package.
    (tmp_path / "square.py").write_text("__name__ = 'codipas.square'\ndef square(x): return x * x")
    script = """
import sys, square
from codipas._compiler.cache import compiled
sys.modules[square.__name__] = square
dispatcher = compiled(square.square, "int64(int64)")
print(dispatcher(7), "hit" if dispatcher.stats.cache_hits else "miss")
"""
    assert run_script() == ["49", "miss"]
    for suffix in (".nbc", ".nbi"):
        (path,) = tmp_path.rglob(f"*{suffix}")
        data = bytearray(path.read_bytes())
        start, length = len(data) // 8, len(data) // 8
        data[start : start + length] = bytes(length)
        path.write_bytes(data)
        assert run_script() == ["49", "miss"]
    assert run_script() == ["49", "hit"]

import inspect
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
# A background job inherits an ignored SIGINT, which several tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
# A first call may compile, so there is no deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def sources():
    """Map each module of the package to its source file."""
    directories = {"codipas": "src/codipas", "codipas.agents": "agents", "codipas.envs": "envs"}
    paths = {}
    for package, directory in directories.items():
        for path in (ROOT / directory).rglob("*.py"):
            parts = path.relative_to(ROOT / directory).with_suffix("").parts
            paths[".".join([package, *parts]).removesuffix(".__init__")] = path
    return paths


@pytest.fixture(scope="session")
def shared():
    """Other projects' game files, which are not ours to distribute."""
    folder = ROOT.parent / "shared"
    if not (folder / "games").is_dir():
        pytest.skip("the folder of third-party game files is absent")
    return folder


@pytest.fixture
def codipas(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. The compile notice is left out."""
    from codipas.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        lines = [line for line in err.splitlines(True) if not line.startswith("Compiling")]
        return Outcome(ended.value.code, out, "".join(lines))

    return run


@pytest.fixture
def python(tmp_path):
    """Run a fresh interpreter in an empty folder, and return its output if it succeeds."""

    def run(*arguments, **options):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(autouse=True)
def forget_users_modules(tmp_path_factory):
    """Several tests import a my_agents.py of their own, and none may get another's."""
    before, scratch = set(sys.modules), str(tmp_path_factory.getbasetemp())
    yield
    for name in set(sys.modules) - before:
        if str(inspect.getattr_static(sys.modules[name], "__file__", "")).startswith(scratch):
            del sys.modules[name]

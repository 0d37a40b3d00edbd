"""What each release promised still holds. `samples.py` says what its folder contains."""

import io
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from numpy.testing import assert_allclose

HERE = Path(__file__).parent
samples = SimpleNamespace(**runpy.run_path(str(HERE / "samples.py")))
RELEASES = [samples.Release(path.parent.name) for path in sorted(HERE.glob("*/scenes.py"))]


PUBLIC_MODULES = {f"codipas.{name}" for name in ("agents", "envs", "runner", "analysis")}
PUBLIC_MODULES.add("codipas.analysis.paper")
# Those of our environments' base classes in Gymnasium, PettingZoo and Stable-Baselines3.
LIBRARY_ATTRIBUTES = {
    "_np_random",
    "_np_random_seed",
    "_cumulative_rewards",
    "_skip_agent_selection",
}
LIBRARY_ATTRIBUTES |= {"_seeds", "_options", "_actions"}
GUARANTEES = {"guarantee", "average_guarantee", "state_guarantee"}


class PublicUnpickler(pickle.Unpickler):
    """Fails on a pickle that names one of our internal modules."""

    def find_class(self, module, name):
        assert module in PUBLIC_MODULES or not module.startswith("codipas"), (module, name)
        return super().find_class(module, name)


def each_entry(table):
    """Run a test on each entry of that table, in every release that has one."""
    cases = [
        pytest.param(
            release,
            name,
            expected,
            id=f"{release.commit}-{name}",
            marks=[pytest.mark.torch] if "torch" in name else [],
        )
        for release in RELEASES
        for name, expected in release.expected.get(table, {}).items()
    ]
    return pytest.mark.parametrize(("release", "name", "expected"), cases)


def assert_same(found, expected, tolerance=1e-9, where=""):
    """The tolerance is there because NumPy's powers and sums differ between processors."""
    if isinstance(expected, dict):
        if expected.get("from_frequencies") == 1:
            # Earlier releases computed guarantees from action frequencies, which bound nothing.
            expected = expected | dict.fromkeys(GUARANTEES & expected.keys())
        for key, part in expected.items():
            assert key in found, f"{where}/{key} is missing"
            assert_same(found[key], part, tolerance, f"{where}/{key}")
    elif isinstance(expected, str | None) or found is None:
        assert found == expected, where
    elif found != pytest.approx(expected, rel=tolerance, abs=tolerance / 10):
        assert_allclose(found, expected, tolerance, tolerance / 10, err_msg=where)


@each_entry("seeded")
def test_a_seed_gives_the_numbers_that_it_gave(release, name, expected):
    assert_same(release.scenes.seeded(name), expected)


@each_entry("solved")
def test_a_solver_gives_the_answer_that_it_gave(release, name, expected):
    assert_same(release.scenes.solved(name), expected, tolerance=1e-6)


@each_entry("onward")
def test_a_pickle_plays_on_and_can_be_pickled_again_and_reset(release, name, expected):
    scenes, fresh = release.scenes, release.scenes.halfway(name)
    assert list_private_keys([fresh, release.unpickled(name)]) <= LIBRARY_ATTRIBUTES
    assert_same(scenes.onward(name, fresh), expected, where="never pickled")
    assert_same(scenes.onward(name, release.unpickled(name)), expected, where="unpickled")
    again = PublicUnpickler(io.BytesIO(pickle.dumps(release.unpickled(name)))).load()
    assert_same(scenes.onward(name, again), expected, where="pickled again")
    stored = release.unpickled(name)
    scenes.reset(name, stored)
    scenes.reset(name, fresh)
    assert_same(scenes.onward(name, stored), scenes.onward(name, fresh), where="reset")


def list_private_keys(value):
    """Return the names of the private attributes that our objects in `value` would pickle."""
    keys = []

    class Spy(pickle.Pickler):
        def reducer_override(self, obj):
            if type(obj).__module__.startswith("codipas") and not isinstance(obj, type | list):
                keys.extend(key for key in (obj.__getstate__() or ()) if key.startswith("_"))
            return NotImplemented

    Spy(io.BytesIO()).dump(value)
    return set(keys)


@each_entry("jobs")
def test_a_checkpoint_resumes_where_it_stopped(release, name, expected, tmp_path):
    path, reports = release.copy(f"{name}.npz", tmp_path), []
    numbers = release.scenes.job(name, checkpoint=path, progress=reports.append)
    # A tournament's intervals use Student's t, whose quantiles SciPy 1.15 has to 8 digits.
    assert_same(numbers, expected, tolerance=1e-8 if "tournament" in name else 1e-9)
    assert samples.first_played(name, reports) > release.scenes.JOBS[name], "it started afresh"


@each_entry("files")
def test_a_stored_file_holds_what_it_held(release, name, expected, tmp_path):
    assert_same(release.scenes.read(name, release.copy(name, tmp_path)), expected)

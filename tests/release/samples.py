"""Reads and writes a release's samples: its numbers, and what users stored with it.

Each folder here is named after the commit that wrote its samples. To pin a new release, give it a
folder with a `scenes.py`, install that commit, and run `python tests/release/samples.py FOLDER`.
If its scenes use those of other folders, name those first. Never write a folder's samples again.

A `scenes.py` uses public names only, so every later release can run it. It defines:

- `seeded(name)`, for each name in `SEEDED`: numbers that a seed decides.
- `solved(name)`, for each name in `SOLVED`: numbers that are found to a solver's tolerance.
- `halfway(name)`, for each name in `PICKLES`: an object to pickle. `onward(name, scene)` uses it
  and returns numbers, and `reset(name, scene)` starts it again from a seed.
- `job(name, checkpoint, progress)`, for each name in `JOBS`: the numbers of a job. `JOBS` gives a
  fraction of the job that the checkpoint has reached, and that a fresh job's first report has not.
- `write(name, path)` and `read(name, path)`, for each name in `FILES`: any other stored file.
"""

import importlib.util
import io
import json
import pickle
import sys
import tarfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

# Hundreds of samples have much in common, so they are compressed together.
ARCHIVE = "samples.tar.xz"


class Release:
    def __init__(self, commit):
        self.commit, self.folder = commit, Path(__file__).parent / commit
        # Pickles look for the scenes' classes in a module of this name.
        name = f"scenes_{commit}"
        spec = importlib.util.spec_from_file_location(name, self.folder / "scenes.py")
        self.scenes = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self.scenes)

    @cached_property
    def files(self):
        """Each sample's bytes by its name, whether it is in the folder or in its archive."""
        if not (archive := self.folder / ARCHIVE).exists():
            return {path.name: path.read_bytes() for path in self.folder.glob("*.*")}
        with tarfile.open(archive) as tar:
            return {member.name: tar.extractfile(member).read() for member in tar}

    @cached_property
    def expected(self):
        return json.loads(self.files["numbers.json"])

    def copy(self, name, folder):
        (folder / name).write_bytes(self.files[name])
        return folder / name

    def unpickled(self, name):
        if "halfway.pickle" in self.files:
            return pickle.loads(self.files["halfway.pickle"])[name]
        return pickle.loads(self.files[f"{name}.pickle"])


def first_played(name, reports):
    """The first report of progress that follows some play. A tournament also reports before any."""
    return reports[1] if name.startswith("tournament") else reports[0]


def write_samples(release, scratch):
    if list(release.files) != ["scenes.py"]:
        raise SystemExit(f"{release.commit} has its samples, and they must never change")
    scenes, files = release.scenes, {}
    numbers = {
        "seeded": {name: scenes.seeded(name) for name in scenes.SEEDED},
        "solved": {name: scenes.solved(name) for name in scenes.SOLVED},
        "onward": {},
        "jobs": {name: scenes.job(name) for name in scenes.JOBS},
        "files": {},
    }
    for name in scenes.PICKLES:
        scene = scenes.halfway(name)
        files[f"{name}.pickle"] = pickle.dumps(scene)
        numbers["onward"][name] = scenes.onward(name, scene)
    for name in scenes.JOBS:
        files[f"{name}.npz"] = interrupted(scenes, name, scratch / f"{name}.npz")
    for name in scenes.FILES:
        scenes.write(name, scratch / name)
        files[name] = (scratch / name).read_bytes()
        numbers["files"][name] = scenes.read(name, scratch / name)
    files["numbers.json"] = json.dumps(numbers, indent=1).encode()
    with tarfile.open(release.folder / ARCHIVE, "x:xz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))


def interrupted(scenes, name, path):
    """Stop a job as soon as it saves with its fraction done, and return the checkpoint."""
    from codipas.runner.jobs import checkpoint

    checkpoint.INTERVAL, checkpoint.SAVING_SHARE = 0, 1e9
    fraction, reports, contents = scenes.JOBS[name], [], [None]

    def progress(done):
        reports.append(done)
        contents.append(path.read_bytes())
        if fraction <= done < 1 and contents[-1] != contents[-2]:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        scenes.job(name, checkpoint=path, progress=progress)
    assert first_played(name, reports) < fraction <= reports[-1] < 1, (name, reports)
    return contents[-1]


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        for commit in sys.argv[1:]:
            release = Release(commit)
        write_samples(release, Path(scratch))

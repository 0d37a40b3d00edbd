import errno
import math
import os
import stat
import time

import pytest

from codipas._common.atomic import atomic_write


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, failure):
    def write():
        with atomic_write(path, text=True) as file:
            file.write("half of the n")
            raise failure

    path = tmp_path / "kept.txt"
    path.write_text("earlier")
    with pytest.raises(failure):
        write()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("kept.txt", "earlier")]


def test_a_replaced_file_keeps_its_mode_and_its_link(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(ValueError, match="not a regular file"), atomic_write(tmp_path):
        pass


@pytest.mark.parametrize("name", ["博" * 80 + ".npz", "😀" * 63, "x" * 255])
def test_any_legal_name_can_be_written(tmp_path, name):
    with atomic_write(tmp_path / name) as file:
        file.write(b"new")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [(name, b"new")]


def refuse(monkeypatch, times):
    """Fail as Windows does while a file is open elsewhere. Return the list of pauses taken."""
    real, pauses = os.replace, []

    def replace(source, target):
        if len(pauses) < times:
            raise PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(time, "sleep", pauses.append)
    return pauses


@pytest.mark.parametrize("times", range(6))
def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, monkeypatch, times):
    pauses = refuse(monkeypatch, times)
    with atomic_write(tmp_path / "a") as file:
        file.write(b"new")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("a", b"new")]
    assert len(pauses) == times


def test_a_file_that_stays_open_is_an_error_that_says_where_the_contents_are(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_bytes(b"earlier")
    pauses = refuse(monkeypatch, math.inf)
    with pytest.raises(PermissionError, match="has it open") as caught, atomic_write(path) as file:
        file.write(b"new")
    (draft,) = set(tmp_path.iterdir()) - {path}
    assert (path.read_bytes(), draft.read_bytes()) == (b"earlier", b"new")
    assert caught.value.filename == str(path)
    assert draft.name in caught.value.__notes__[0]
    assert 0.5 < sum(pauses) < 2


@pytest.fixture
def creation_modes(monkeypatch):
    """Under umask 022, record each regular file's mode as soon as `os.open` returns."""
    os_open, modes = os.open, []

    def open_and_record(*arguments, **options):
        descriptor = os_open(*arguments, **options)
        if stat.S_ISREG(mode := os.fstat(descriptor).st_mode):
            modes.append(stat.S_IMODE(mode))
        return descriptor

    monkeypatch.setattr(os, "open", open_and_record)
    previous_umask = os.umask(0o022)
    yield modes
    os.umask(previous_umask)


@pytest.mark.parametrize(
    ("existing_mode", "private", "expected_mode"),
    [
        (None, False, 0o644),
        (None, True, 0o600),
        (0o644, True, 0o600),
        (0o600, False, 0o600),
        (0o400, False, 0o400),
        (0o664, False, 0o664),
    ],
)
def test_the_temporary_file_never_has_wider_permissions_than_the_target(
    tmp_path, creation_modes, existing_mode, private, expected_mode
):
    path = tmp_path / "target"
    if existing_mode is not None:
        path.write_bytes(b"earlier")
        path.chmod(existing_mode)
    with atomic_write(path, private=private) as file:
        file.write(b"new")
    assert [mode & ~expected_mode for mode in creation_modes] == [0]
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", expected_mode)


@pytest.mark.parametrize("can_set_group", [True, False])
def test_group_permissions_never_pass_to_another_group(tmp_path, monkeypatch, can_set_group):
    def deny(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    (path := tmp_path / "target").touch()
    path.chmod(0o640)
    group = max(set(os.getgroups()) - {path.stat().st_gid}, default=path.stat().st_gid + 1)
    try:
        os.chown(path, -1, group)
    except OSError:
        pytest.skip("the user has only one group")
    if not can_set_group:
        monkeypatch.setattr(os, "chown", deny)
    with atomic_write(path) as file:
        file.write(b"new")
    assert (path.stat().st_gid == group) == can_set_group
    assert stat.S_IMODE(path.stat().st_mode) == (0o640 if can_set_group else 0o600)


def test_the_file_is_synced_before_the_rename_and_its_directories_after(tmp_path, monkeypatch):
    path, calls = tmp_path / "new" / "target", []
    monkeypatch.setattr(os, "fsync", lambda fd: calls.append((os.fstat(fd).st_ino, path.exists())))
    with atomic_write(path) as file:
        file.write(b"new")
    expected = [(path, False), (path.parent, True), (tmp_path, True)]
    assert calls == [(entry.stat().st_ino, is_renamed) for entry, is_renamed in expected]


def test_only_an_unsupported_directory_sync_is_ignored(tmp_path, monkeypatch):
    def write(error_number):
        def fsync(descriptor):
            if stat.S_ISDIR(os.fstat(descriptor).st_mode):
                raise OSError(error_number, os.strerror(error_number))

        monkeypatch.setattr(os, "fsync", fsync)
        with atomic_write(tmp_path / "target") as file:
            file.write(b"new")

    write(errno.EINVAL)
    assert (tmp_path / "target").read_bytes() == b"new"
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        write(errno.EIO)

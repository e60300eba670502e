"""What differs on Windows, simulated on whatever runs the tests."""

import asyncio
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import coblock
from coblock.launchers import child
from coblock.protocols import keys, storage

ROOT = Path(__file__).parents[2]


def as_on_windows(monkeypatch, module):
    monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32", stdin=sys.__stdin__))


async def test_both_sides_run_on_a_loop_that_cannot_watch_sockets(market, monkeypatch):
    def lacking(*arguments):
        raise NotImplementedError

    for name in "add_reader", "remove_reader":
        monkeypatch.setattr(asyncio.get_running_loop(), name, lacking)
    here = market("abc")
    here.start(stay=False)
    here.assert_cleared(await here.clear())
    assert [(await own).status for own in here.agents.values()] == ["optimal"] * 3


def test_a_local_agent_follows_its_parent_without_a_read_that_waits(monkeypatch):
    peeks, exits = [], []

    def peek(handle, size):
        peeks.append(handle)
        if len(peeks) == 2:
            raise BrokenPipeError

    as_on_windows(monkeypatch, child)
    monkeypatch.setitem(sys.modules, "_winapi", SimpleNamespace(PeekNamedPipe=peek))
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(get_osfhandle=lambda number: "pipe"))
    monkeypatch.setattr(child, "os", SimpleNamespace(_exit=exits.append))
    child._follow_parent()
    assert (peeks, exits) == (["pipe", "pipe"], [0])


def test_local_agents_get_a_process_group_of_their_own(monkeypatch):
    def spawn(command, creationflags, **rest):
        raise OSError(0, f"flags {creationflags}")

    windows = SimpleNamespace(CREATE_NEW_PROCESS_GROUP=512, Popen=spawn, PIPE=subprocess.PIPE)
    monkeypatch.setattr("coblock.launchers.processes.subprocess", windows)
    with pytest.raises(coblock.CoblockError, match="flags 512"):
        coblock.solve({"a": dict}, {"c": coblock.Equals(0)}, agents=1)


@pytest.mark.parametrize("held_for", [3, 1000])
def test_a_file_that_a_reader_holds_is_replaced_once_it_lets_go(tmp_path, monkeypatch, held_for):
    (path := tmp_path / "result").write_text("old")
    tries, replace = iter(range(2000)), os.replace

    def busy(source, target):
        if next(tries) < held_for:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(storage, "_BUSY_SECONDS", 0)
    if held_for == 3:
        storage.replace_file(path, b"new")
    else:
        with pytest.raises(PermissionError):
            storage.replace_file(path, b"new")
    assert path.read_text() == ("new" if held_for == 3 else "old") and os.listdir(tmp_path) == [
        "result"
    ]


def test_a_lock_needs_no_fcntl(tmp_path, monkeypatch):
    locked = []

    def locking(descriptor, mode, size):
        if locked:
            raise PermissionError(13, "Permission denied")
        locked.append(descriptor)

    as_on_windows(monkeypatch, storage)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with (
        storage.exclusive(tmp_path / "state", ""),
        pytest.raises(coblock.InputError, match="in use"),
        storage.exclusive(tmp_path / "state", "in use"),
    ):
        pass
    assert not os.listdir(tmp_path)


def test_a_key_is_kept_to_its_owner_before_it_is_written(tmp_path, monkeypatch, caplog):
    as_on_windows(monkeypatch, keys)
    keys.KeyPair.generate().save(tmp_path / "first")  # there is no icacls here
    assert "Other users may be able to read" in caplog.text
    calls = []
    monkeypatch.setattr(subprocess, "run", lambda c, **_: calls.append((c, Path(c[1]).read_text())))
    keys.KeyPair.generate().save(tmp_path / "second")
    ((command, written),) = calls
    assert command[0] == "icacls" and "/inheritance:r" in command and not written


def test_a_clone_without_symbolic_links_works_from_its_root(tmp_path):
    for folder in "coblock", "agents", "coordinator", "protocols":
        shutil.copytree(ROOT / folder, tmp_path / folder, symlinks=True)
    for link in filter(Path.is_symlink, list((tmp_path / "coblock").iterdir())):
        target = os.readlink(link)
        link.unlink()
        link.write_text(target)  # as git does there
    probe = "import coblock.agents.host as host; print(host.__file__, end='')"
    bare = os.environ | {"PYTHONPATH": ""}
    found = subprocess.check_output(
        [sys.executable, "-c", probe], cwd=tmp_path, env=bare, text=True
    )
    assert found == str(tmp_path / "agents" / "host.py")

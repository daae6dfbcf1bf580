import contextlib
import hashlib
import os
import resource
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from support.configs import config_of
from support.virtual import wired_loop

from loopwright import InputError
from loopwright.runtime.host import locks

LOCK_A_BYTE = """
import fcntl, sys
file = open(sys.argv[1], "a")
fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, int(sys.argv[2]))
print("locked", flush=True)
sys.stdin.read()
"""


@pytest.fixture
def controller(tmp_path, monkeypatch):
    """Takes the locks of a file with outputs at `addresses`, as a user who sees only `folder`."""
    monkeypatch.setattr(locks, "_ROOT", tmp_path, raising=False)
    monkeypatch.setattr(locks, "_SHARED_FOLDER", tmp_path / "not-writable")

    def lock(name, addresses, folder):
        (tmp_path / folder).mkdir(exist_ok=True)
        monkeypatch.setattr(locks.tempfile, "tempdir", str(tmp_path / folder))
        config = config_of(
            devices={"plc": {"driver": "modbus-tcp", "host": "plc"}},
            loops={f"L{address}": wired_loop(address=address) for address in addresses},
        )
        return locks.exclusive(
            SimpleNamespace(source=name, loops=config.loops, devices=config.devices)
        )

    return lock


def test_users_who_share_no_writable_folder_exclude_each_other(controller, tmp_path):
    with controller("a.yaml", [0, 2, 4], "service"):
        list(tmp_path.iterdir())  # closes a descriptor of the locked folder
        with pytest.raises(InputError, match="is already running this file"):
            controller("a.yaml", [0], "root").__enter__()
        with pytest.raises(InputError, match="already controls the output of L2 "):
            controller("b.yaml", [2, 8, 10], "root").__enter__()
        with controller("b.yaml", [8, 10], "root"):
            pass
    with controller("a.yaml", [0, 2, 4], "root"):
        pass


def test_more_outputs_than_descriptors(controller):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
        stack.enter_context(controller("a.yaml", range(0, 600, 2), "service"))
        with pytest.raises(InputError, match="output of L598 "):
            controller("b.yaml", [598], "root").__enter__()


@pytest.mark.parametrize("writable", [True, False])
def test_the_first_release_is_excluded_both_ways(controller, tmp_path, monkeypatch, writable):
    monkeypatch.setattr(locks, "_SHARED_FOLDER", tmp_path)
    monkeypatch.setattr(os, "access", lambda *_: writable)
    claim = str(Path("a.yaml").resolve()).encode()
    offset = int.from_bytes(hashlib.sha256(claim).digest()[:7])
    release = [sys.executable, "-c", LOCK_A_BYTE, tmp_path / "loopwright.lock", str(offset)]
    with subprocess.Popen(release, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"locked\n"
        with pytest.raises(InputError, match="is already running this file"):
            controller("a.yaml", [0], "service").__enter__()
    with controller("a.yaml", [0], "service"):
        assert b"BlockingIOError" in subprocess.run(release, input=b"", capture_output=True).stderr

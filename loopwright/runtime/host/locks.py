"""Keep two controllers on one machine from running the same file or writing the same output."""

import contextlib
import fcntl
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from loopwright._base.errors import InputError
from loopwright.config.file import Config

_SHARED_FOLDER = Path("/run/lock")  # unlike /tmp, a service's sandbox does not hide it


def _open_lock_file() -> int:
    folder = _SHARED_FOLDER if os.access(_SHARED_FOLDER, os.W_OK) else Path(tempfile.gettempdir())
    path = folder / "loopwright.lock"
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL)
    except FileExistsError:
        return os.open(path, os.O_RDWR | os.O_NOFOLLOW)
    os.fchmod(descriptor, 0o666)  # every user's controllers lock the same, empty file
    return descriptor


@contextlib.contextmanager
def exclusive(config: Config) -> Iterator[None]:
    """Each claim locks one byte. The kernel drops the locks however the process ends."""
    claims = {str(Path(config.source).resolve()): "is already running this file"}
    for name, loop in config.loops.items():
        for tag in loop.output_tags.values():
            endpoint = config.devices[tag.device].endpoint()
            what = f"already controls the output of {name} ({endpoint}, {tag.location()})"
            claims |= {f"{endpoint} {cell}": what for cell in tag.cells()}
    descriptor = _open_lock_file()
    try:
        for claim, what in claims.items():
            offset = int.from_bytes(hashlib.sha256(claim.encode()).digest()[:7])
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset)
            except (BlockingIOError, PermissionError):
                raise InputError(
                    f"{config.source}: another loopwright {what}; stop it first, or use --shadow"
                ) from None
        yield
    finally:
        os.close(descriptor)

"""Folders that results go to."""

import tempfile
from pathlib import Path

from loopwright._base.errors import InputError


def prepare_folder(folder: Path, option: str) -> None:
    """Make the folder, and prove that a file can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"\n")
    except OSError as error:
        raise InputError(
            f"{option}: the folder {folder} cannot be written: {error.strerror}"
        ) from None

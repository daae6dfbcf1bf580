import shutil

import pytest
from promises.surface import RELEASE


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Work in a copy of the release's files, since even reading a record leaves files beside it."""
    folder = shutil.copytree(RELEASE, tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder

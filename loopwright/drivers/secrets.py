"""Secrets are named in a configuration, never written in it."""

import os
from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator

from loopwright._base.errors import InputError
from loopwright._base.settings import FilePath, Settings
from loopwright._base.yamlfile import read_text


class SecretSource(Settings):
    env: str | None = None
    file: FilePath | None = None

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if (self.env is None) == (self.file is None):
            yield "env", "give either 'env' or 'file'"

    def reveal(self) -> str:
        if self.file:
            return read_text(self.file, 2**20).rstrip("\r\n")
        if self.env not in os.environ:
            raise InputError(f"the environment variable {self.env} is not set")
        return os.environ[str(self.env)]


def _no_literal(value: object) -> object:
    if not isinstance(value, dict):  # the message must not repeat it
        raise ValueError("a secret does not belong in this file; write {env: NAME} or {file: PATH}")
    return value


Secret = Annotated[SecretSource, BeforeValidator(_no_literal)]

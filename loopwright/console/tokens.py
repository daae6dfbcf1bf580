"""Where the console's token comes from. No message here quotes it."""

import os
import re
import secrets
import tempfile
from pathlib import Path

from loopwright._base.errors import InputError

VARIABLE = "LOOPWRIGHT_TOKEN"

_USABLE = re.compile(r"[!-~]{16,256}")


def _checked(text: str, source: object) -> str:
    if not _USABLE.fullmatch(token := text.strip()):
        raise InputError(f"{source}: a token is 16 to 256 ASCII characters, without spaces")
    return token


def read_token(path: Path) -> str:
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return _checked(file.read(1024), path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def given_token(token_file: Path | None) -> str | None:
    """The token that the user chose, in a file or in the environment."""
    if token_file:
        return read_token(token_file)
    return _checked(text, VARIABLE) if (text := os.environ.get(VARIABLE)) else None


def stored_path(port: int) -> Path:
    """One file for each port, so that `ctl` never shows a token to another port's listener."""
    # Unlike Path.home, this does not raise for a user without a home.
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    service = os.environ.get("STATE_DIRECTORY", "").split(":")[0]  # systemd's
    return Path(service or Path(home, "loopwright"), f"console-{port}.token")


def stored_token(path: Path, *, fresh: bool) -> str:
    """The token in `path`, which is made, for its owner only, if it is missing or `fresh`."""
    try:
        if not fresh and path.exists():
            if path.stat().st_mode & 0o077:
                raise InputError(f"{path}: others may have read this token; delete the file")
            return read_token(path)
        token = secrets.token_urlsafe(24)
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=path.parent)  # mode 0600
        with os.fdopen(descriptor, "w") as file:
            file.write(token + "\n")
        Path(draft).replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: the console's token cannot be stored ({error.strerror}); "
            f"give --token-file or set {VARIABLE}"
        ) from None
    return token

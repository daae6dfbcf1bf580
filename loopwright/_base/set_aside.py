"""Move a file that cannot be used out of the way, so that nothing in it is lost."""

import contextlib
import itertools
import time
from collections.abc import Sequence
from pathlib import Path


def set_aside(path: Path, reason: str, companions: Sequence[str] = ()) -> Path:
    """Rename to `NAME.REASON-TIME`, with the files whose names add a suffix of `companions`."""
    stem = f"{path}.{reason}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = itertools.chain([stem], (f"{stem}.{number}" for number in itertools.count(2)))
    aside = next(Path(name) for name in names if not Path(name).exists())
    for suffix in companions:  # first, so that a new file can never meet the old one's
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return path.rename(aside)

"""Compilation of kernels, cached outside the (possibly read-only) installation."""

import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.int64]
Records: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one row of a structured array; kernels reach its fields as attributes

_Function = TypeVar("_Function", bound=Callable[..., Any])


@functools.cache
def _cache_folder() -> str:
    # numba notices an edit to a kernel's own file, but not to the kernels that it calls.
    # A folder for each version of the shared kernels keeps an old control law from being run.
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    shared = ("control/*.py", "plants/*.py", "tuners/nyquist.py", "_base/intrinsics.py")
    for source in sorted(path for pattern in shared for path in package.glob(pattern)):
        if re.search(rb"@kernel|intrinsic|np\.dtype|ROW_FIELDS", text := source.read_bytes()):
            digest.update(text)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    root = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "loopwright")
    return str(Path(root, digest.hexdigest()[:16]))


def compile_cached(function: _Function, **options: Any) -> _Function:
    """`numba.njit` with the cache in the user's folder, or with none if nothing is writable."""
    options = {"error_model": "numpy", "nogil": True, **options}
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def kernel(function: _Function) -> _Function:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return compile_cached(function, _nrt=False, forceinline=True, nogil=False)

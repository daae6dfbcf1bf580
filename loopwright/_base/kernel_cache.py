"""numba's cache on disk, made to fail softly: what cannot be loaded is compiled and saved anew.

numba itself lets every error of a cache file through, and would run damaged machine code.
"""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching

FORMAT = b"1"  # of the data files; it is part of the folder's name
_CHECKSUM_SIZE = hashlib.sha256().digest_size

troubles: list[str] = []  # what this process has met, each told once on standard error


def _report(folder: Path, what: str) -> None:
    if (message := f"the cache of compiled code in {folder} {what}") not in troubles:
        troubles.append(message)
        logging.getLogger(__name__).warning("warning: %s", message)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """A data file ends in a checksum, which unpickling ignores, and says what it was made from.

    The index is written first, so after a failed save it may name another kernel's data.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._version, self._source_stamp, key), data))

    def load(self, key: Any) -> Any:
        origin, data = super().load(key) or (None, None)
        return data if origin == (self._version, self._source_stamp, key) else None

    def _dump(self, content: Any) -> bytes:
        data: bytes = super()._dump(content)
        return data + hashlib.sha256(data).digest()

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(data[:-_CHECKSUM_SIZE]).digest() != data[-_CHECKSUM_SIZE:]:
            raise ValueError(f"{name} fails its checksum")
        return super()._load_data(name)


@functools.cache
def _storage_in(folder: Path) -> type:
    class Locator(caching._SourceFileBackedLocatorMixin, caching._CacheLocator):  # type: ignore[misc]
        """Only `folder`, even if it is read-only: numba's other places could hold an old law."""

        def __init__(self, function: Callable[..., Any], source: str) -> None:
            self._py_file, self._lineno = source, function.__code__.co_firstlineno

        @classmethod
        def from_function(cls, function: Callable[..., Any], source: str) -> Any:
            return cls(function, source)

        def get_cache_path(self) -> str:
            return str(folder / self.get_suitable_cache_subpath(self._py_file))

    class Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (Locator,)

    return Storage


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """The cache of one function. Raises OSError if its source file cannot be read."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._folder, self._impl_class = folder, _storage_in(folder)
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except OSError as error:
            _report(self._folder, f"cannot be read: {error.strerror}")
        except Exception:  # unpickling garbage can raise anything
            _report(self._folder, "was damaged, so the code was compiled again")
        with contextlib.suppress(OSError):  # the save that follows reports it
            self.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            cause = getattr(error, "strerror", None) or "a damaged file cannot be replaced"
            _report(self._folder, f"cannot be written, so every start compiles: {cause}")

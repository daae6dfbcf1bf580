"""A progress line on standard error, and an interrupt that lets the work end in good order."""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator

_REDRAW, _LOG = 0.2, 10.0  # s between lines, in a terminal and elsewhere


class ProgressLine:
    def __init__(self) -> None:
        self.interrupted = False
        self._in_place = sys.stderr.isatty()
        self._next = time.monotonic() + (_REDRAW if self._in_place else _LOG)

    def show(self, share: float, text: str) -> bool:
        """Returns whether to go on."""
        if (now := time.monotonic()) >= self._next:
            self._next = now + (_REDRAW if self._in_place else _LOG)
            line = f"{share:4.0%} {text}"
            print(
                f"\r\x1b[K{line}" if self._in_place else line + "\n",
                end="",
                file=sys.stderr,
                flush=True,
            )
        return not self.interrupted

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True

    @contextlib.contextmanager
    def shown(self) -> "Iterator[ProgressLine]":
        before = {n: signal.signal(n, self._interrupt) for n in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield self
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            if self._in_place:
                print("\r\x1b[K", end="", file=sys.stderr)

"""Call back on absolute deadlines. Ticks that were missed are skipped, never caught up."""

import asyncio
import ctypes
import os
import sys
import time
from collections.abc import Callable

_TFD_TIMER_ABSTIME = 1

OnTick = Callable[[int], None]


class Ticker:
    """Calls `on_tick(n)` at `origin + n·period` on the event loop's monotonic clock.

    This portable one uses the event loop's timers, which wake up to a millisecond late.
    """

    def __init__(self, period: float, on_tick: OnTick) -> None:
        self._period = period
        self._on_tick = on_tick
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self.origin = 0.0

    def start(self) -> None:
        self.origin = self._loop.time()
        self._schedule(0)

    def stop(self) -> None:
        if self._handle:
            self._handle.cancel()

    def _schedule(self, tick: int) -> None:
        self._handle = self._loop.call_at(self.origin + tick * self._period, self._fire, tick)

    def _fire(self, earliest: int) -> None:
        tick = max(earliest, int((self._loop.time() - self.origin) / self._period))
        self._schedule(tick + 1)
        self._on_tick(tick)


class TimerfdTicker(Ticker):
    """Linux's periodic timer, read through the event loop."""

    def __init__(self, period: float, on_tick: OnTick) -> None:
        super().__init__(period, on_tick)
        self._fd = -1
        self._tick = -1

    def start(self) -> None:
        libc = ctypes.CDLL(None, use_errno=True)
        self._fd = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        origin = time.monotonic_ns()
        times = (ctypes.c_long * 4)(
            *divmod(round(self._period * 1e9), 10**9), *divmod(origin, 10**9)
        )
        if self._fd < 0 or libc.timerfd_settime(self._fd, _TFD_TIMER_ABSTIME, times, None) < 0:
            self.stop()  # a sandbox may forbid the call
            super().start()
        else:
            self.origin = origin / 1e9
            self._loop.add_reader(self._fd, self._expire)

    def stop(self) -> None:
        super().stop()
        if self._fd >= 0:
            self._loop.remove_reader(self._fd)
            os.close(self._fd)
            self._fd = -1

    def _expire(self) -> None:
        try:
            self._tick += int.from_bytes(os.read(self._fd, 8), sys.byteorder)
        except BlockingIOError:
            return
        self._on_tick(self._tick)


def best_ticker(period: float, on_tick: OnTick) -> Ticker:
    """The most precise ticker that the platform offers."""
    return (TimerfdTicker if sys.platform == "linux" else Ticker)(period, on_tick)

"""Turn the signals that ask a program to end into a call."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Iterator

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")


@contextlib.contextmanager
def stop_on_signals(
    stop: Callable[[], None], hold: Callable[[], None] | None = None
) -> Iterator[None]:
    """Call `stop` on each one, so that a second Ctrl-C cannot cut the safe writes short.

    SIGUSR1 calls `hold`, if that is given.
    """
    loop = asyncio.get_running_loop()
    numbers = [getattr(signal, name) for name in _NAMES]
    numbers += [signal.SIGUSR1] if hold else []
    before = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        if number.name == "SIGHUP" and before[number] == signal.SIG_IGN:  # under nohup
            continue
        loop.add_signal_handler(number, hold if hold and number == signal.SIGUSR1 else stop)
    try:
        yield
    finally:
        for number, handler in before.items():
            loop.remove_signal_handler(number)
            signal.signal(number, handler)

"""A helper process that does slow work for the scan: the terminal, the disk.

The scan only appends to a pipe's buffer. If the helper stalls or dies, messages are dropped and
counted. The helper ends when the pipe closes, so it never outlives its controller.
"""

import asyncio
import contextlib
import pickle
import signal
import sys
from collections.abc import Iterator
from typing import Any, Self

MAX_BACKLOG = 32 * 2**20  # bytes
_CLOSING_TIME = 5.0  # s


class Sidecar:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin is not None
        self.process = process
        self.dropped = 0
        self._pipe = process.stdin.transport

    @classmethod
    async def start(cls, module: str) -> Self:
        """Run `module` as a program, which reads its messages with `received`."""
        process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",  # a file in the working folder must not shadow a module
            "-m",
            module,
            stdin=asyncio.subprocess.PIPE,
            stdout=sys.__stderr__,
            start_new_session=True,  # Ctrl-C is for the controller, which has last words to send
        )
        return cls(process)

    def send(self, message: object) -> None:
        """Queue a message without waiting."""
        if self._pipe.is_closing() or self._pipe.get_write_buffer_size() > MAX_BACKLOG:
            self.dropped += 1
        else:
            self._pipe.write(pickle.dumps(message))

    async def close(self) -> None:
        """Let the helper finish what it has, for a bounded time."""
        self._pipe.close()
        try:
            await asyncio.wait_for(self.process.wait(), _CLOSING_TIME)
        except TimeoutError:
            self.process.kill()
            await self.process.wait()


def received() -> Iterator[Any]:
    """In the helper: the controller's messages, until it closes the pipe or dies."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager signals the whole group
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(sys.stdin.buffer)

"""A serial port or a TCP connection as a stream of bytes that never blocks the event loop."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from loopwright._base.settings import Integer
from loopwright.drivers.base import RECONNECT_PAUSE, DeviceSettings, Host, canonical_host

_LARGEST_BUFFER = 4096  # bytes; a babbling device loses its oldest

_Found = TypeVar("_Found")


class StreamSettings(DeviceSettings):
    """Either a serial `port`, or the `host` and `port` of a serial-to-TCP gateway."""

    port: Annotated[Any, Field(json_schema_extra={"type": ["string", "integer"]})]
    host: Host | None = None
    baudrate: Annotated[Integer, Field(ge=50, le=12_000_000)] = 9600
    parity: Literal["N", "E", "O"] = "N"
    bytesize: Annotated[Integer, Field(ge=7, le=8)] = 8
    stopbits: Annotated[Integer, Field(ge=1, le=2)] = 1

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if self.host is None and not (isinstance(self.port, str) and self.port.isprintable()):
            yield "port", "give a serial port such as /dev/ttyUSB0, or a 'host' with this TCP port"
        if self.host is not None and not (type(self.port) is int and 0 < self.port < 65536):
            yield "port", "with 'host', give a TCP port from 1 to 65535"

    def line(self) -> str:
        """The wire, which several devices may share."""
        if self.host:
            return f"{canonical_host(self.host)}:{self.port}"
        return os.path.abspath(str(self.port))  # noqa: PTH100 - a link's target may change

    def line_format(self) -> str:
        return f"{self.baudrate} {self.bytesize}{self.parity}{self.stopbits}"

    def endpoint(self) -> str:
        return self.line()


class Stream:
    """Bytes collect in `received`. `send` and `until` raise OSError when the line is gone."""

    def __init__(self, settings: StreamSettings) -> None:
        self.received = bytearray()
        self.last_byte_at = 0.0
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._changed = asyncio.Event()
        self._channel: Any = None
        self._next_attempt = 0.0
        self._last_error = OSError("not open")

    @property
    def is_open(self) -> bool:
        return self._channel is not None

    async def open(self) -> None:
        if self._loop.time() < self._next_attempt:
            raise self._last_error.with_traceback(None)
        self.received.clear()
        try:
            await (self._connect() if self._settings.host else self._open_port())
        except Exception as error:  # pyserial also lets termios and value errors through
            cause = os.strerror(error.errno) if getattr(error, "errno", None) else error  # type: ignore[attr-defined]
            self._last_error = OSError(f"cannot open {self._settings.line()}: {cause}")
            self._next_attempt = self._loop.time() + RECONNECT_PAUSE
            raise self._last_error from None

    async def _connect(self) -> None:
        settings = self._settings
        async with asyncio.timeout(settings.timeout):
            self._channel, _ = await self._loop.create_connection(
                lambda: _Connection(self), str(settings.host), settings.port
            )

    async def _open_port(self) -> None:
        import serial

        keys = {"baudrate", "parity", "bytesize", "stopbits"}
        options = self._settings.model_dump(include=keys)
        port = serial.Serial(self._settings.line(), timeout=0, exclusive=True, **options)
        self._loop.add_reader(port.fileno(), self._read_port)
        self._channel = port

    def _read_port(self) -> None:
        try:
            self.add(self._channel.read(_LARGEST_BUFFER))
        except OSError:  # unplugged
            self.close()

    def add(self, data: bytes) -> None:
        self.received += data
        del self.received[:-_LARGEST_BUFFER]
        self.last_byte_at = self._loop.time()
        self._changed.set()

    def lost(self, channel: object) -> None:
        if channel is self._channel:
            self.close()

    def close(self) -> None:
        channel, self._channel = self._channel, None
        if channel is not None:
            if not self._settings.host:
                self._loop.remove_reader(channel.fileno())
                with contextlib.suppress(Exception):
                    channel.reset_output_buffer()  # or closing waits for it to drain
            channel.close()
        self._changed.set()

    def send(self, data: bytes) -> None:
        """Forget what has been received, and send `data`."""
        self.received.clear()
        self._check_open()
        if self._settings.host:
            self._channel.write(data)
            return
        with contextlib.suppress(OSError):
            if os.write(self._channel.fileno(), data) == len(data):  # pyserial's write may block
                return
        self.close()
        raise OSError(f"{self._settings.line()} takes no more data")

    def _check_open(self) -> None:
        if self._channel is None:
            raise OSError(f"{self._settings.line()} was closed")

    async def until(self, find: Callable[[], _Found | None], seconds: float) -> _Found | None:
        """What `find` returns, tried whenever bytes arrive; None after `seconds`."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while (found := find()) is None:
                    self._check_open()
                    self._changed.clear()
                    await self._changed.wait()
                return found
        return find()

    async def is_quiet_for(self, seconds: float) -> bool:
        """Wait `seconds`; False if anything was left unread or arrived meanwhile."""
        await asyncio.sleep(seconds)
        return not self.received


class _Connection(asyncio.Protocol):
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._transport: asyncio.BaseTransport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._stream.add(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._stream.lost(self._transport)

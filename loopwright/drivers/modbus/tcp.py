"""Modbus TCP: one request at a time, and a new connection after anything unexpected.

pymodbus encodes and decodes the messages. Its client is not used: it would let a request wait out
its timeout on a closed connection, and it takes longer than all the rest of a scan.
"""

import asyncio
import struct
from typing import Annotated

from pydantic import Field
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ModbusPDU

from loopwright._base.settings import Integer
from loopwright._base.units import format_duration
from loopwright.control.state import Quality
from loopwright.drivers.base import RECONNECT_PAUSE, Fault, Host, canonical_host
from loopwright.drivers.connections import HangUpWatch, allow_orderly_close, discard_when_abandoned
from loopwright.drivers.modbus.driver import READ_FUNCTIONS, ModbusDriver, ModbusSettings

_HEAD = struct.Struct(">HHHBB")  # transaction, protocol, length of the rest, unit, function
_LENGTH_ENDS = 6  # bytes
_LENGTHS = range(3, 255)
_MESSAGES = DecodePDU(False)

Port = Annotated[Integer, Field(ge=1, le=65535)]


class ModbusTcpSettings(ModbusSettings):
    host: Host
    port: Port = 502

    def endpoint(self) -> str:
        return f"{canonical_host(self.host)}:{self.port} unit {self.unit}"


class _Connection(asyncio.Protocol):
    def __init__(self, timeout: float, hang_ups: HangUpWatch) -> None:
        self.is_open = False
        self._timeout, self._hang_ups = timeout, hang_ups
        self._loop = asyncio.get_running_loop()
        self._received, self._transaction = b"", 0
        self._waiting: tuple[ModbusPDU, asyncio.Future[ModbusPDU | OSError]] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport, self.is_open = transport, True
        discard_when_abandoned(transport, self._timeout)
        self._hang_ups.connected()

    def connection_lost(self, _: Exception | None) -> None:
        if self.is_open:
            self._hang_ups.hung_up()
        self.end(ConnectionError())

    def close(self) -> None:
        if self.is_open and not self._waiting:
            allow_orderly_close(self._transport)
        self.end(ConnectionError())

    def end(self, cause: OSError) -> None:
        self.is_open = False
        self._transport.abort()
        self._answer(cause)

    def _answer(self, result: ModbusPDU | OSError) -> None:
        if self._waiting and not self._waiting[1].done():
            self._waiting[1].set_result(result)
        self._waiting = None

    async def ask(self, request: ModbusPDU) -> ModbusPDU | OSError:
        self._transaction = self._transaction % 0xFFFF + 1
        body = _MESSAGES.encode(request)
        head = _HEAD.pack(
            self._transaction, 0, len(body) + 2, request.dev_id, request.function_code
        )
        self._transport.write(head + body)
        reply: asyncio.Future[ModbusPDU | OSError] = self._loop.create_future()
        self._waiting = request, reply
        timer = self._loop.call_later(self._timeout, self.end, TimeoutError())
        try:
            return await reply
        except asyncio.CancelledError:
            self.end(ConnectionError())
            raise
        finally:
            timer.cancel()

    def data_received(self, data: bytes) -> None:
        self._received += data
        while self.is_open and len(self._received) >= _HEAD.size:
            transaction, protocol, length, unit, function = _HEAD.unpack_from(self._received)
            if protocol or length not in _LENGTHS:
                self.end(OSError("is not Modbus TCP"))
            elif len(self._received) < (end := _LENGTH_ENDS + length):
                return
            else:
                message, self._received = self._received[_HEAD.size - 1 : end], self._received[end:]
                if self._waiting and transaction == self._transaction:  # others are stale copies
                    self._accept(self._waiting[0], unit, function, message)

    def _accept(self, request: ModbusPDU, unit: int, function: int, message: bytes) -> None:
        if request.dev_id not in (0, unit) or function & 0x7F != request.function_code:
            self.end(OSError("is for another unit or function"))
            return
        self._hang_ups.replied()
        try:
            self._answer(_MESSAGES.decode(message))
        except ModbusException:
            self.end(OSError("is malformed"))


class ModbusTcpDriver(ModbusDriver):
    device_settings = ModbusTcpSettings
    settings: ModbusTcpSettings

    def __init__(self, settings: ModbusTcpSettings) -> None:
        super().__init__(settings)
        self._connection: _Connection | None = None
        self._hang_ups = HangUpWatch(settings.timeout)
        self._next_attempt = 0.0
        self._where = f"{settings.host}:{settings.port}"

    async def transact(self, request: ModbusPDU) -> ModbusPDU | Fault:
        is_read = request.function_code in READ_FUNCTIONS
        if not is_read and self._is_connected():
            await self._hang_ups.wait()
        reused = self._is_connected()
        if not reused:
            self._connection = await self._connect()
        if self._connection is None:
            return Fault(Quality.NO_REPLY, f"cannot connect to {self._where}")
        reply = await self._connection.ask(request)
        if not isinstance(reply, OSError):
            return reply
        if isinstance(reply, TimeoutError):
            timeout = format_duration(self.settings.timeout)
            return Fault(Quality.NO_REPLY, f"no reply from {self._where} within {timeout}")
        if not isinstance(reply, ConnectionError):
            return Fault(Quality.NO_REPLY, f"the reply from {self._where} {reply}")
        if (
            reused and is_read
        ):  # some devices close after every reply, and we may not have seen it yet
            return await self.transact(request)
        return Fault(Quality.NO_REPLY, f"{self._where} closed the connection")

    def hurry(self) -> None:
        self._next_attempt = 0.0

    def _is_connected(self) -> bool:
        return self._connection is not None and self._connection.is_open

    async def _connect(self) -> _Connection | None:
        loop, settings = asyncio.get_running_loop(), self.settings
        if loop.time() < self._next_attempt:
            return None
        try:
            async with asyncio.timeout(settings.timeout):
                _, connection = await loop.create_connection(
                    lambda: _Connection(settings.timeout, self._hang_ups),
                    settings.host,
                    settings.port,
                )
                return connection
        except OSError:
            self._next_attempt = loop.time() + RECONNECT_PAUSE
            return None

    async def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

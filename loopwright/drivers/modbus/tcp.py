"""Modbus TCP. pymodbus's own retries and reconnection are off: they would outlast a scan."""

import asyncio
from typing import Annotated

from pydantic import Field
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from loopwright._base.settings import Integer
from loopwright._base.units import format_duration
from loopwright.control.state import Quality
from loopwright.drivers.base import RECONNECT_PAUSE, Fault, Host, canonical_host
from loopwright.drivers.modbus.driver import ModbusDriver, ModbusSettings

Port = Annotated[Integer, Field(ge=1, le=65535)]


class ModbusTcpSettings(ModbusSettings):
    host: Host
    port: Port = 502

    def endpoint(self) -> str:
        return f"{canonical_host(self.host)}:{self.port} unit {self.unit}"


class ModbusTcpDriver(ModbusDriver):
    device_settings = ModbusTcpSettings
    settings: ModbusTcpSettings

    def __init__(self, settings: ModbusTcpSettings) -> None:
        super().__init__(settings)
        self._client: AsyncModbusTcpClient | None = None
        self._next_attempt = 0.0
        self._where = f"{settings.host}:{settings.port}"

    async def transact(self, request: ModbusPDU) -> ModbusPDU | Fault:
        reused = self._client is not None and self._client.connected
        client = self._client if reused else await self._connect()
        if client is None:
            return Fault(Quality.NO_REPLY, f"cannot connect to {self._where}")
        try:
            reply: ModbusPDU = await client.execute(False, request)
        except ConnectionException:
            await self.close()
            if reused:  # some devices close after every reply, and we may not have seen it yet
                return await self.transact(request)
            return Fault(Quality.NO_REPLY, f"{self._where} closed the connection")
        except ModbusException:
            # Half a reply may be left in the stream, so only a new connection can be trusted.
            await self.close()
            timeout = format_duration(self.settings.timeout)
            return Fault(Quality.NO_REPLY, f"no reply from {self._where} within {timeout}")
        return reply

    async def _connect(self) -> AsyncModbusTcpClient | None:
        clock = asyncio.get_running_loop().time
        if clock() < self._next_attempt:
            return None

        def fail_request_on_loss(connected: bool) -> None:
            # pymodbus would let the request wait for its whole timeout.
            waiting = client.ctx.response_future
            if not connected and not waiting.done():
                waiting.set_exception(ConnectionException("closed"))
                waiting.exception()  # nobody may be waiting; this marks it as seen

        self._client = client = AsyncModbusTcpClient(
            self.settings.host,
            port=self.settings.port,
            timeout=self.settings.timeout,
            retries=0,
            reconnect_delay=0,
            trace_connect=fail_request_on_loss,
        )
        if await client.connect():
            return client
        self._client, self._next_attempt = None, clock() + RECONNECT_PAUSE
        return None

    async def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

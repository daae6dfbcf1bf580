"""Reads and writes of tags as Modbus requests, whatever carries them."""

import logging
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers

from loopwright._base.settings import Integer
from loopwright.control.state import Quality
from loopwright.drivers.base import DeviceSettings, Driver, Fault
from loopwright.drivers.modbus.blocks import Block, merge
from loopwright.drivers.modbus.tags import BIT_TABLES, ModbusTag

# pymodbus logs each timeout to the terminal, from the scan's thread. Faults are reported here.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL + 1)

READ_REQUESTS: dict[str, type[ModbusPDU]] = {
    "coil": bits.ReadCoilsRequest,
    "discrete": bits.ReadDiscreteInputsRequest,
    "holding": registers.ReadHoldingRegistersRequest,
    "input": registers.ReadInputRegistersRequest,
}
READ_FUNCTIONS = {kind.function_code: kind for kind in READ_REQUESTS.values()}  # bit tables first
_MOST_WRITTEN = 123
_MOST_PLANS = 64
_EXCEPTIONS = {
    1: "illegal function; check the table",
    2: "illegal address; 'address' counts from 0, 'register' from 1",
    3: "illegal value",
    4: "device failure",
    5: "acknowledged, but not done",
    6: "busy",
    10: "the gateway has no path to this unit",
    11: "the unit does not answer; check 'unit'",
}
_GATEWAY_EXCEPTIONS = (10, 11)
_REFUSALS = {
    code: Fault(
        Quality.NO_REPLY if code in _GATEWAY_EXCEPTIONS else Quality.REFUSED,
        f"Modbus exception {code}: {text}",
    )
    for code, text in _EXCEPTIONS.items()
}
_MAY_BE_ONE_TAG = (_REFUSALS[2], _REFUSALS[3], _REFUSALS[4])
_WRONG_REPLY = Fault(Quality.REFUSED, "the reply does not fit the request")

_Exchange = Callable[[Block], Awaitable[Fault | None]]


class ModbusSettings(DeviceSettings):
    unit: Annotated[Integer, Field(ge=0, le=255)] = 1
    max_registers: Annotated[Integer, Field(ge=1, le=125)] = 125
    max_gap: Annotated[Integer, Field(ge=0, le=123)] = 8
    write_function: Literal["auto", "multiple"] = "auto"


class ModbusDriver(Driver):
    """Merges tags into blocks, and splits a block for good when the device refuses part of it."""

    tag_settings = ModbusTag
    settings: ModbusSettings

    def __init__(self, settings: ModbusSettings) -> None:
        super().__init__(settings)
        self._plans: dict[tuple[int, ...], list[Block]] = {}

    @abstractmethod
    async def transact(self, request: ModbusPDU) -> ModbusPDU | Fault:
        """Send one request and return the reply to it. Only a read may be sent again."""

    async def read(self, tags: Sequence[ModbusTag]) -> list[float | Fault]:
        results: list[Any] = [None] * len(tags)

        async def exchange(block: Block) -> Fault | None:
            kind = READ_REQUESTS[block.table]
            reply = await self._ask(kind(address=block.start, count=block.count))
            if isinstance(reply, Fault):
                return reply
            is_bits = block.table in BIT_TABLES
            words: Sequence[int] = reply.bits if is_bits else reply.registers
            if len(words) != (-(-block.count // 8) * 8 if is_bits else block.count):
                return _WRONG_REPLY
            start = block.start
            for place, tag in block.members:
                results[place] = tag.codec.decode(words[tag.start - start : tag.end - start])
            return None

        plan = self._plan(tags, self.settings.max_registers, self.settings.max_gap)
        await _carry_out(plan, exchange, results)
        return results

    async def write(self, tags: Sequence[ModbusTag], values: Sequence[float]) -> list[Fault | None]:
        async def exchange(block: Block) -> Fault | None:
            words = [w for place, tag in block.members for w in tag.codec.encode(values[place])]
            reply = await self._ask(self._write_request(block, words))
            if isinstance(reply, Fault):
                return reply
            return None if reply.address == block.start else _WRONG_REPLY

        results: list[Any] = [None] * len(tags)
        plan = self._plan(tags, min(self.settings.max_registers, _MOST_WRITTEN), -1)
        await _carry_out(plan, exchange, results)
        return results

    def _plan(self, tags: Sequence[ModbusTag], most: int, gap: int) -> list[Block]:
        key = (gap, *map(id, tags))  # the plan keeps the tags alive, and so their ids unique
        if key not in self._plans:
            if len(self._plans) >= _MOST_PLANS:
                del self._plans[next(iter(self._plans))]
            self._plans[key] = merge(tags, most, max(gap, 0))
        return self._plans[key]

    def _write_request(self, block: Block, words: list[int]) -> ModbusPDU:
        single = len(words) == 1 and self.settings.write_function == "auto"
        kind: type[ModbusPDU]
        if block.table == "coil":
            kind = bits.WriteSingleCoilRequest if single else bits.WriteMultipleCoilsRequest
            return kind(address=block.start, bits=[bool(word) for word in words])
        if single:
            return registers.WriteSingleRegisterRequest(address=block.start, registers=words)
        return registers.WriteMultipleRegistersRequest(address=block.start, registers=words)

    async def _ask(self, request: ModbusPDU) -> ModbusPDU | Fault:
        request.dev_id = self.settings.unit
        reply = await self.transact(request)
        if isinstance(reply, Fault) or not reply.isError():
            return reply
        code = reply.exception_code
        return _REFUSALS.get(code) or Fault(Quality.REFUSED, f"Modbus exception {code}")


async def _carry_out(plan: list[Block], exchange: _Exchange, results: list[Any]) -> None:
    """Exchange every block, put faults in `results`, and revise `plan` by what was learnt."""
    revised: list[Block] = []
    silence: Fault | None = None

    async def attempt(block: Block) -> tuple[list[Block], bool]:
        nonlocal silence
        fault = silence or await exchange(block)
        if fault is None:
            return [block], True
        if fault in _MAY_BE_ONE_TAG and len(block.members) > 1:
            (left, left_works), (right, right_works) = [await attempt(b) for b in block.halves()]
            # If nothing works the device may only be starting, so the split is not kept.
            return (left + right, True) if left_works or right_works else ([block], False)
        if fault.quality == Quality.NO_REPLY:
            silence = fault  # one timeout is enough for one scan
        for place, _ in block.members:
            results[place] = fault
        return [block], False

    unanswered: list[Block] = []
    for block in plan:
        was_silent = silence is not None
        blocks, _ = await attempt(block)
        # A block that is never answered goes last, so that it hides no other.
        (unanswered if silence and not was_silent else revised).extend(blocks)
    plan[:] = revised + unanswered

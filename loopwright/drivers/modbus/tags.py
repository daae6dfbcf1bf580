"""Modbus addresses, data types and byte orders."""

import math
import struct
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field

from loopwright._base.errors import quote
from loopwright._base.settings import Integer
from loopwright._base.yamlfile import PaddedInt
from loopwright.drivers.base import TagSettings

Table = Literal["coil", "discrete", "input", "holding"]
DataType = Literal[
    "bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

BIT_TABLES = ("coil", "discrete")
_TABLE_OF_PREFIX: dict[str, Table] = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}
_FORMATS = dict(zip(get_args(DataType), "HhHiIqQfd", strict=True))
_FLOAT32_MAX = 3.4028234e38


class Codec:
    """One data type in one byte order. A is the most significant byte, in wire order."""

    def __init__(self, data_type: str, order: str) -> None:
        code = _FORMATS[data_type]
        self._arguments = (data_type, order)
        self._is_bool = data_type == "bool"
        self.is_integer = code not in "fd"
        self.width = struct.calcsize(">" + code) // 2  # in registers
        self._value = struct.Struct((">" if order in ("ABCD", "BADC") else "<") + code)
        self._words = struct.Struct((">" if order in ("ABCD", "DCBA") else "<") + "H" * self.width)
        self._is_plain_word = self.width == 1 and order in ("ABCD", "CDAB")
        bits = 16 * self.width
        self.low: float
        self.high: float
        if self._is_bool:
            self.low, self.high = 0, 1
        elif not self.is_integer:
            self.high = _FLOAT32_MAX if code == "f" else math.inf
            self.low = -self.high
        elif code.islower():
            self.low, self.high = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
        else:
            self.low, self.high = 0, 2**bits - 1

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Codec, self._arguments  # struct's objects cannot be pickled

    def decode(self, words: Sequence[int]) -> float:
        if self._is_bool:
            return float(words[0] != 0)
        if self._is_plain_word:
            return float(words[0] if words[0] <= self.high else words[0] - 0x10000)
        return float(self._value.unpack(self._words.pack(*words))[0])

    def encode(self, raw: float) -> tuple[int, ...]:
        """The registers for `raw`, which saturates at the ends of the type."""
        raw = self.low if raw < self.low else self.high if raw > self.high else raw
        return (round(raw) & 0xFFFF,) if self._is_plain_word else self.words_of(raw)

    def words_of(self, raw: float) -> tuple[int, ...]:
        if self._is_bool:
            return (round(raw),)
        return self._words.unpack(self._value.pack(round(raw) if self.is_integer else raw))


CODECS = {
    (kind, order): Codec(kind, order) for kind in get_args(DataType) for order in get_args(Order)
}


def _register_number(value: object) -> str:
    text = value.text if isinstance(value, PaddedInt) else str(value)
    if not (text.isascii() and text.isdigit() and len(text) in (5, 6)):
        raise ValueError(
            f"{quote(value)} is not a five- or six-digit number such as 40001; "
            "for a zero-based address use 'table' and 'address'"
        )
    if text[0] not in _TABLE_OF_PREFIX or not 1 <= int(text[1:]) <= 65536:
        raise ValueError(f"{text} is in no table; they start at 00001, 10001, 30001 and 40001")
    return text


def _upper(value: object) -> object:
    return value.upper() if isinstance(value, str) else value


class ModbusTag(TagSettings):
    table: Table | None = None
    address: Annotated[Integer, Field(ge=0, le=65535)] | None = None
    number: Annotated[str, BeforeValidator(_register_number, int | str)] | None = Field(
        None, alias="register"
    )
    type: DataType | None = None
    order: Annotated[Order, BeforeValidator(_upper)] = "ABCD"

    def conflicts(self) -> Iterator[tuple[str, str]]:
        yield from super().conflicts()
        if self.number is None:
            for key in ("table", "address"):
                if getattr(self, key) is None:
                    yield key, "give 'table' and 'address', or a 'register' such as 40001"
        elif self.table is not None or self.address is not None:
            yield "register", "give either 'register', or 'table' and 'address'"
        if self.area in BIT_TABLES and self.type not in (None, "bool"):
            yield "type", f"the {self.area} table holds bits; leave the type out"
        if self.start + self.codec.width > 65536:
            yield "address", "the value would end past address 65535"

    @cached_property
    def area(self) -> Table:
        """The table, however it was given."""
        return _TABLE_OF_PREFIX[self.number[0]] if self.number else self.table or "holding"

    @cached_property
    def start(self) -> int:
        """The zero-based address, however it was given."""
        return int(self.number[1:]) - 1 if self.number else self.address or 0

    @cached_property
    def end(self) -> int:
        return self.start + self.codec.width

    @property
    def data_type(self) -> str:
        return self.type or ("bool" if self.area in BIT_TABLES else "int16")

    @cached_property
    def codec(self) -> Codec:
        return CODECS[self.data_type, self.order]

    @property
    def is_integer(self) -> bool:
        return self.codec.is_integer

    def as_stored(self, raw: float) -> float:
        codec = self.codec
        if not codec.is_integer:
            return codec.decode(codec.encode(raw))
        # Manuals give a bit pattern, such as 0x8000, without regard to the sign.
        count = codec.high - codec.low + 1
        if raw != int(raw) or not -count / 2 <= raw < count:
            return raw
        return float((int(raw) - codec.low) % count + codec.low)

    def location(self) -> str:
        return f"{self.area} {self.start}"

    def cells(self) -> Iterable[Hashable]:
        return [(self.area, address) for address in range(self.start, self.end)]

    def other_readings(self, raw: float) -> dict[str, float]:
        if self.data_type == "bool":
            return {}
        words = self.codec.encode(raw) if self.is_integer else self.codec.words_of(raw)
        orders = get_args(Order) if len(words) > 1 else ("ABCD", "BADC")
        readings = {f"order: {o}": CODECS[self.data_type, o].decode(words) for o in orders}
        for kind in get_args(DataType)[1:]:
            if (codec := CODECS[kind, self.order]).width == len(words):
                readings[f"type: {kind}"] = codec.decode(words)
        own = (f"order: {self.order}", f"type: {self.data_type}")
        return {key: value for key, value in readings.items() if key not in own}

    def write_problem(self, low: float, high: float) -> str | None:
        if self.area in ("input", "discrete"):
            return f"the {self.area} table is read-only; use 'holding' or 'coil'"
        if low < self.codec.low or high > self.codec.high:
            return (
                f"the limits need raw values from {low:g} to {high:g}, which do not fit "
                f"{self.data_type}; change the type or the scale"
            )
        return None

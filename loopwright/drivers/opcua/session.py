"""One connection to an OPC UA server, and what was learnt of its nodes on that connection."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence
from typing import Any

from asyncua import Client, ua

from loopwright.control.state import Quality
from loopwright.drivers.base import Fault
from loopwright.drivers.connections import allow_orderly_close, discard_when_abandoned, undelivered
from loopwright.drivers.opcua.deadline import within
from loopwright.drivers.opcua.security import Security, UntrustedServer
from loopwright.drivers.opcua.settings import NodeName, OpcUaSettings

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # it would write from the scan's thread

_SESSION_TIMEOUT = 30_000  # ms; a PLC has few sessions, and a lost one must soon be free again
_CLOSING_TIME = 0.5  # s
_SENSOR_STATUSES = ("BadSensorFailure", "BadDeviceFailure", "BadOutOfRange")
_RANGES: dict[Any, tuple[float, float]] = {
    ua.VariantType.Boolean: (0, 1),
    ua.VariantType.SByte: (-(2**7), 2**7 - 1),
    ua.VariantType.Byte: (0, 2**8 - 1),
    ua.VariantType.Int16: (-(2**15), 2**15 - 1),
    ua.VariantType.UInt16: (0, 2**16 - 1),
    ua.VariantType.Int32: (-(2**31), 2**31 - 1),
    ua.VariantType.UInt32: (0, 2**32 - 1),
    ua.VariantType.Int64: (-(2**63), 2**63 - 1),
    ua.VariantType.UInt64: (0, 2**64 - 1),
    ua.VariantType.Float: (-3.4e38, 3.4e38),
    ua.VariantType.Double: (-1.7e308, 1.7e308),
}
_TYPE_OF_NODE = {ua.NodeId(kind.value): kind for kind in _RANGES}


def explain(error: Exception) -> str:
    """Why a connection failed, in words that hold no secret."""
    if isinstance(error, ua.UaStatusCodeError):
        name = ua.StatusCode(error.code).name
        if "Certificate" in name or "Security" in name:
            return f"{name}; does the server trust our certificate?"
        return (
            f"{name}; check the user and password" if "Identity" in name or "User" in name else name
        )
    if isinstance(error, TimeoutError):
        return "no reply in time"
    if isinstance(error, AssertionError):  # how asyncua can report a refused certificate
        return "the secure channel was refused; does the server trust our certificate?"
    if isinstance(error, UntrustedServer | OSError | ua.UaError):
        return str(error)
    return type(error).__name__


def _status_fault(status: Any) -> Fault | None:
    if status is None or status.is_good():
        return None
    if not status.is_bad():
        return Fault(Quality.UNCERTAIN, status.name)
    return Fault(
        Quality.SENSOR_FAULT if status.name in _SENSOR_STATUSES else Quality.REFUSED, status.name
    )


def _number(result: Any) -> float | Fault:
    if fault := _status_fault(result.StatusCode):
        return fault
    value = result.Value.Value if result.Value else None
    if not isinstance(value, int | float):
        return Fault(Quality.REFUSED, f"the node holds {type(value).__name__}, not a number")
    return float(value)


def _variant(raw: float, kind: Any) -> Any:
    """`raw` in the node's own type, or a fault."""
    if kind not in _RANGES:
        return Fault(Quality.REFUSED, "the node's type is not known to be a number")
    value = raw if kind in (ua.VariantType.Float, ua.VariantType.Double) else round(raw)
    if not _RANGES[kind][0] <= value <= _RANGES[kind][1]:
        return Fault(Quality.REFUSED, f"{raw:g} does not fit the node's type, {kind.name}")
    return ua.Variant(bool(value) if kind == ua.VariantType.Boolean else value, kind)


class Session:
    """Its methods raise if the connection fails; the session is then of no further use."""

    def __init__(self, settings: OpcUaSettings, password: str | None) -> None:
        self._client = Client(settings.url, timeout=settings.connect_timeout, watchdog_intervall=10)
        self._client.name = self._client.description = "Loopwright"
        self._client.session_timeout = _SESSION_TIMEOUT
        if settings.username is not None and password is not None:
            self._client.set_user(settings.username)
            self._client.set_password(password)
        self._timeout = settings.timeout
        self._transport: asyncio.Transport | None = None
        self._is_writing = False
        self._nodes: dict[NodeName, Any] = {}
        self._types: dict[NodeName, Any] = {}

    async def connect(self, security: Security | None) -> None:
        if security:
            await security.apply(self._client)
        await self._client.connect()
        self._transport = self._client.uaclient.protocol.transport
        if self._transport is None:
            raise ConnectionError("the server closed the connection")
        discard_when_abandoned(self._transport, self._timeout)

    async def close(self) -> None:
        """End a session whose requests have all been answered."""
        if self._transport:
            allow_orderly_close(self._transport)
        await self._disconnect()

    async def abandon(self) -> None:
        """End a session that has failed.

        Taking leave frees one of the server's few sessions, but it would push a write that is
        still on its way ahead of it.
        """
        if self._is_writing and self._transport and undelivered(self._transport):
            self.reset()
        await self._disconnect()

    def reset(self) -> None:
        """Cut the connection at once, and discard what has not left."""
        if self._transport:
            self._transport.abort()

    async def _disconnect(self) -> None:
        try:
            with contextlib.suppress(Exception):
                await within(_CLOSING_TIME, self._client.disconnect())
        finally:
            self.reset()
            self._client.disconnect_socket()

    async def _resolve(self, names: Sequence[NodeName]) -> list[NodeName]:
        """The names whose namespace the server has. It may add one late, so a miss is not kept."""
        if missing := [name for name in names if name not in self._nodes]:
            uris = await self._client.get_namespace_array()
            for name in missing:
                if isinstance(name.namespace, int) or name.namespace in uris:
                    known = isinstance(name.namespace, int)
                    index = name.namespace if known else uris.index(str(name.namespace))
                    self._nodes[name] = node_id(name, int(index))
        return [name for name in dict.fromkeys(names) if name in self._nodes]

    async def _attribute(self, names: Sequence[NodeName], attribute: Any) -> dict[NodeName, Any]:
        nodes = [self._nodes[name] for name in names]
        results = await self._client.uaclient.read_attributes(nodes, attribute) if nodes else []
        return dict(zip(names, results, strict=True))

    async def read(self, names: Sequence[NodeName]) -> list[float | Fault]:
        results = await self._attribute(await self._resolve(names), ua.AttributeIds.Value)
        return [
            _number(results[name]) if name in results else _no_namespace(name) for name in names
        ]

    async def _learn_types(self, names: Sequence[NodeName]) -> dict[NodeName, Fault]:
        faults = {}
        for name, result in (await self._attribute(names, ua.AttributeIds.DataType)).items():
            if fault := _status_fault(result.StatusCode):
                faults[name] = fault
            elif result.Value.Value in _TYPE_OF_NODE:
                self._types[name] = _TYPE_OF_NODE[result.Value.Value]
        derived = [name for name in names if name not in self._types and name not in faults]
        for name, result in (await self._attribute(derived, ua.AttributeIds.Value)).items():
            if result.Value and result.Value.VariantType in _RANGES:
                self._types[name] = result.Value.VariantType
        return faults

    async def write(self, names: Sequence[NodeName], values: Sequence[float]) -> list[Fault | None]:
        known = await self._resolve(names)
        faults: dict[NodeName, Fault | None] = {}
        faults |= await self._learn_types([name for name in known if name not in self._types])
        sent = {}
        for name, raw in zip(names, values, strict=True):
            variant = _variant(raw, self._types.get(name))
            if name not in self._nodes:
                faults[name] = _no_namespace(name)
            elif isinstance(variant, Fault):
                faults.setdefault(name, variant)
            else:  # several PLCs refuse a write that carries a timestamp
                sent[name] = ua.DataValue(variant, SourceTimestamp=None, ServerTimestamp=None)
        if sent:
            nodes = [self._nodes[name] for name in sent]
            self._is_writing = True
            statuses = await self._client.uaclient.write_attributes(nodes, list(sent.values()))
            self._is_writing = False
            faults |= dict(zip(sent, map(_status_fault, statuses), strict=True))
        return [faults[name] for name in names]


def node_id(name: NodeName, index: int) -> Any:
    if name.identifier.startswith("s="):  # asyncua's parser would cut it at a semicolon
        return ua.NodeId(ua.String(name.identifier[2:]), ua.Int16(index))
    return ua.NodeId.from_string(f"ns={index};{name.identifier}")


def _no_namespace(name: NodeName) -> Fault:
    return Fault(Quality.REFUSED, f"the server has no namespace {name.namespace}")

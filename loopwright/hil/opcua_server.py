"""Serve points as the variables of an OPC UA server, without security."""

import asyncio
import contextlib
import functools
import math
from collections.abc import AsyncIterator, Sequence
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from loopwright._base.errors import InputError
from loopwright.drivers.opcua.session import node_id
from loopwright.drivers.opcua.settings import OpcUaTag
from loopwright.hil.points import Link, ServedPoint, cannot_listen


@contextlib.asynccontextmanager
async def serve_opcua(points: Sequence[ServedPoint], host: str, port: int) -> AsyncIterator[str]:
    """Yields the URL; port 0 asks for a free one."""
    server = Server()
    await server.init()
    server.set_server_name("Loopwright bench")
    address = f"[{host}]" if ":" in host else host
    server.set_endpoint(f"opc.tcp://{address}:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.allow_remote_admin(False)
    by_node = {}
    for point in sorted(points, key=lambda point: point.write is not None):
        assert isinstance(point.tag, OpcUaTag)
        name = point.tag.name
        index = name.namespace
        if isinstance(index, str):
            index = await server.register_namespace(index)
        by_node[node_id(name, index)] = point
    for node, point in by_node.items():
        await _add_variable(server, node, point)
    for moment in (CallbackType.PreRead, CallbackType.PreWrite):
        server.subscribe_server_callback(moment, functools.partial(_obey, points[0].link))
    try:
        await server.start()
    except OSError:
        await server.iserver.stop()
        raise cannot_listen(host, port) from None
    try:
        yield f"opc.tcp://{address}:{server.bserver.port}"
    finally:
        await server.stop()


async def _obey(link: Link, event: Any, _: Any) -> None:
    """Hold or refuse a client's request, as the scenario says."""
    if not event.is_external:
        return
    state = link.state
    await asyncio.sleep(state.delay or 0)
    while link.state.replies == "lost":
        await asyncio.sleep(0.01)
    if state.replies in ("lost", "refused"):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadResourceUnavailable)


async def _add_variable(server: Any, node: Any, point: ServedPoint) -> None:
    label = ua.QualifiedName(str(node.Identifier), node.NamespaceIndex)
    try:
        variable = await server.nodes.objects.add_variable(node, label, 0.0)
    except ua.UaStatusCodeError:
        raise InputError(f"the node {point.tag.location()} belongs to the server itself") from None

    def read(*_: Any) -> Any:
        raw = point.read()
        if math.isnan(raw):
            return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadSensorFailure))
        return ua.DataValue(ua.Variant(raw, ua.VariantType.Double))

    def write(_node: Any, _attribute: Any, value: Any) -> None:
        raw = value.Value.Value
        if not isinstance(raw, float) or not math.isfinite(raw):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadOutOfRange)
        if point.write:
            point.write(raw)

    server.set_attribute_value_callback(node, read)
    if point.write:
        await variable.set_writable()
        server.set_attribute_value_setter(node, write)

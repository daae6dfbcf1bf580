"""Listening with a bounded number of connections, so that idle ones cannot lock operators out."""

import asyncio
import ssl

from aiohttp import web

MOST_CONNECTIONS = 256  # with the backlog, well below the usual limit of 1,024 open files

_BACKLOG = 32
_HANDSHAKE_TIME = 5.0  # s


async def listen_on(
    server: web.Server, address: str, port: int, tls: ssl.SSLContext | None
) -> asyncio.Server:
    def admit() -> web.RequestHandler:
        """The oldest gives way: refusing the newest would leave the console to a leaking client."""
        open_ones = [each for each in server.connections if each.transport]
        for oldest in open_ones[: max(0, len(open_ones) + 1 - MOST_CONNECTIONS)]:
            assert oldest.transport
            oldest.transport.abort()
            oldest.force_close()
        return server()

    return await asyncio.get_running_loop().create_server(
        admit,
        address,
        port,
        ssl=tls,
        backlog=_BACKLOG,
        ssl_handshake_timeout=_HANDSHAKE_TIME if tls else None,
    )

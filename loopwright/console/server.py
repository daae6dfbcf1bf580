"""The console's process. Its standard input and output are the link to the scan."""

import asyncio
import ipaddress
import logging
import os
from collections.abc import Iterator, Mapping
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from loopwright._base.errors import InputError
from loopwright._base.helper_process import received, reply
from loopwright.console.access import tls_context
from loopwright.console.api import Api
from loopwright.console.connections import listen_on
from loopwright.console.guards import Guard
from loopwright.console.link.server_end import ServerEnd
from loopwright.console.view import View

_NICENESS = 10
_IDLE_TIME = 15.0  # s


def _is_our_fault(record: logging.LogRecord) -> bool:
    """The log of a malformed request would quote its headers, and so perhaps the token."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)


def _url(listen: Mapping[str, Any]) -> str:
    host = listen["host"]
    if ipaddress.ip_address(listen["address"]).is_unspecified:
        host = "::1" if ":" in host else "127.0.0.1"
    scheme = "https" if listen["tls_cert"] else "http"
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{listen['port']}"


async def _serve(hello: Mapping[str, Any], messages: Iterator[Any]) -> None:
    listen, view = hello["listen"], View(hello)
    link, address, port = ServerEnd(view), listen["address"], listen["port"]
    try:
        tls = tls_context(listen["tls_cert"], listen["tls_key"]) if listen["tls_cert"] else None
        runner = web.AppRunner(
            Api(view, link, Guard(listen)).application(),
            access_log=None,
            auto_decompress=False,
            keepalive_timeout=_IDLE_TIME,
            shutdown_timeout=0.5,
        )
        await runner.setup()
        assert runner.server
        listener = await listen_on(runner.server, address, port, tls)
    except InputError as error:
        reply(("failed", str(error)))
        return
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        reply(("failed", f"cannot listen on port {port} of {address}: {cause}"))
        return
    os.nice(_NICENESS)  # only now, because the scan waits for the start
    reply(("listening", _url(listen)))
    await asyncio.to_thread(link.listen, messages)
    listener.close()
    await runner.cleanup()


def main() -> None:
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    messages = received()
    if first := next(messages, None):  # in the main thread, since it sets a signal's handler
        asyncio.run(_serve(first[1], messages))


if __name__ == "__main__":
    main()

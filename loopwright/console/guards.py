"""Who may ask what, and how often."""

import hmac
import re
import socket
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from aiohttp import web

from loopwright.console.access import is_loopback
from loopwright.console.refusal import Refusal

READS_PER_SECOND = 50
CHANGES_PER_SECOND = 10

_BURST = 2.0  # s worth of requests
_MOST_CLIENTS = 4096
_LONGEST_USER = 32
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?")


class RateLimit:
    """A token bucket for each client. The one that has been silent longest is forgotten first."""

    def __init__(self, per_second: float) -> None:
        self._rate = per_second
        self._buckets: dict[object, tuple[float, float]] = {}

    def check(self, client: object) -> None:
        now, full = time.monotonic(), _BURST * self._rate
        left, then = self._buckets.pop(client, (full, now))
        left = min(full, left + (now - then) * self._rate)
        self._buckets[client] = (left - 1 if left >= 1 else left, now)
        if len(self._buckets) > _MOST_CLIENTS:
            del self._buckets[next(iter(self._buckets))]
        if left < 1:
            raise Refusal(429, f"more than {self._rate:g} such requests a second; slow down")


def _certified_names(path: str) -> set[str]:
    from cryptography import x509

    from loopwright._base.certificates import alternative_names

    certificate = x509.load_pem_x509_certificates(Path(path).read_bytes())[0]
    return {name.lower() for name in alternative_names(certificate, x509.DNSName, x509.IPAddress)}


class Guard:
    def __init__(self, listen: Mapping[str, Any]) -> None:
        self._token = listen["token"].encode()
        self._exposed = listen["exposed"]
        self._names = {listen["host"]}
        if self._exposed:
            self._names.add(socket.gethostname().lower())
        if listen["tls_cert"]:
            self._names |= _certified_names(listen["tls_cert"])
        self._reads, self._changes = RateLimit(READS_PER_SECOND), RateLimit(CHANGES_PER_SECOND)

    def check(self, request: web.Request, *, is_page: bool) -> None:
        """Raise `Refusal` unless the request may go on. The page's own files hold no secret."""
        offered = request.headers.get("Authorization", "")
        scheme, _, token = offered.partition(" ")
        trusted = scheme.lower() == "bearer" and hmac.compare_digest(
            token.strip().encode(errors="replace"), self._token
        )
        changes = request.method not in ("GET", "HEAD")
        # Counted apart, so that a flood without the token leaves the operator's share alone.
        (self._changes if changes else self._reads).check((request.remote, trusted))
        self._check_site(request)
        if not trusted and (changes or not is_page) and (changes or offered or self._exposed):
            raise Refusal(401, "the token is wrong" if offered else "this needs the token")

    def _check_site(self, request: web.Request) -> None:
        """Another site's page may reach this port, also by pointing its own name at it."""
        host = request.headers.get("Host", "").lower()
        name = (match[1] or match[2]) if (match := _HOST.fullmatch(host)) else ""
        arrived_at = request.get_extra_info("sockname", [None])[0]
        wildcard = "*." + name.partition(".")[2]
        if not (is_loopback(name) or name == arrived_at or {name, wildcard} & self._names):
            raise Refusal(403, "the Host header does not name this console")
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() != f"{request.scheme}://{host}":
            raise Refusal(403, "requests from another origin are refused")


def author(request: web.Request) -> str:
    """Who asks, for the record. The name is only a claim, and goes into logs and files."""
    claimed = unquote(request.headers.get("Loopwright-User", ""))
    user = re.sub(r"[^\w .-]", "_", claimed).strip(" .-")[:_LONGEST_USER]
    return f"{user}@{request.remote}" if user else str(request.remote)

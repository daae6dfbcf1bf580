"""Where and how the console listens, settled before its process starts."""

import atexit
import ipaddress
import socket
import ssl
from pathlib import Path
from typing import Any

from loopwright._base.errors import InputError, quote
from loopwright.console import tokens


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def tls_context(cert: Path | str, key: Path | str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, password="")  # never ask on the terminal
    except ssl.SSLError:
        raise InputError(
            f"--tls-cert: {cert} and {key} must be a PEM certificate and its unencrypted key"
        ) from None
    except OSError as error:
        raise InputError(f"--tls-cert: {cert} or {key}: {error.strerror}") from None
    return context


def _resolve(host: str) -> tuple[socket.AddressFamily, str]:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"--console-host: {quote(host)} is not an address") from None
    family, *_, address = min(found, key=lambda each: each[0])  # IPv4 first
    return family, str(address[0])


def _free_port(family: socket.AddressFamily, address: str) -> int:
    with socket.socket(family) as probe:
        try:
            probe.bind((address, 0))
        except OSError as error:
            raise InputError(f"--console-host: {address}: {error.strerror}") from None
        return int(probe.getsockname()[1])


def listen_settings(
    port: int,
    host: str | None = None,
    token_file: Path | None = None,
    tls_cert: Path | None = None,
    tls_key: Path | None = None,
    *,
    show_token: bool = False,
) -> dict[str, Any]:
    """Check the console's options and settle its port and token. Raises `InputError`."""
    if not 0 <= port <= 65535:
        raise InputError("--console: a port is a number from 0 to 65535")
    if bool(tls_cert) != bool(tls_key):
        raise InputError("give --tls-cert and --tls-key together")
    if tls_cert:
        tls_context(tls_cert, tls_key)
    host = (host or "127.0.0.1").strip("[]").lower()
    family, address = _resolve(host)
    passing = show_token or not port  # a token that was shown must not serve another run
    port = port or _free_port(family, address)

    place = str(token_file or tokens.VARIABLE)
    if (token := tokens.given_token(token_file)) is None:
        path = tokens.stored_path(port)
        token, place = tokens.stored_token(path, fresh=passing), str(path)
        if passing:
            atexit.register(path.unlink, missing_ok=True)
    else:
        show_token = False  # the user's own token may guard other consoles too

    exposed = not is_loopback(address)
    greeting = "Console: {url}" + (f"/#token={token}" if show_token else f" (token in {place})")
    if exposed and not tls_cert:
        greeting += "\nwarning: without --tls-cert, the token crosses the network unencrypted"
    return {
        "host": host,
        "address": address,
        "port": port,
        "exposed": exposed,
        "token": token,
        "tls_cert": tls_cert and str(tls_cert),
        "tls_key": tls_key and str(tls_key),
        "greeting": greeting,
    }

"""Certificates: ours, and whether the server's can be believed."""

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization

from loopwright._base.certificates import alternative_names
from loopwright._base.errors import InputError
from loopwright.drivers.opcua.settings import OpcUaSettings

_MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
_CERTIFICATE_SUFFIXES = (".pem", ".der", ".crt", ".cer")


class UntrustedServer(Exception):
    pass


def _load(
    path: Path, what: str, pem: Callable[..., Any], der: Callable[..., Any], *args: Any
) -> Any:
    try:
        data = path.read_bytes()
        return (pem if b"-----BEGIN" in data else der)(data, *args)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, TypeError):
        raise InputError(f"{path}: not {what} in PEM or DER form") from None


def _load_certificate(path: Path) -> x509.Certificate:
    loaders = x509.load_pem_x509_certificate, x509.load_der_x509_certificate
    certificate: x509.Certificate = _load(path, "a certificate", *loaders)
    return certificate


def _in_date(certificate: x509.Certificate) -> bool:
    now = datetime.datetime.now(datetime.UTC)
    return certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc


def _issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        return authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False


class Security:
    """Loads the files once, so that a reconnection does no slow work beside the scan."""

    def __init__(self, settings: OpcUaSettings) -> None:
        assert settings.certificate and settings.private_key
        self._settings = settings
        self._policy = getattr(security_policies, f"SecurityPolicy{settings.policy}")
        self._certificate = _load_certificate(settings.certificate)
        secret = settings.private_key_password
        self._key = _load(
            settings.private_key,
            "a private key that opens with this password (or without one)",
            serialization.load_pem_private_key,
            serialization.load_der_private_key,
            secret.reveal().encode() if secret else None,
        )
        uris = alternative_names(self._certificate, x509.UniformResourceIdentifier)
        if not uris:
            raise InputError(f"{settings.certificate}: needs a URI among its alternative names")
        self._application_uri = uris[0]
        files = [settings.server_certificate] if settings.server_certificate else []
        if settings.trusted:
            found = settings.trusted.glob("*")
            files = sorted(path for path in found if path.suffix in _CERTIFICATE_SUFFIXES)
            if not files:
                raise InputError(f"{settings.trusted}: not a folder that holds certificates")
        self._known = [_load_certificate(path) for path in files]

    async def apply(self, client: Client) -> None:
        """Check the server's certificate, and bind the client's channel to it."""
        mode = _MODES[self._settings.security]
        for endpoint in await client.connect_and_get_server_endpoints():
            if (endpoint.SecurityMode, endpoint.SecurityPolicyUri) == (mode, self._policy.URI):
                break
        else:
            wanted = f"{self._settings.policy} with 'security: {self._settings.security}'"
            raise UntrustedServer(f"the server does not offer {wanted}")
        server = uacrypto.x509_from_der(_first_of_chain(endpoint.ServerCertificate or b""))
        self.check(server)
        client.application_uri = self._application_uri
        client.security_policy = self._policy(server, self._certificate, self._key, mode)
        client.uaclient.set_security(client.security_policy)

    def check(self, server: Any) -> None:
        """Raise `UntrustedServer` unless the certificate is known, or a known authority's."""
        if server in self._known:  # named by the user, so its dates and names do not matter
            return
        which = f"the server's certificate (SHA-256 {server.fingerprint(hashes.SHA256()).hex()})"
        if self._settings.server_certificate:
            raise UntrustedServer(f"{which} is not the pinned one")
        if not any(_in_date(known) and _issued_by(server, known) for known in self._known):
            raise UntrustedServer(f"{which} is not in 'trusted', nor is its issuer")
        if not _in_date(server):
            raise UntrustedServer(f"{which} has expired or is not valid yet")
        host = self._settings.address[0]
        if host not in map(str.lower, alternative_names(server, x509.DNSName, x509.IPAddress)):
            raise UntrustedServer(f"{which} was not issued for {host}")


def _first_of_chain(der: bytes) -> bytes:
    """A server may append its issuers. A certificate's length is in its third and fourth byte."""
    return der[: 4 + int.from_bytes(der[2:4])]

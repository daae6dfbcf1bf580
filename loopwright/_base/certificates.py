"""What the console and the OPC UA driver both read from a certificate."""

from typing import Any

from cryptography import x509


def alternative_names(certificate: x509.Certificate, *kinds: Any) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [str(name.value) for name in names if isinstance(name, kinds)]

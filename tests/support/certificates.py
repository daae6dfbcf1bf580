"""Throw-away certificates for OPC UA and HTTPS. Python 3.13 holds the latter to RFC 5280."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID


def certify(folder, name, issuer=None, authority=False, address="127.0.0.1", days=2):
    """Write NAME.pem and NAME-key.pem. Returns the certificate and key, for use as `issuer`."""
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    now = datetime.datetime.now(datetime.UTC)
    names = [
        x509.UniformResourceIdentifier(f"urn:test:{name}"),
        x509.IPAddress(ipaddress.ip_address(address)),
    ]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    builder = x509.CertificateBuilder(
        issuer[0].subject if issuer else subject,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        now - datetime.timedelta(9),
        now + datetime.timedelta(days),
    )
    for extension in (
        x509.SubjectAlternativeName(names),
        x509.BasicConstraints(authority, None),
        x509.KeyUsage(True, True, True, True, False, authority or not issuer, False, False, False),
        x509.ExtendedKeyUsage(uses),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(
            (issuer[1] if issuer else key).public_key()
        ),
    ):
        builder = builder.add_extension(
            extension, critical=isinstance(extension, x509.BasicConstraints)
        )
    certificate = builder.sign(issuer[1] if issuer else key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}-key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return certificate, key

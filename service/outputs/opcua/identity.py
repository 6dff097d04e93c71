"""The OPC UA server's certificate and key."""

import socket
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple, TypeVar

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.x509.oid import ExtendedKeyUsageOID

from service.errors import InputError
from service.files import write_whole

CERTIFICATE_NAME, KEY_NAME = "opcua-server.der", "opcua-server.key"
VALID_DAYS = 20 * 365
"""Clients trust this one certificate by hand, and its expiry would cut the alarms off."""

T = TypeVar("T")


class Identity(NamedTuple):
    """Clients refuse a server whose application URI is not the one in its certificate."""

    certificate: x509.Certificate
    key: RSAPrivateKey
    uri: str


def host_name() -> str:
    """This machine's name, as a certificate or a URI can hold it."""
    return socket.gethostname().encode("idna").decode()


def application_uri() -> str:
    """The server's, unless its certificate gives another."""
    return f"urn:{host_name()}:pipeleak"


def read_identity(certificate_path: Path, key_path: Path) -> Identity:
    """Each file is PEM or DER. Raises ``InputError``."""
    certificate = _read(
        certificate_path, "certificate", x509.load_pem_x509_certificate,
        x509.load_der_x509_certificate,
    )  # fmt: skip
    key = _read(
        key_path,
        "key",
        lambda data: serialization.load_pem_private_key(data, None),
        lambda data: serialization.load_der_private_key(data, None),
    )
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"[opcua_output] key: {key_path} is not the RSA key of {certificate_path}")
    with suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        for uri in names.get_values_for_type(x509.UniformResourceIdentifier):
            return Identity(certificate, key, uri)
    raise InputError(
        f"[opcua_output] certificate: {certificate_path} has no URI among its alternative names, "
        "which OPC UA needs: have one added, or leave certificate and key out to have them made"
    )


def own_identity(data_dir: Path, host: str) -> Identity:
    """A self-signed one, made at the first start and kept."""
    certificate_path, key_path = data_dir / CERTIFICATE_NAME, data_dir / KEY_NAME
    if not certificate_path.exists():
        key = cert_gen.generate_private_key()
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        certificate = cert_gen.generate_self_signed_app_certificate(
            key, "pipeleak", {"organizationName": "pipeleak"}, _names(host), uses, VALID_DAYS
        )
        # The certificate comes last: where it is, its key is too.
        _write(key_path, cert_gen.dump_private_key_as_pem(key), 0o600)
        _write(certificate_path, certificate.public_bytes(serialization.Encoding.DER), 0o644)
    return read_identity(certificate_path, key_path)


def _names(host: str) -> list[x509.GeneralName]:
    names = [x509.UniformResourceIdentifier(application_uri()), x509.DNSName(host_name())]
    try:
        address = ip_address(host)
    except ValueError:
        return [*names, x509.DNSName(host.encode("idna").decode())]
    return names if address.is_unspecified else [*names, x509.IPAddress(address)]


def _read(path: Path, key: str, pem: Callable[[bytes], T], der: Callable[[bytes], T]) -> T:
    try:
        data = path.read_bytes()
        return pem(data) if b"-----BEGIN" in data else der(data)
    except OSError as error:
        problem = f"cannot read {path} ({error.strerror}): put it there, readable by this user"
    except (ValueError, TypeError, UnsupportedAlgorithm):
        problem = f"{path} holds no usable {key}: give a PEM or DER file without a password"
    raise InputError(f"[opcua_output] {key}: {problem}")


def _write(path: Path, data: bytes, mode: int) -> None:
    try:
        write_whole(path, data, mode)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): check the disk") from None

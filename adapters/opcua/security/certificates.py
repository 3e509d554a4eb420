"""Making and reading OPC UA application certificates."""

import contextlib
import os
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.x509.oid import ExtendedKeyUsageOID

from domain.errors import InputError

_PEM = b"-----BEGIN"


def make_certificate(certificate: Path, private_key: Path, uri: str, host: str, days: int) -> x509.Certificate:
    """Write a self-signed application certificate and its private key.

    Parameters
    ----------
    certificate, private_key : Path
        Where to write them, in DER and in PEM. Neither file may exist. Only its owner can read the key.
    uri, host : str
        The application URI and the host name that the certificate states. Both must be ASCII.
    days : int
        How long the certificate is valid.
    """
    for path in (certificate, private_key):
        if path.exists():
            raise InputError(f"{path} exists, and a server may trust it: move it away to make a new one")
    try:
        names = [x509.UniformResourceIdentifier(uri), x509.DNSName(host)]
    except ValueError:
        raise InputError("the URI and the host name must be ASCII") from None
    key = cert_gen.generate_private_key()
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    made = cert_gen.generate_self_signed_app_certificate(key, f"Watermaster@{host}"[:64], {}, names, uses, days)
    try:
        private_key.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(private_key, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(cert_gen.dump_private_key_as_pem(key))
        certificate.write_bytes(made.public_bytes(serialization.Encoding.DER))
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    return made


def read_certificate(path: Path) -> x509.Certificate:
    data = _read(path)
    try:
        return x509.load_pem_x509_certificate(data) if _PEM in data else first_certificate(data)
    except ValueError:
        raise InputError(f"{path} is not a certificate in PEM or DER") from None


def read_revocations(path: Path) -> x509.CertificateRevocationList:
    data = _read(path)
    try:
        return x509.load_pem_x509_crl(data) if _PEM in data else x509.load_der_x509_crl(data)
    except ValueError:
        raise InputError(f"{path} is not a revocation list in PEM or DER") from None


def read_pair(certificate: Path, private_key: Path, password: str | None) -> tuple[x509.Certificate, RSAPrivateKey]:
    public, data = read_certificate(certificate), _read(private_key)
    load = serialization.load_pem_private_key if _PEM in data else serialization.load_der_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:  # it has a password
            key = load(data, password.encode() if password else None)
    except (TypeError, ValueError, UnsupportedAlgorithm):
        raise InputError(f"{private_key} is not a private key in PEM or DER, or needs another password") from None
    if not isinstance(key, RSAPrivateKey) or key.public_key() != public.public_key():
        raise InputError(f"{private_key} is not the RSA key of {certificate}")
    return public, key


def first_certificate(chain: bytes) -> x509.Certificate:
    """Some servers send their issuers' certificates straight after their own. Bytes 2 and 3 give its length."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


def certificate_chain(chain: bytes) -> list[x509.Certificate]:
    """A server's own certificate, then those of its issuers that follow it. Anything else after it is left out."""
    certificates = [first_certificate(chain)]
    with contextlib.suppress(ValueError):
        while chain := chain[len(certificates[-1].public_bytes(serialization.Encoding.DER)) :]:
            certificates.append(first_certificate(chain))
    return certificates


def application_uri(certificate: x509.Certificate, path: Path) -> str:
    """Servers refuse an application whose URI is not the one in its certificate."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError(
        f"{path} names no application URI, which OPC UA needs: `watermaster certificate` makes one that does"
    )


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None

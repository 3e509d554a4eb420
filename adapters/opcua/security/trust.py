"""Whether a folder of trusted certificates vouches for a server."""

from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.x509.verification import Criticality, ExtensionPolicy, Policy, PolicyBuilder, Store, VerificationError

from adapters.opcua.security.certificates import read_certificate, read_revocations
from domain.errors import InputError


class TrustList:
    """The folder as it is at this moment. Raises `InputError` where a file in it cannot be read."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._trusted = [read_certificate(path) for path in folder.glob("*") if path.suffix.lower() in (".pem", ".der")]
        if not self._trusted:
            raise InputError(f"scada.trusted_certificates: {folder} is not a folder with .pem or .der files")
        lists = [read_revocations(path) for path in folder.glob("revoked/[!.]*")]
        self._revoked = {(revoking.issuer, entry.serial_number) for revoking in lists for entry in revoking}

    def why_untrusted(self, server: x509.Certificate, sent: Sequence[x509.Certificate]) -> str | None:
        """Say why a server's certificate is not trusted, or return None if it is.

        Parameters
        ----------
        sent : sequence of Certificate
            The authorities that the server sent. They may link it to a trusted one, but are never trusted themselves.
        """
        # Followed past the first trusted authority, which may itself have been revoked from above.
        chain = [server]
        for certificate in chain:
            if (certificate.issuer, certificate.serial_number) in self._revoked:
                authority = certificate.subject.rfc4514_string()
                return "is revoked" if certificate is server else f"comes from a revoked authority ({authority})"
            known = dict.fromkeys([*self._trusted, *sent])
            chain += [issuer for issuer in known if issuer not in chain and _issued(issuer, certificate)]
        # The library's default rules are the web's, which few industrial certificates meet.
        any_extensions = ExtensionPolicy.permit_all()
        authorities = any_extensions.require_present(x509.BasicConstraints, Criticality.AGNOSTIC, _is_authority)
        rules = PolicyBuilder().extension_policies(ca_policy=authorities, ee_policy=any_extensions)
        try:
            rules.store(Store(self._trusted)).build_client_verifier().verify(server, list(sent))
        except VerificationError:
            return f"is out of date, or nothing in {self._folder} vouches for it"
        return None


def _issued(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _is_authority(_: Policy, __: x509.Certificate, constraints: x509.BasicConstraints) -> None:
    if not constraints.ca:
        raise ValueError("the issuer is not a certificate authority")

"""What goes wrong between the client and the server."""

from asyncua import ua

_ADVICE = {
    "BadUserAccessDenied": "the server refuses this login",
    "BadIdentityTokenRejected": "the server refuses this login",
    "BadIdentityTokenInvalid": "the server does not take this kind of login",
    "BadSecurityChecksFailed": "the server does not trust the client's certificate",
    "BadCertificateUntrusted": "the server does not trust the client's certificate",
    "BadSecurityPolicyRejected": "the server does not offer this `security`",
    "BadTooManySessions": "the server has no session free",
}


class ScadaError(Exception):
    """The server cannot be reached, or did not do as asked. The message is for an operator."""


def explain(error: BaseException) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        name = ua.StatusCode(error.code).name
        return f"{_ADVICE[name]} ({name})" if name in _ADVICE else name
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    return str(error) or type(error).__name__

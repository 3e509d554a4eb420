"""What goes wrong between the client and the server."""

import logging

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


def silence_asyncua() -> None:
    """It logs each request, passwords and all, when debugging; and a traceback for each failure that we report."""
    for name in ("asyncua", "asyncuagds"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


def explain(error: BaseException) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        name = ua.StatusCode(error.code).name
        return f"{_ADVICE[name]} ({name})" if name in _ADVICE else name
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    if isinstance(error, AssertionError):  # asyncua's, at a fault in answer to opening a secure channel
        return "the server refuses the secure channel, as it will if it does not trust the client's certificate"
    if str(error).startswith("No matching endpoints"):
        return _ADVICE["BadSecurityPolicyRejected"]
    return str(error) or type(error).__name__

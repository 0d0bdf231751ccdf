"""TLS for every service: certificates that can be renewed, private authorities, and failures."""

import os
import re
import ssl
from pathlib import Path

from telcocdn.errors import InputError

TIMED_OUT = "it did not answer in time"

_CLOSED = "it closed the connection without an answer"
_CUT_SHORT, _NOT_HTTP = "its answer was cut short", "its answer is not HTTP"
# By name, because the library imports no HTTP client.
_CLIENT_ERRORS = {
    "ServerDisconnectedError": _CLOSED,
    "ClientPayloadError": _CUT_SHORT,
    "IncompleteRead": _CUT_SHORT,
    "BadHttpMessage": _NOT_HTTP,
    "BadStatusLine": _NOT_HTTP,
    "InvalidURL": "its address is not a valid URL",
}


def server_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    """Return a context that shows this certificate. Without `key`, its file holds the key too."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        wrong = "not a certificate and its unencrypted key, in PEM"
        cause = wrong if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{certificate}, {key or 'no key'}: {cause}") from None
    return context


def trust(context: ssl.SSLContext, authority: Path) -> ssl.SSLContext:
    """Make a context accept the certificates that the authorities in a file have signed."""
    try:
        context.load_verify_locations(authority)
    except OSError as error:
        cause = "not a PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{authority}: {cause}") from None
    return context


def client_context(authority: Path | None) -> ssl.SSLContext:
    """Return a context that trusts this authority alone or, without one, the system's."""
    if not authority:
        return ssl.create_default_context()
    return trust(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), authority)


def connection_failure(error: BaseException) -> str:
    """Say why a request failed, from the innermost cause that any HTTP client has wrapped."""
    causes: list[BaseException] = []
    inner: BaseException | None = error
    while inner and inner not in causes:
        causes.append(inner)
        inner = inner.__cause__ or inner.__context__
    for cause in reversed(causes):
        if isinstance(cause, ssl.SSLCertVerificationError) and hasattr(cause, "verify_message"):
            unknown = any(word in cause.verify_message for word in ("issuer", "self"))
            cure = "; give its authority with --tls-ca" * unknown
            return f"its certificate is refused: {cause.verify_message.rstrip('.')}{cure}"
        if isinstance(cause, ssl.SSLError) and (reason := getattr(cause, "reason", None)):
            if reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
                return "it does not speak TLS; write http://, or give it a certificate"
            return f"TLS failed: {reason.lower().replace('_', ' ')}"
        if isinstance(cause, TimeoutError):
            return TIMED_OUT
        if isinstance(cause, ConnectionRefusedError):
            return "the connection was refused"
        if isinstance(cause, ConnectionResetError):
            return _CLOSED
        if isinstance(cause, OSError) and not isinstance(cause, ssl.SSLError) and cause.strerror:
            number = cause.errno or 0
            return (os.strerror(number) if number > 0 else str(cause.strerror)).lower()
    for name in (kind.__name__ for cause in causes for kind in type(cause).__mro__):
        if name in _CLIENT_ERRORS:
            return _CLIENT_ERRORS[name]
    for cause in reversed(causes):
        if text := str(getattr(cause, "message", cause)).strip():
            return re.sub(r"//[^/\s]*@", "//", text.splitlines()[0])[:200]
    return "the connection failed"

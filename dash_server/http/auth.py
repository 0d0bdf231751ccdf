"""Bearer tokens: the controller's, and the one that peers derive from it."""

import hmac

from dash_server.http.request import HttpError, Request


def peer_token(token: str) -> str:
    """Derive the peers' token, so that the controller's never crosses the data network."""
    return token and hmac.new(token.encode(), b"peer", "sha256").hexdigest()


def has_token(request: Request, token: str) -> bool:
    given = request.headers.get(b"authorization", b"")
    return bool(token) and hmac.compare_digest(given, f"Bearer {token}".encode())


def authorize(request: Request, token: str) -> None:
    if not token:
        raise HttpError(403, "this cache was started without TELCOCDN_TOKEN")
    if not has_token(request, token):
        raise HttpError(401, "wrong token", {"WWW-Authenticate": "Bearer"})

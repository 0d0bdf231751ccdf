"""The API's HTTP server. It refuses any request but GET that lacks the token."""

import hmac
import json
import socket
import socketserver
import ssl
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple, TypeVar

from telcocdn.errors import InputError, RunError
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import Block, validate

_MAX_BODY_BYTES = 10_000
_POLICY = (
    "default-src 'self'; img-src 'self' data:; media-src blob:; frame-ancestors 'none'; "
    "form-action 'none'"
)


class Answer(NamedTuple):
    """An HTTP response."""

    status: int
    body: bytes
    content_type: str = "application/json"
    headers: Mapping[str, str] = {}

    @classmethod
    def of(cls, document: object, status: int = 200) -> "Answer":
        return cls(status, json.dumps(document).encode())

    @classmethod
    def error(cls, status: int, problem: object) -> "Answer":
        return cls.of({"error": str(problem)}, status)


Router = Callable[[str, str, str], Answer]
"""From a method, a target and a body."""


B = TypeVar("B", bound=Block)


def read_body(schema: type[B], body: str) -> B:
    return validate(schema, parse_json(body or "{}"))


class WebServer(socketserver.ThreadingTCPServer):
    """A threaded HTTP server that hands each request to a routing function."""

    daemon_threads = True

    def __init__(
        self,
        listening: socket.socket,
        router: Router,
        token: str,
        tls: Callable[[], ssl.SSLContext | None] = lambda: None,
    ) -> None:
        super().__init__(listening.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.router, self.token = listening, router, token
        self._tls = tls

    def finish_request(self, request: Any, client_address: Any) -> None:
        if not (context := self._tls()):
            return super().finish_request(request, client_address)
        request.settimeout(_Handler.timeout)
        with context.wrap_socket(request, server_side=True) as encrypted:
            return super().finish_request(encrypted, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        try:
            raise
        except OSError:
            pass  # The client has left.
        except Exception:
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 30

    def do_GET(self) -> None:
        try:
            answer = self._answer()
        except InputError as error:
            answer = Answer.error(400, error)
        except RunError as error:
            answer = Answer.error(503, error)
        self.send_response(answer.status)
        for name, value in {
            "Content-Type": answer.content_type,
            "Content-Length": str(len(answer.body)),
            "Cache-Control": "no-store",
            "Content-Security-Policy": _POLICY,
            "X-Content-Type-Options": "nosniff",
            **answer.headers,
            **({"WWW-Authenticate": "Bearer"} if answer.status == 401 else {}),
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer.body)

    do_POST = do_GET

    def _answer(self) -> Answer:
        length = self.headers.get("Content-Length", "0")
        if not (length.isdecimal() and len(length) < 10 and int(length) <= _MAX_BODY_BYTES):
            raise InputError(f"send a Content-Length, of {_MAX_BODY_BYTES} bytes at most")
        body = self.rfile.read(int(length)).decode(errors="replace")
        if self.command != "GET":
            if not self.server.token:
                return Answer.error(403, "this controller was started without TELCOCDN_TOKEN")
            given = self.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {self.server.token}".encode()):
                return Answer.error(401, "wrong token")
        return self.server.router(self.command, self.path, body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep polling out of the log."""

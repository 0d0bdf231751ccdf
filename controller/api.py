"""The controller's HTTP API. docs/controller.md lists the routes."""

import hmac
import json
import socket
import socketserver
from http.server import BaseHTTPRequestHandler
from typing import Any

from controller.fabric import Fabric
from controller.rollout import Rollout
from controller.views import counters_document, status_document
from telcocdn.errors import InputError, RunError
from telcocdn.formats.documents import parse_json
from telcocdn.formats.plan_writer import plan_document
from telcocdn.formats.schema import Block, Name, validate

_MAX_BODY_BYTES = 10_000

_Answer = tuple[int, Any]


class _PlanRequest(Block):
    planner: Name


class ApiServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, fabric: Fabric, rollout: Rollout, token: str) -> None:
        self.fabric, self.rollout, self.token = fabric, rollout, token
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise RunError(f"cannot listen on {host} port {port}: {error.strerror}") from None


class _Handler(BaseHTTPRequestHandler):
    server: ApiServer
    timeout = 30

    def do_GET(self) -> None:
        try:
            status, document = self._route()
        except InputError as error:
            status, document = 400, {"error": str(error)}
        except RunError as error:
            status, document = 503, {"error": str(error)}
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        if status == 401:
            self.send_header("WWW-Authenticate", "Bearer")
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def _route(self) -> _Answer:
        fabric, rollout = self.server.fabric, self.server.rollout
        match self.command, self.path.partition("?")[0]:
            case "GET", "/status":
                return 200, status_document(fabric, rollout)
            case "GET", "/counters":
                return 200, counters_document(fabric)
            case "GET", "/plan" if rollout.plan:
                return 200, plan_document(fabric.inventory.scenario, rollout.plan)
            case "GET", "/plan":
                return 404, {"error": "no plan is in force"}
            case "POST", "/plan":
                return self._start_rollout()
        return 404, {"error": "no such route; there are /status, /counters and /plan"}

    def _start_rollout(self) -> _Answer:
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 10 and int(length) <= _MAX_BODY_BYTES):
            raise InputError(f"send a Content-Length, of {_MAX_BODY_BYTES} bytes at most")
        body = self.rfile.read(int(length)).decode(errors="replace")
        given = self.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {self.server.token}".encode()):
            return 401, {"error": "wrong token"}
        if not self.server.rollout.start(validate(_PlanRequest, parse_json(body)).planner):
            return 409, {"error": "a rollout is under way; wait until it is ready"}
        return 202, status_document(self.server.fabric, self.server.rollout)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep polling out of the log."""

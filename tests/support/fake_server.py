"""An HTTP server on loopback that a test scripts, to play an origin or a peer that misbehaves."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

_OF_A_REQUEST = "command", "path", "headers", "body"


@contextmanager
def fake_server(answer):
    """`answer(request)` returns a segment, or responds by itself. `seen` lists (path, port)."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            server.seen.append((self.path, self.client_address[1]))
            if (body := answer(self)) is not None:
                self.begin(200, len(body), **{"Content-Type": "video/mp4"})
                self.wfile.write(body)

        do_POST = do_PUT = do_DELETE = do_OPTIONS = do_GET

        def begin(self, status, length, **headers):
            self.send_response(status)
            for name, value in {"Content-Length": length, **headers}.items():
                self.send_header(name, str(value))
            if self.close_connection:
                self.send_header("Connection", "close")
            self.end_headers()

        def log_message(self, *args):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), Handler) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def scripted_origin(answer):
    """`answer(request)` returns a status, headers and a body. `requests` lists what has come."""

    def respond(request):
        request.body = request.rfile.read(int(request.headers.get("Content-Length", 0)))
        seen = SimpleNamespace(**{name: getattr(request, name) for name in _OF_A_REQUEST})
        server.requests.append(seen)
        status, headers, body = answer(seen)
        request.send_response_only(status)
        usual = {"Date": request.date_time_string(), "Content-Length": len(body)}
        for name, value in (usual | headers).items():
            for each in value if isinstance(value, list) else [value]:
                request.send_header(name, str(each))
        request.end_headers()
        request.wfile.write(body)

    with fake_server(respond) as server:
        server.requests = []
        yield server


def ask(cache, target, headers=(), method="GET", body=None):
    """Send a request exactly as it is given, and return the response with its raw `body`."""
    with closing(HTTPConnection("127.0.0.1", cache.port, 30)) as line:
        line.request(method, target, body, dict(headers))
        response = line.getresponse()
        response.body = response.read()
    return response


def at_once(work, times):
    with ThreadPoolExecutor(times) as pool:
        return [*pool.map(work, range(times))]

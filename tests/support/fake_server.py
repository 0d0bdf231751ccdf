"""An HTTP server on loopback that a test scripts, to play an origin or a peer that misbehaves."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def fake_server(answer):
    """`answer(request)` returns a body, or responds by itself. `seen` lists (path, client port)."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            server.seen.append((self.path, self.client_address[1]))
            if (body := answer(self)) is not None:
                self.begin(200, len(body))
                self.wfile.write(body)

        def begin(self, status, length, **headers):
            self.send_response(status)
            for name, value in {"Content-Length": length, **headers}.items():
                self.send_header(name, str(value))
            if self.close_connection:
                self.send_header("Connection", "close")
            self.end_headers()

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server
        finally:
            server.shutdown()

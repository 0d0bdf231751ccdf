"""Ports of loopback for the servers that tests start."""

import socket
from contextlib import suppress

# Below the range from which Linux gives ports to outgoing connections and to `bind` with port 0
_CANDIDATES = iter(range(20_000, 32_000))


def free_port():
    """Return a port that nothing uses, and that no test in any process gets again meanwhile.

    An abstract socket, named after the port, reserves it for as long as this process lives.
    """
    for port in _CANDIDATES:
        with suppress(OSError), socket.socket(socket.AF_UNIX) as reservation:
            reservation.bind(f"\0telcocdn-test-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
            reservation.detach()
            return port
    raise RuntimeError("no port is free")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0

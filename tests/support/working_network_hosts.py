"""Hosts as network namespaces, their cables, and taps that count tagged frames.

A thread can enter a host, so a test needs no process for each socket that it opens there.
"""

import ctypes
import os
import socket
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from emulation.system.tools import run
from telcocdn.errors import RunError

_LIBC = ctypes.CDLL(None, use_errno=True)
_CLONE_NEWNET = 0x40000000
_ETH_P_ALL, _SO_ATTACH_FILTER, _SOL_PACKET, _PACKET_STATISTICS = 3, 26, 263, 6


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _open_namespace() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def _returning() -> Iterator[None]:
    home = _open_namespace()
    try:
        yield
    finally:
        _check(_LIBC.setns(home, _CLONE_NEWNET))
        os.close(home)


class Host:
    """A network namespace: a new one, or the caller's. `Processes.start` takes it as `host`."""

    def __init__(self, *, new: bool = True) -> None:
        if os.getpid() != 1:
            raise RunError("a network is built through run_isolated, never on the host")
        with _returning():
            if new:
                _check(_LIBC.unshare(_CLONE_NEWNET))
            self._namespace = _open_namespace()
        self.path = f"/proc/1/fd/{self._namespace}"

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes that this thread makes in the block belong to the host."""
        with _returning():
            _check(_LIBC.setns(self._namespace, _CLONE_NEWNET))
            yield

    def popen(self, command: list[str], **streams) -> subprocess.Popen[bytes]:
        with self.entered():
            return subprocess.Popen(command, **streams)

    def run(self, *command: object, stdin: str = "") -> str:
        with self.entered():
            return run(*command, stdin=stdin)

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", stdin="\n".join(commands) + "\n")

    def sysctl(self, name: str, value: int) -> None:
        with self.entered():
            Path("/proc/sys/net", name).write_text(str(value))


def cable(near: Host, near_name: str, far: Host, far_name: str, mtu: int = 1500) -> None:
    peer = f"peer name {far_name} mtu {mtu} netns {far.path}"
    near.ip(f"link add name {near_name} mtu {mtu} type veth {peer}")
    for host, name in (near, near_name), (far, far_name):
        # The userspace datapath passes on neither unfinished checksums nor oversized frames.
        host.run("ethtool", "-K", name, "tx", "off", "tso", "off", "gso", "off")
        host.ip(f"link set dev {name} up")


class Tap:
    """A count of the frames that arrive at an interface with one of some VLAN ids."""

    def __init__(self, host: Host, interface: str, vlans: range) -> None:
        # Linux has moved the tag out of the frame by now, where only a filter can see it cheaply.
        program = [
            (0x20, 0, 0, 0xFFFFF02C),  # Load the tag,
            (0x54, 0, 0, 0xFFF),  # and keep its id.
            (0x35, 0, 2, vlans.start),  # Refuse one below the range,
            (0x35, 1, 0, vlans.stop),  # or above it.
            (0x06, 0, 0, 1),
            (0x06, 0, 0, 0),
        ]
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in program))
        with host.entered():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        pointer = struct.pack("HP", len(program), ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
        self._socket.bind((interface, _ETH_P_ALL))
        self._frames = 0

    def frames(self) -> int:
        """Return the total so far. The kernel also counts those that the socket cannot hold."""
        statistics = self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
        self._frames += struct.unpack("II", statistics)[0]
        return self._frames

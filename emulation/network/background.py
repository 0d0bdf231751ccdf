"""Background traffic: steady UDP between the servers' hosts.

A plan's rules match only TCP, so this traffic takes the switches' shortest paths.
"""

import json
import socket
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from emulation.network import layout, pacer
from emulation.network.builder import HOST_MTU, Network
from emulation.system.namespaces import entered
from emulation.system.processes import Processes
from telcocdn.model.topology import Topology

_DISCARD_PORT = 9
_HEADER_BYTES = 14 + 20 + 8  # Ethernet, IPv4 and UDP, all of which the links' counters count.
_MIN_FRAME_BYTES, _MAX_FRAME_BYTES = 64, 14 + HOST_MTU
_MAX_HOLD_S = 0.005
"""How long one frame may occupy the slowest link of its path."""
_MAX_GAP_S = 0.25
"""A slow stream gets smaller frames, so that it shows in every second's counters."""


@contextmanager
def background_traffic(
    network: Network, topology: Topology, processes: Processes
) -> Iterator[None]:
    """Send the topology's background traffic until the block ends. The switches need rules."""
    rates: dict[tuple[int, int], float] = defaultdict(float)
    for src, dst, rate_bps in topology.background:
        if rate_bps and src != dst and topology.reaches(src, dst):
            rates[src, dst] += rate_bps
    if not rates:
        yield
        return
    with ExitStack() as stack:
        sockets = {
            node: stack.enter_context(_socket_on(network.servers[node])).fileno()
            for node in {node for ends in rates for node in ends}
        }
        streams = [_stream(topology, *ends, rate, sockets[ends[0]]) for ends, rate in rates.items()]
        sender = processes.start(
            "the background traffic",
            [sys.executable, "-I", "-S", pacer.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[*sockets.values()],
        )
        stack.callback(processes.stop, [sender])
        assert sender.stdin
        assert sender.stdout
        with sender.stdin, sender.stdout:
            sender.stdin.write(json.dumps(streams).encode())
            sender.stdin.close()
            sender.stdout.readline()
        yield
        processes.check()


def _socket_on(host: Any) -> socket.socket:
    """Return a host's sender and sink. Never read, it drops datagrams without an ICMP reply."""
    with entered(Path(f"/proc/{host.pid}"), "net"):
        end = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
    end.bind(("", _DISCARD_PORT))
    return end


def _stream(
    topology: Topology, src: int, dst: int, rate_bps: float, descriptor: int
) -> pacer.Stream:
    arcs = topology.arcs_along(topology.shortest_path(src, dst))
    slowest_bps = float(topology.arcs.capacity_bps[arcs].min())
    wanted_bytes = min(slowest_bps * _MAX_HOLD_S, rate_bps * _MAX_GAP_S) / 8
    frame_bytes = int(min(max(wanted_bytes, _MIN_FRAME_BYTES), _MAX_FRAME_BYTES))
    address = layout.server(dst).ip, _DISCARD_PORT
    return pacer.Stream(
        descriptor, *address, frame_bytes - _HEADER_BYTES, 8 * frame_bytes / rate_bps
    )

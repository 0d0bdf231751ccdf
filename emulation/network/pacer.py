"""The program that sends all background traffic: evenly spaced datagrams on inherited sockets.

It reads its streams from standard input, as JSON, and prints a line when it starts to send. It
imports only the standard library, to start at once.
"""

import heapq
import json
import os
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

_TICK_S = 0.004
"""The shortest sleep. Waking the switches costs more than forwarding a packet does."""
_MAX_BACKLOG_S = 0.2
"""After a longer stall, the rest is skipped: a link's queue would not hold the burst."""
_GOLDEN_RATIO = 0.6180339887


class Stream(NamedTuple):
    """Datagrams of one size, at one interval, from a socket to an address."""

    descriptor: int
    ip: str
    port: int
    payload_bytes: int
    interval_s: float


def _send(streams: Sequence[Stream]) -> None:
    sockets = {fd: socket.socket(fileno=fd) for fd in {each.descriptor for each in streams}}
    payloads = [bytes(each.payload_bytes) for each in streams]
    started_s = time.monotonic()
    # Streams of one rate would otherwise all send at the same moments.
    due = sorted(
        (started_s + (number * _GOLDEN_RATIO % 1) * each.interval_s, number)
        for number, each in enumerate(streams)
    )
    print("sending", flush=True)
    while True:
        (due_s, number), now_s = due[0], time.monotonic()
        if due_s > now_s:
            time.sleep(min(max(due_s - now_s, _TICK_S), 1))
            continue
        descriptor, ip, port, _, interval_s = streams[number]
        with suppress(BlockingIOError):
            sockets[descriptor].sendto(payloads[number], socket.MSG_DONTWAIT, (ip, port))
        heapq.heapreplace(due, (max(due_s, now_s - _MAX_BACKLOG_S) + interval_s, number))


if __name__ == "__main__":
    with suppress(PermissionError):
        os.nice(-10)  # Busy transcoders would bunch the packets.
    _send([Stream(*each) for each in json.load(sys.stdin)])

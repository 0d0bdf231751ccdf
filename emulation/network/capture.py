"""Packet capture on a link of a running testbed, with tcpdump."""

import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import IO

from emulation.network.layout import interface
from emulation.system.attach import EndedError, Running
from emulation.system.requirements import require_capture
from emulation.system.tools import run
from telcocdn.errors import InputError, RunError

_STOPPED = 0, 124, 130, 143
"""The exit statuses after the time limit, Ctrl-C or SIGTERM."""


def capture_link(
    testbed: Running, near: int, far: int, out: Path | None, only: str, seconds: int | None
) -> None:
    """Write the frames that pass a pcap filter to a file, or with none to standard output."""
    require_capture()
    try:
        run("tcpdump", "-d", "-y", "EN10MB", "--", only)
    except RunError as error:
        reason = str(error).rpartition("tcpdump: ")[2]
        raise InputError(f"--filter: {reason}; see `man pcap-filter`") from None
    # The end of the run kills tcpdump without warning, so it writes each frame at once.
    unbuffered = "--immediate-mode", "--packet-buffered"
    # In that mode each frame takes the snapshot length in the kernel's buffer, whatever its size.
    room = "--snapshot-length=2048", "--buffer-size=16384"
    tcpdump = "tcpdump", "-p", "-i", interface(near, far), *unbuffered, *room, "-w", "-", "--", only
    with _opened(out) as file, suppress(EndedError):
        status = testbed.call(["timeout", "--foreground", str(seconds or 0), *tcpdump], stdout=file)
        if status not in _STOPPED:
            raise RunError(f"tcpdump ended with status {status}")


def _opened(out: Path | None) -> AbstractContextManager[IO[bytes] | None]:
    if out is None:
        if sys.stdout.isatty():
            raise InputError("--out -: a capture is not text; pipe it to a program, or name a file")
        return nullcontext()
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        return out.open("wb")
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from None

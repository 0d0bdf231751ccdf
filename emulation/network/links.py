"""Link shaping: rates and delays with netem, or with TBF and wirefilter if netem is missing."""

import socket
import subprocess
from collections.abc import Sequence
from pathlib import Path

from emulation.network.layout import interface
from emulation.system.isolation import WORK
from emulation.system.processes import Processes
from emulation.system.tools import run, works
from telcocdn.model.topology import Link
from telcocdn.model.wire import FRAME_BYTES, queue_bytes


def has_netem() -> bool:
    root = ["dev", "lo", "root"]
    return works("tc", "qdisc", "add", *root, "netem") and works("tc", "qdisc", "del", *root)


def start_delay_lines(processes: Processes, links: Sequence[Link]) -> None:
    """Make each link's two interfaces as taps, joined by a wirefilter that holds frames back."""
    if not links:
        return
    # The hub hands frames to wirefilter over a datagram socket, whose queue is 10 by default.
    Path("/proc/sys/net/unix/max_dgram_qlen").write_text("4096")
    ends = {link: (interface(link.a, link.b), interface(link.b, link.a)) for link in links}
    # Both programs end when their standard input does, so each gets a pipe that stays open.
    for near, _ in ends.values():
        hub = ["vde_switch", "--hub", "--tap", near, "--sock", WORK / near]
        processes.start(f"the hub of {near}", hub, stdin=subprocess.PIPE)
    sockets = [WORK / near / "ctl" for near, _ in ends.values()]
    processes.wait_for("the hubs", lambda: all(map(_is_listening, sockets)))
    for link, (near, far) in ends.items():
        line = ["wirefilter", "-v", f"{WORK / near}:tap://{far}", "-d", f"{link.delay_s * 1e3:f}"]
        processes.start(f"the delay line of {near}", line, stdin=subprocess.PIPE)
    taps = [Path("/sys/class/net", name) for pair in ends.values() for name in pair]
    processes.wait_for("the delay lines", lambda: all(map(Path.exists, taps)))


def _is_listening(path: Path) -> bool:
    """A socket's file exists a moment before it takes connections."""
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def shaping_commands(link: Link, *, netem: bool) -> list[str]:
    """Return the `tc` commands for both directions of a link."""
    bytes_per_s = link.capacity_bps / 8
    queue = queue_bytes(bytes_per_s)
    rate = f"rate {max(link.capacity_bps, 8):.0f}bit"
    if netem:
        # netem's limit also counts the frames that are being delayed.
        frames = (queue + bytes_per_s * link.delay_s) / FRAME_BYTES
        shaper = f"netem delay {link.delay_s * 1e6:.0f}us {rate} limit {frames:.0f}"
    else:
        burst = max(bytes_per_s * 0.005, 2 * FRAME_BYTES)
        shaper = f"tbf {rate} burst {min(burst, 2**30):.0f} limit {min(queue, 2**30):.0f}"
    ends = interface(link.a, link.b), interface(link.b, link.a)
    return [f"qdisc replace dev {name} root {shaper}" for name in ends]


def shape(links: Sequence[Link], *, netem: bool) -> None:
    """Apply the links' rates and delays.

    Call this after the switches start: Open vSwitch resets a port's queue when it adds the port.
    """
    commands = [command for link in links for command in shaping_commands(link, netem=netem)]
    run("tc", "-batch", "-", stdin="\n".join(commands) + "\n")

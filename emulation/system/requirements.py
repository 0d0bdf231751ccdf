"""Checks of the testbed's system requirements, each with a fix, for `telcocdn doctor`."""

import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from emulation.system.isolation import UNSHARE, WORK
from emulation.system.tools import run, tool_environment, works
from telcocdn.errors import RunError

PROGRAMS_BY_PACKAGE = {
    "openvswitch-switch": ["ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-dpctl"],
    "mininet": ["mnexec"],
    "net-tools": ["ifconfig"],
    "iproute2": ["ip", "tc"],
    "ethtool": ["ethtool"],
    "procps": ["sysctl"],
    "util-linux": ["unshare", "nsenter"],
    "mount": ["mount"],
    "ffmpeg": ["ffmpeg"],
}
_DELAY_PACKAGES = {"vde-switch": ["vde_switch"], "vde-wirefilter": ["wirefilter"]}


class Finding(NamedTuple):
    """The result of checking one requirement: what was checked, and how to fix it if missing."""

    subject: str
    cure: str = ""
    """Empty if all is well."""


def _has(program: str) -> bool:
    return shutil.which(program, path=tool_environment()["PATH"]) is not None


def _packages(programs_by_package: dict[str, list[str]]) -> Iterator[Finding]:
    for package, programs in programs_by_package.items():
        missing = [program for program in programs if not _has(program)]
        yield Finding(", ".join(missing or programs), f"apt-get install {package}" * bool(missing))


def _need(subject: str, met: bool, cure: str) -> Finding:
    return Finding(subject, "" if met else cure)


def _in_namespaces(script: str) -> bool:
    return works(*UNSHARE, "sh", "-c", script)


def examine() -> Iterator[Finding]:
    """Yield each requirement in turn, skipping those that an earlier lack makes untestable."""
    yield _need("Linux", sys.platform == "linux", "use a Linux machine or virtual machine")
    yield from _packages(PROGRAMS_BY_PACKAGE)
    if _has("ffmpeg"):
        encoders = run("ffmpeg", "-hide_banner", "-encoders")
        yield _need("FFmpeg's libx264 encoder", "libx264" in encoders, "apt-get install ffmpeg")
    root = os.geteuid() == 0
    yield _need("root, to make network namespaces", root, "run the command with sudo")
    if not (root and all(map(_has, ["unshare", "mount", "ip", "tc"]))):
        return
    yield _need(f"the folder {WORK}", WORK.is_dir(), f"mkdir {WORK}")
    isolated = _in_namespaces(
        "mount -n -t sysfs sysfs /sys && echo 1 >/proc/sys/net/ipv4/ip_forward"
    )
    yield _need("network, mount and PID namespaces", isolated, "give a container --privileged")
    if not isolated:
        return
    yield _need("veth links", _in_namespaces("ip link add type veth"), "modprobe veth")
    yield _need("/dev/net/tun", Path("/dev/net/tun").exists(), "modprobe tun")
    if _in_namespaces("tc qdisc add dev lo root netem"):
        yield Finding("netem, for link rates and delays")
        return
    shaper = _in_namespaces("tc qdisc add dev lo root tbf rate 1mbit burst 9000 limit 9000")
    yield _need("TBF, for link rates without netem", shaper, "modprobe sch_netem or sch_tbf")
    yield from _packages(_DELAY_PACKAGES)


def examine_capture() -> Finding:
    """Check for tcpdump, which only `telcocdn testbed capture` needs."""
    return _need("tcpdump, to capture a link", _has("tcpdump"), "apt-get install tcpdump")


def require_capture() -> None:
    subject, cure = examine_capture()
    if cure:
        raise RunError(f"this needs {subject}: {cure}")


def require_testbed() -> None:
    if lacking := [f"  {subject}: {cure}" for subject, cure in examine() if cure]:
        raise RunError("\n".join(["the testbed needs:", *lacking]))

"""TCP's congestion control on the testbed's hosts: the default, and the check of a choice."""

from pathlib import Path

from telcocdn.errors import InputError

DEFAULT_CONGESTION_CONTROL = "cubic"

_AVAILABLE = Path("/proc/sys/net/ipv4/tcp_available_congestion_control")


def check_congestion_control(name: str) -> None:
    """Refuse an algorithm that the kernel has not loaded: using it would load a module."""
    # Without the file, the testbed's requirements or the hosts' routes say what is wrong.
    if _AVAILABLE.exists() and name not in (available := _AVAILABLE.read_text().split()):
        raise InputError(
            f"this kernel has no congestion control {name!r}; give --congestion-control one of "
            f"{', '.join(sorted(available))}, or load another with `modprobe tcp_NAME`"
        )

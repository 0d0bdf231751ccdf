"""The testbed's own Open vSwitch daemons, separate from any that the host runs."""

import ctypes
import os
import socket
from contextlib import suppress
from pathlib import Path

from emulation.system.isolation import OVS_FOLDER
from emulation.system.processes import Process, Processes
from emulation.system.tools import run, works

_PIDFD_GETFD = 438
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


def has_kernel_datapath() -> bool:
    return works("ovs-dpctl", "add-dp", "probe") and works("ovs-dpctl", "del-dp", "probe")


def start_ovs(processes: Processes) -> Process:
    """Start the database and the switch daemon, and return the latter."""
    folder = OVS_FOLDER
    folder.mkdir()
    for variable in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
        os.environ[variable] = str(folder)
    run("ovsdb-tool", "create", folder / "conf.db")
    quiet = ["-vsyslog:off", "-vconsole:warn", "--pidfile"]
    database = ["ovsdb-server", folder / "conf.db", f"--remote=punix:{folder}/db.sock", *quiet]
    processes.start("ovsdb-server", database)
    processes.wait_for("ovsdb-server", lambda: works("ovs-vsctl", "--no-wait", "-t", "5", "init"))
    # The userspace datapath allocates and frees 32 packets for each port in each of its rounds.
    tuned = ["env", "GLIBC_TUNABLES=glibc.malloc.tcache_count=128"]
    return processes.start("ovs-vswitchd", [*tuned, "ovs-vswitchd", *quiet])


def widen_packet_sockets(daemon: Process) -> None:
    """Give the userspace datapath's sockets room, where the kernel allows it (Linux 5.6).

    All ports send through one socket, and packets in a shaper's queue count against its buffer. At
    the usual size one full queue would make every other link drop. The alternative is a sysctl
    that reaches beyond the testbed's namespaces.
    """
    syscall = ctypes.CDLL(None).syscall
    with suppress(OSError), os.fdopen(os.pidfd_open(daemon.pid), "rb") as process:
        inodes = {row.split()[-1] for row in Path("/proc/net/packet").read_text().splitlines()}
        for entry in Path(f"/proc/{daemon.pid}/fd").iterdir():
            with suppress(FileNotFoundError):
                if str(entry.readlink()).removeprefix("socket:[")[:-1] not in inodes:
                    continue
                if (copy := syscall(_PIDFD_GETFD, process.fileno(), int(entry.name), 0)) < 0:
                    continue
                with socket.socket(fileno=copy) as port:
                    port.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 128 * 2**20)
                    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 * 2**20)

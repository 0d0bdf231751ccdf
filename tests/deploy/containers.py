"""A stand-in for Docker's runtime, made of unshare, overlayfs and pivot_root.

It is for use under `run_isolated`, whose mounts and files vanish with its first process.
"""

import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from emulation.system.isolation import WORK
from emulation.system.tools import run

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_DEVICES = "null zero full random urandom tty"
_DOCKERS_CAPABILITIES = (
    "-all,+audit_write,+chown,+dac_override,+fowner,+fsetid,+kill,+mknod,+net_bind_service,"
    "+net_raw,+setfcap,+setgid,+setpcap,+setuid,+sys_chroot"
)


@dataclass
class Image:
    root: Path
    workdir: str = "/"
    environment: dict[str, str] = field(default_factory=lambda: {"PATH": _PATH, "HOME": "/root"})
    entrypoint: list[str] = field(default_factory=list)
    command: list[str] = field(default_factory=list)


def overlay(lower, merged):
    """Show `lower` at `merged`, and return the folder that takes all changes in its place."""
    folder = Path(tempfile.mkdtemp(dir=WORK))
    for each in folder / "upper", folder / "work", merged:
        each.mkdir(parents=True, exist_ok=True)
    options = f"lowerdir={lower},upperdir={folder}/upper,workdir={folder}/work"
    run("mount", "-n", "-t", "overlay", "-o", options, "overlay", merged)
    return folder / "upper"


class Container:
    """A command in mount and PID namespaces of its own, which sees the image and its volumes only.

    `network` is a namespace's file, and a volume is (source, target, "ro" or "rw").
    """

    def __init__(
        self, image, command, network, *, environment=(), volumes=(), init=False, privileged=False
    ):
        folder = Path(tempfile.mkdtemp(dir=WORK))
        self.root, self._log, self.command = folder / "root", folder / "log", command
        self.changes = overlay(image.root, self.root)
        if init:  # Docker's init is this program.
            volumes = [*volumes, (shutil.which("tini-static"), "/dev/init", "ro")]
            command = ["/dev/init", "--", *command]
        if not privileged:
            command = ["setpriv", f"--bounding-set={_DOCKERS_CAPABILITIES}", *command]
        script = _entering(self.root, volumes, privileged, image.workdir)
        unshare = "unshare", "--mount", "--uts", "--ipc", "--pid", "--fork", "--kill-child"
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                ["nsenter", f"--net={network}", *unshare, "sh", "-ec", script, "sh", *command],
                env=image.environment | dict(environment),
                stdout=log,
                stderr=log,
            )

    def log(self):
        return self._log.read_text(errors="replace")

    def check(self):
        assert self._process.poll() is None, f"{self.command} has ended:\n{self.log()}"

    def output(self):
        """Wait for the command to succeed, and return what it printed."""
        assert self._process.wait() == 0, f"{self.command} failed:\n{self.log()}"
        return self.log()

    def stop(self):
        """Send the first process SIGTERM, as `docker stop` does, and return its exit status."""
        self.check()
        os.kill(int(run("pgrep", "--parent", self._process.pid)), signal.SIGTERM)
        return self._process.wait(300)


def _entering(root, volumes, privileged, workdir):
    """Return a script that makes `root` the root, and then runs its own arguments."""
    lines = [
        f"cd {root}",
        "mount -n -t proc proc proc",
        "mount -n -t sysfs sysfs sys",
        "mount -n -t tmpfs -o mode=755 tmpfs dev",
        *(f"cp -a /dev/{name} dev" for name in _DEVICES.split() + ["net"] * privileged),
        "mkdir dev/pts dev/shm",
        "mount -n -t devpts -o newinstance,ptmxmode=666 devpts dev/pts",
        "mount -n -t tmpfs -o size=64m tmpfs dev/shm",
        "ln -s pts/ptmx /proc/self/fd dev",
    ]
    if not privileged:
        lines += ["mount -n --bind -o ro proc/sys proc/sys", "mount -n -o remount,bind,ro sys"]
    for source, target, mode in volumes:
        make, inside = "mkdir -p" if Path(source).is_dir() else "touch", shlex.quote(f".{target}")
        lines += [
            f"{make} {inside}",
            f"mount -n --bind -o {mode} {shlex.quote(str(source))} {inside}",
        ]
    # A chroot would not do: entering a Mininet host's mount namespace leaves it.
    lines += ["mkdir .host", "pivot_root . .host", "umount -n --lazy /.host", "rmdir /.host"]
    return "\n".join([*lines, f"cd {shlex.quote(workdir)}", 'exec "$@"'])

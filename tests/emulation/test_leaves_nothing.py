import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from emulation.system.isolation import WORK, run_isolated
from emulation.system.tools import run, wait_for
from telcocdn import RunError
from tests.support import testbed_probes
from tests.support.programs import TELCOCDN, allow_ctrl_c

pytestmark = pytest.mark.testbed


def marked(mark):
    """Return the names of the live processes that inherited a mark in their environment."""
    names = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"TESTBED_MARK={mark}\0".encode() in (process / "environ").read_bytes():
                names.append((process / "comm").read_text().strip())
    return names


def host_state():
    limits = ["net.core.rmem_max", "net.unix.max_dgram_qlen", "net.ipv4.conf.all.forwarding"]
    return [
        run("ip", "-br", "link"),
        run("ip", "route"),
        run("sysctl", "-e", *limits),
        Path("/proc/self/mounts").read_text(),
        sorted(WORK.iterdir()),
    ]


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        pytest.param(None, 0, marks=pytest.mark.thorough),
        pytest.param(signal.SIGINT, 130, marks=pytest.mark.thorough),
        (signal.SIGKILL, -signal.SIGKILL),
    ],
)
def test_however_a_run_ends(ffmpeg, tmp_path, ending, status):
    before = host_state()
    arguments = ["emulate", "diamond", "--planner", "cad", "--set", "viewing.duration=3 s"]
    with subprocess.Popen(
        [*TELCOCDN, *arguments, "--out", tmp_path / "out"],
        env=os.environ | {"TESTBED_MARK": str(tmp_path), "TMPDIR": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=allow_ctrl_c,
    ) as command:
        assert any("streaming" in line for line in command.stderr)
        assert "ovs-vswitchd" in marked(tmp_path)
        assert host_state() == before
        if ending:
            os.killpg(command.pid, ending)
        assert "Traceback" not in command.stderr.read()
    assert command.returncode == status
    wait_for("every process to end", lambda: not marked(tmp_path), 10)
    assert host_state() == before
    if ending:
        assert not list(tmp_path.iterdir())
    else:
        assert list(tmp_path.iterdir()) == [tmp_path / "out"]
        written = {path.name for path in (tmp_path / "out").iterdir()}
        tables = {f"{name}.csv" for name in ("links", "metrics", "plans", "series", "sessions")}
        assert written == {"results.json", "report.html", "figures", "tables", *tables}


def test_a_failure_inside_is_reported_outside(monkeypatch, tmp_path):
    monkeypatch.setenv("TESTBED_MARK", str(tmp_path))
    steps = []
    with pytest.raises(RunError, match="KeyError: 'a bug'"):
        run_isolated(testbed_probes.failing, lambda *step: steps.append(step))
    assert (steps, marked(tmp_path)) == ([("a step", 0.5)], [])

"""One real run, looked into from outside with `telcocdn testbed`."""

import json
import os
import re
import signal
import subprocess
from types import SimpleNamespace

import pytest

from emulation.system.tools import run, wait_for
from tests.support.programs import TELCOCDN, telcocdn

WEST, EAST = 'New "York\'s" $HOME', "[b]Zürich Ost"

#                  north
#                /       \
#  origin -- WEST         EAST     North is the shorter way. The plan also uses south.
#                \       /
#                  south
SCENARIO = {
    "version": 1,
    "topology": {
        "link_capacity": "1 Mbps",
        "link_delay": "0 ms",
        "sites": [
            {"name": WEST, "storage": "500 kB", "cores": 0},
            *({"name": name, "storage": "0 B", "cores": 0} for name in ("north", "south", EAST)),
        ],
        "links": [
            {"a": WEST, "b": "north"},
            {"a": WEST, "b": "south", "delay": "2 ms"},
            {"a": "north", "b": EAST},
            {"a": "south", "b": EAST},
        ],
        "ingress": [{"site": WEST, "capacity": "3 Mbps", "delay": "0 ms"}],
        "background": [
            {"from": "origin", "to": EAST, "rate": "150 kbps"},
            {"from": WEST, "to": EAST, "rate": "50 kbps"},
        ],
    },
    "catalog": {
        "segment": "1 s",
        "videos": [
            {
                "name": "news",
                "duration": "10 s",
                "representations": [{"name": "high", "bitrate": "100 kbps"}],
            }
        ],
    },
    "demand": {
        "rates": [{"site": EAST, "video": "news", "representation": "high", "rate": "1.3 Mbps"}]
    },
    "viewing": {"duration": "10 min", "watch": "5 s", "buffer": "3 s"},
}


@pytest.fixture(scope="module")
def seen(ffmpeg, tmp_path_factory):
    """What the commands gave during the run, and what became of those that outlasted it."""
    folder, seen = tmp_path_factory.mktemp("inspected"), SimpleNamespace()
    (folder / "scenario.json").write_text(json.dumps(SCENARIO))
    options = "--planner=cad", "--congestion-control=reno", f"--out={folder / 'out'}"
    with subprocess.Popen(
        [*TELCOCDN, "emulate", folder / "scenario.json", *options],
        stderr=subprocess.PIPE,
        text=True,
    ) as emulation:
        seen.pid, seen.folder = emulation.pid, folder

        def testbed(command, *arguments):
            return telcocdn("testbed", command, f"--run={emulation.pid}", *arguments)

        def started(command, *arguments):
            words = [*TELCOCDN, "testbed", command, f"--run={emulation.pid}", *arguments]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            return subprocess.Popen(words, text=True, process_group=0, **pipes)

        try:
            assert any("streaming" in line for line in emulation.stderr)
            shell = started("shell", "origin")
            south = started("capture", WEST, "south", "--out", folder / "south.pcap")
            seen.listed, seen.flows = telcocdn("testbed", "list"), testbed("flows", WEST)
            # The loop waits for a connection that has carried video.
            sockets = "until ss -tinH state established {} | grep -B1 bytes_acked; do sleep 1; done"
            seen.sockets = [
                testbed("shell", *host, "--", "sh", "-c", sockets.format(f"dst {peer}")).stdout
                for host, peer in [
                    ([WEST], "10.4.0.2"),
                    ([EAST], "10.1.0.2"),
                    ([EAST], "10.4.1.2"),
                    ([EAST, "--viewers"], "10.4.0.2"),
                ]
            ]
            seen.echo = testbed("shell", "north", "--", "sh", "-c", 'pwd; echo "$0"; exit 7', WEST)
            seen.capture = testbed(
                "capture", "north", EAST, "--out", folder / "north.pcap", "--seconds=3"
            )
            refused = "--out", folder / "refused.pcap"
            seen.refusals = {
                "did you mean 'north'": testbed("flows", "nort"),
                "leave out --viewers": testbed("shell", "origin", "--viewers"),
                "has links to north, south": testbed("capture", EAST, WEST, *refused),
                "--filter: ": testbed("capture", EAST, "north", "--filter=tcp ((", *refused),
                "there is no run 1;": telcocdn("testbed", "flows", "north", "--run=1"),
            }
            shell.stdin.write("sleep 600 & readlink /proc/self/ns/pid\n")
            shell.stdin.flush()
            seen.namespace = shell.stdout.readline().strip()
            seen.during = _members(seen.namespace)
            os.killpg(shell.pid, signal.SIGTSTP)  # Ctrl-Z
        finally:
            emulation.kill()
    wait_for("every process to end", lambda: not _members(seen.namespace), 30)
    seen.shell = shell.communicate(timeout=30)[1], shell.returncode
    seen.south = south.communicate(timeout=30)[1], south.returncode
    seen.listed_after = telcocdn("testbed", "list")
    return seen


def _members(namespace):
    rows = [row.split(maxsplit=1) for row in run("ps", "-eo", "pidns=,comm=").splitlines()]
    return [name for inode, name in rows if f"pid:[{inode}]" == namespace]


def frames(capture, only):
    """Return the time and the length of each frame, as tcpdump reads them."""
    text = run("tcpdump", "-r", capture, "-ttenq", only)
    return [(float(t), int(n)) for t, n in re.findall(r"(?m)^([\d.]+) .*?length (\d+):", text)]


pytestmark = [pytest.mark.testbed, pytest.mark.thorough]


def test_a_run_is_listed_while_it_lasts(seen):
    assert f"Run {seen.pid}: " in seen.listed.stdout
    assert re.search(
        rf"{re.escape(EAST)} +s4 +10.4.0.2 +10.4.1.2 +north, south", seen.listed.stdout
    )
    assert f"Run {seen.pid}: " not in seen.listed_after.stdout


def test_a_switch_shows_its_ports_flows_and_groups(seen):
    assert seen.flows.returncode == 0
    assert "102: the link to south" in seen.flows.stdout
    (group,) = re.findall(r"nw_dst=10.4.0.2,tp_src=8080 actions=group:(\d+)", seen.flows.stdout)
    assert re.search(rf"group_id={group},type=select.*output:102", seen.flows.stdout)


def test_a_command_keeps_its_words_its_folder_and_its_status(seen):
    assert (seen.echo.returncode, seen.echo.stdout) == (7, f"{os.getcwd()}\n{WEST}\n")  # noqa: PTH109


def test_both_ends_of_fetches_use_the_chosen_congestion_control(seen):
    for sockets in seen.sockets:
        assert set(re.findall(r"(?m)^\s+(\w+) .*bytes_acked", sockets)) == {"reno"}


def test_background_traffic_is_steady_unanswered_and_on_the_shortest_path(seen):
    assert seen.capture.returncode == 0
    north, south = seen.folder / "north.pcap", seen.folder / "south.pcap"
    times_s, sizes = zip(*frames(north, "udp"), strict=True)
    assert sum(sizes) * 8 / (times_s[-1] - times_s[0]) == pytest.approx(200e3, rel=0.25)
    assert set(sizes) == {625}, "5 ms at 1 Mbps"
    assert not frames(north, "icmp") + frames(south, "icmp or udp")
    assert frames(south, "tcp")


def test_mistakes_are_refused(seen):
    for cause, done in seen.refusals.items():
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert cause in done.stderr
    assert not (seen.folder / "refused.pcap").exists()


def test_shells_and_captures_end_with_a_killed_run(seen):
    assert {"ovs-vswitchd", "sleep", "tcpdump"} <= set(seen.during)
    assert seen.shell == (f"error: run {seen.pid} has ended\n", 1)
    assert seen.south[1] == 0

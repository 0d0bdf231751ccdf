"""Faults on a small ring of real switches, with viewers streaming throughout.

These run inside the testbed's namespaces and only observe. recovery.py prints their times, and the
tests judge them.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from emulation.audience import Audience
from emulation.faults import Faults
from emulation.network import layout
from emulation.system.isolation import WORK
from emulation.system.tools import run, wait_for
from emulation.testbed import Testbed
from telcocdn import Scenario
from telcocdn.errors import RunError
from telcocdn.metrics.viewers import viewer_metrics
from telcocdn.progress import Report

Seen = dict[str, Any]

ETCD = "http://127.0.0.1:2379"
A, B, C, D = range(4)


def ring(delayed: bool = False, **settings: Any) -> dict[str, Any]:
    """Return a scenario: the ring A-B-C-D, fed at A and C. Each site stores a sixth of it all.

    Without netem, each delay takes two processes.
    """
    inside, outside = ("2 ms", "10 ms") if delayed else ("0 ms", "0 ms")
    ladder = [{"name": "high", "bitrate": "100 kbps"}, {"name": "low", "bitrate": "50 kbps"}]
    lengths = {"videos": 12, "duration": "12 s", "segment": "1 s"}
    return {
        "version": 1,
        "topology": {
            "storage": "17%",
            "cores": 0,
            "link_capacity": "5 Mbps",
            "link_delay": inside,
            "sites": [{"name": name} for name in "ABCD"],
            "links": [{"a": a, "b": b} for a, b in ("AB", "BC", "CD", "DA")],
            "ingress": [{"site": name, "capacity": "5 Mbps", "delay": outside} for name in "AC"],
        },
        "catalog": {"generator": "uniform", **lengths, "representations": ladder},
        "demand": {"generator": "zipf", "viewers": 6},
        "viewing": {"watch": "12 s"},
        **settings,
    }


def ofctl(*arguments: object, stdin: str = "") -> str:
    return run("ovs-ofctl", "-O", "OpenFlow13", "--no-stats", *arguments, stdin=stdin)


def switches(testbed: Testbed) -> list[str]:
    return [layout.switch_name(node) for node in range(len(testbed.scenario.topology.names))]


def tables(testbed: Testbed) -> list[list[str]]:
    dumps = [ofctl("dump-flows", name) + ofctl("dump-groups", name) for name in switches(testbed)]
    return [sorted(line for line in dump.splitlines() if "reply" not in line) for dump in dumps]


def add_foreign_rules(switch: str) -> None:
    ofctl("add-group", switch, "group_id=7,type=all,bucket=output:1")
    ofctl("add-flow", switch, "cookie=0x99,priority=1,ipv6,actions=group:7")


def until(
    testbed: Testbed, what: str, check: Callable[[Seen], object], pause_s: float = 0.1
) -> Seen:
    """Return the first status that passes."""
    status, deadline_s = {}, time.monotonic() + 90
    while time.monotonic() < deadline_s:
        with suppress(ConnectionError):
            if (status := testbed.controller("/status"))["state"] != "standby" and check(status):
                return status
        time.sleep(pause_s)
    raise RunError(f"gave up waiting for {what}: {status}")


def settled(testbed: Testbed, **outage: object) -> Seen:
    """Wait for a complete plan that does without just these `dead_links` and `caches_out`."""
    wanted = {"dead_links": [], "caches_out": [], **outage}
    return until(
        testbed,
        f"a plan for {wanted}",
        lambda status: (
            status["state"] == "ready"
            and not status["target"]
            and (outage or not status["missing_switches"])
            and all(status["current"][key] == value for key, value in wanted.items())
        ),
    )


def roll_out(testbed: Testbed, planner: str) -> Seen:
    testbed.controller("/plan", {"planner": planner})
    return until(testbed, "the rollout", lambda status: status["state"] in ("ready", "failed"))


@contextmanager
def streaming(audience: Audience, scenario: Scenario) -> Iterator[Seen]:
    """Viewers arrive during the block. Afterwards the result holds their metrics."""
    seen: Seen = {}
    batches, over = [], threading.Event()

    def arrive() -> None:
        for more in audience.keep_arriving(scenario, 300):
            batches.extend(more)
            if over.is_set():
                return

    thread = threading.Thread(target=arrive)
    thread.start()
    time.sleep(4)
    try:
        yield seen
    finally:
        over.set()
        thread.join()
    visits = [visit for batch in batches for visit in batch.result(90)]
    seen |= viewer_metrics(visits) | {
        "failures": [failure for visit in visits for failure in visit.failures],
        "moves": [visit.pathways for visit in visits if visit.pathways[1:]],
    }


class _Drill:
    def __init__(self, scenario: Scenario, *options: object) -> None:
        self.testbed = Testbed(scenario, steered=True)
        self.audience, self.faults = Audience(self.testbed), Faults(self.testbed)
        self.seconds: dict[str, float] = {}
        self._since_s = 0.0
        for switch in switches(self.testbed):
            add_foreign_rules(switch)
        if "--etcd" in options:
            _start_etcd(self.testbed)
        self.testbed.start_afresh("joint", *options)
        settled(self.testbed)

    def set(self, kind: str, *nodes: int, broken: bool) -> None:
        self._since_s = time.monotonic()
        self.faults.set(kind, nodes, broken=broken)

    def mark(self, name: str, check: Callable[[Seen], object] | None = None, **outage: Any) -> Seen:
        """Note how long after the last change a status passed, or else the plan was complete."""
        status = until(self.testbed, name, check) if check else settled(self.testbed, **outage)
        self.seconds[name] = time.monotonic() - self._since_s
        return status

    def interrupt_rollout(self, planner: str, state: str) -> Seen:
        self.testbed.controller("/plan", {"planner": planner})
        status = until(self.testbed, state, lambda status: status["state"] == state, 0.03)
        self.set("controller", broken=True)
        return status

    def result(self, viewers: Seen, **more: object) -> Seen:
        ending = {"tables": tables(self.testbed), "status": self.testbed.controller("/status")}
        return {"seconds": self.seconds, "viewers": viewers, **ending, **more}


def cut_link(report: Report, scenario: Scenario) -> Seen:
    drill = _Drill(scenario)
    with streaming(drill.audience, scenario) as viewers:
        drill.set("link", A, B, broken=True)
        drill.mark("bypassed", lambda status: status["dead_links"])
        drill.mark("planned around", dead_links=[["A", "B"]])
        plan = drill.testbed.controller("/plan")
        drill.set("link", A, B, broken=False)
        drill.mark("back in the plan")

        # This time the ports stay up, and only the frames vanish.
        for end in (B, C), (C, B):
            lose_all = "tbf", "rate", "8bit", "burst", 8, "limit", 1
            run("tc", "qdisc", "replace", "dev", layout.interface(*end), "root", *lose_all)
        drill.set("link", B, C, broken=False)
        silent = drill.mark("bypassed, if the ports stay up", lambda status: status["dead_links"])
        with drill.testbed.network.unhindered():
            settled(drill.testbed)
    return drill.result(viewers, plan=plan, silent=silent["dead_links"])


def kill_cache(report: Report, scenario: Scenario) -> Seen:
    drill = _Drill(scenario)
    with streaming(drill.audience, scenario) as viewers:
        drill.set("cache", B, broken=True)
        drill.mark("out of steering", lambda status: status["dead_caches"])
        steering = drill.testbed.controller("/steering")
        drill.mark("planned around", caches_out=["B"])
        plan = drill.testbed.controller("/plan")
        drill.set("cache", B, broken=False)
        drill.mark("back in the plan")
        served = drill.testbed.server_status
        wait_for("viewers to return", lambda: any(served(B)["bytes_by_source"].values()))
    return drill.result(viewers, plan=plan, steering=steering)


def restart_switch(report: Report, scenario: Scenario) -> Seen:
    drill = _Drill(scenario)
    with streaming(drill.audience, scenario) as viewers:
        drill.set("switch", B, broken=True)
        drill.mark("bypassed", lambda status: len(status["dead_links"]) == 2)
        emptied = tables(drill.testbed)[B]
        time.sleep(2)
        drill.set("switch", B, broken=False)
        drill.mark("rules restored", lambda s: not (s["missing_switches"] or s["dead_links"]))
        drill.mark("back in the plan")
    return drill.result(viewers, emptied=emptied)


def kill_controller(report: Report, scenario: Scenario) -> Seen:
    def served_bytes() -> int:
        statuses = map(drill.testbed.server_status, (A, B, C, D))
        return sum(sum(status["bytes_by_source"].values()) for status in statuses)

    drill = _Drill(scenario)
    with streaming(drill.audience, scenario) as viewers:
        before = drill.interrupt_rollout("cad", "installing")
        time.sleep(3)
        # Hosts must find their gateway without a controller.
        for host in drill.testbed.network.viewers + drill.testbed.network.servers:
            run("mnexec", "-a", host.pid, "ip", "neighbour", "flush", "all")
        served = [served_bytes()]
        time.sleep(3)
        served.append(served_bytes())
        drill.set("controller", broken=False)
        drill.mark("has the switches", lambda status: not status["missing_switches"])
        drill.mark("rollout finished")
    return drill.result(viewers, before=before, served_meanwhile=served[1] - served[0])


def _start_etcd(testbed: Testbed) -> None:
    urls = "--listen-client-urls", ETCD, "--advertise-client-urls", ETCD
    peers = "--listen-peer-urls", "http://127.0.0.1:2380"
    testbed.processes.start("etcd", ["etcd", "--data-dir", WORK / "etcd", *urls, *peers])
    testbed.wait_until_up("etcd", f"{ETCD}/health")


def fail_over(report: Report, scenario: Scenario) -> Seen:
    """The leader is killed in a rollout. Then its successor freezes, and wakes up deposed."""
    drill = _Drill(scenario, "--etcd", ETCD)
    testbed, apis = drill.testbed, [layout.api_url(scenario.topology, n) for n in (0, 1)]
    second = testbed.start_controller("--etcd", ETCD, number=1)
    testbed.wait_until_up("the standby", f"{apis[1]}/status")
    testbed.point_switches(*(f"tcp:127.0.0.1:{layout.OPENFLOW_PORT + n}" for n in (0, 1)))
    _await_both_controllers()
    refusal = testbed.request("POST", f"{apis[1]}/plan").status_code
    with streaming(drill.audience, scenario) as viewers:
        before = drill.interrupt_rollout("cad", "installing")
        testbed.api = apis[1]
        drill.mark("standby has the switches", lambda status: not status["missing_switches"])
        after = drill.mark("rollout finished")

        testbed.start_controller("--etcd", ETCD)
        testbed.wait_until_up("the new standby", f"{apis[0]}/status")
        _await_both_controllers()
        run("kill", "-STOP", second.pid)
        testbed.api = apis[0]
        settled(testbed)
        wait_for("the roles", lambda: _roles()["6653"] == "master")
        roles = _roles()  # The reading that ended the wait may span the change.
        run("kill", "-CONT", second.pid)

        def stood_down() -> bool:
            with suppress(ConnectionError):
                return bool(
                    testbed.request("GET", f"{apis[1]}/status").json()["state"] == "standby"
                )
            return False

        wait_for("the old leader to stand down", stood_down)
    return drill.result(viewers, before=before, after=after, refusal=refusal, roles=roles)


def _await_both_controllers() -> None:
    listing = "ovs-vsctl", "--bare", "--columns=is_connected", "list", "Controller"
    wait_for("the switches to reach both controllers", lambda: "false" not in run(*listing))


def _roles() -> dict[str, str]:
    """Return the role that the first switch gives the controller at each port."""
    listed = run("ovs-vsctl", "get", "Bridge", "s1", "controller").strip("[]\n").split(", ")
    rows = [
        run("ovs-vsctl", "get", "Controller", each, "target", "role").split() for each in listed
    ]
    return {target.strip('"').rpartition(":")[2]: role for target, role in rows}


DRILLS = {
    "A link is cut": cut_link,
    "A cache is killed": kill_cache,
    "A switch restarts": restart_switch,
    "The controller is killed in a rollout": kill_controller,
    "The leader is killed in a rollout": fail_over,
}

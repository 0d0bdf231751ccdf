"""An overlay's life on the working network, inside its namespaces. It observes; the tests judge."""

import re
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from emulation.system.isolation import WORK
from emulation.system.processes import Processes
from telcocdn.errors import RunError
from telcocdn.metrics.viewers import viewer_metrics
from telcocdn.model.viewing import Experience
from telcocdn.progress import Report
from tests.support.drills import ofctl
from tests.support.working_network import RING, SPARE, WorkingNetwork, cache_ip
from tests.support.working_network_hosts import Tap
from tests.support.working_network_pilot import LABELS, Document, Pilot
from tests.support.working_network_probes import Prober

Seen = dict[str, Any]
Tables = dict[str, list[str]]

SEGMENT_BYTES = 12_500


def our_flows(tables: Tables) -> list[str]:
    return [line for lines in tables.values() for line in lines if line.startswith("cookie=0x7cd")]


def video_flows(tables: Tables) -> list[str]:
    return [flow for flow in our_flows(tables) if "dl_type=0x88cc" not in flow]


def planned_shares(plan: Document) -> dict[str, float]:
    """Return the share of each path from A to C, by a name like `ABC`."""
    routes = [route for route in plan["routes"] if (route["src"], route["dst"]) == ("A", "C")]
    return {"".join(path["via"]): path["share"] for route in routes for path in route["paths"]}


class _Drill:
    """The network with its caches, in which viewers at C watch what A stores."""

    def __init__(self, scenario: Document, *, pipeline: bool = False, **settings: object) -> None:
        self.network = network = WorkingNetwork(Processes(), pipeline=pipeline)
        self.wait_for = network.processes.wait_for
        known = {"planner": "cad", "demand_is_known": True, "periodic": False}
        self.pilot, self._prober = Pilot(network, scenario, **known, **settings), Prober(network)
        self._edges = {
            f"{host} {interface}": Tap(network.hosts[host], interface, LABELS)
            for host, interface in network.plugged
        }
        ends = [pair for link in (*RING, SPARE) for pair in (link, link[::-1])]
        self.links = {a + b: Tap(network.office, f"{b}-{a}", LABELS) for a, b in ends}
        self.seen: Seen = {"probes": {}, "tables": {}, "viewers": {}}
        self._prober.wait_for_routing()
        self.pilot.wait_for_servers()

    def look(self, stage: str) -> None:
        self.seen["tables"][stage] = self.network.tables()
        # Only the first of these is for an overlay to steer.
        video = {
            f"video for {host}": next(self.pilot.fetch(host, "A"))[:2]
            for host in ("cache-C", "viewer-C")
        }
        self.seen["probes"][stage] = video | self._prober.round()

    def wait_for_plan(self, *paths: str) -> None:
        def is_in_force(status: Document) -> bool:
            settled = status["state"] == "ready" and not status["target"]
            return settled and set(planned_shares(self.pilot.api("/plan"))) == set(paths)

        try:
            self.pilot.until(f"a plan with the paths {paths}", is_in_force)
        except RunError as error:
            raise RunError(f"{error}\nThe plan: {self.pilot.api('/plan')}") from None

    def wait_for_video(self) -> None:
        """Wait until C has served another ten segments of A's."""
        enough = self.pilot.peer_bytes("C") + 10 * SEGMENT_BYTES
        self.wait_for("video from A", lambda: self.pilot.peer_bytes("C") >= enough)

    def wait_for_labels(self, link: str) -> None:
        before = self.links[link].frames()
        self.wait_for(f"labels on {link}", lambda: self.links[link].frames() > before)

    def wait_for_renewal(self) -> None:
        """Wait until the controller has written A's rules for video again."""
        since_s = time.monotonic()

        def is_renewed() -> bool:
            elapsed_s = time.monotonic() - since_s
            ages = re.findall(r"duration=([\d.]+)s", ofctl("--stats", "dump-flows", "A", "tcp"))
            return bool(ages) and max(map(float, ages)) < elapsed_s

        self.wait_for("the rules to be renewed", is_renewed)

    def measure(self, requests: int) -> Seen:
        """Return C's answers to a viewer, and the bytes that the ports sent meanwhile."""
        ports = [("A", "C"), ("A", "B"), ("B", "C"), ("D", "C"), ("A", "gateway")]
        before = [self.network.sent_bytes(*port) for port in ports]
        answers = Counter(self.pilot.fetch("viewer-C", "C", requests))
        sent = {
            "-".join(port): self.network.sent_bytes(*port) - earlier
            for port, earlier in zip(ports, before, strict=True)
        }
        return {"answers": answers, "sent": sent}

    def withdraw(self) -> Seen:
        self.pilot.withdraw()
        self.look("withdrawn")
        return self.seen | {"labels at hosts": _frames(self._edges)}


def _frames(taps: dict[str, Tap]) -> dict[str, int]:
    return {name: tap.frames() for name, tap in taps.items()}


def _viewers(experiences: Sequence[Experience]) -> Seen:
    failures = [failure for each in experiences for failure in each.failures]
    return viewer_metrics(experiences) | {"failures": failures}


def whole_life(report: Report, scenario: Document, requests: int, lifetime_s: int) -> Seen:
    drill = _Drill(scenario, rule_lifetime=f"{lifetime_s} s")
    network, pilot, seen = drill.network, drill.pilot, drill.seen
    drill.look("before")

    report("Starting the controller", 0.2)
    pilot.start_controller()
    drill.wait_for_plan("AC", "ABC")
    seen["status"] = pilot.until("health", lambda status: status["health"] == "healthy")
    drill.look("running")

    report("Measuring the split", 0.4)
    seen["split"] = drill.measure(requests) | {"plan": pilot.api("/plan")}
    seen["network"], seen["labels on links"] = pilot.api("/network"), _frames(drill.links)

    report("Adding prefixes", 0.5)
    rows = [f"100.{64 + n // 256}.{n % 256}.0/24,{'ABCD'[n % 4]}" for n in range(5000)]
    (WORK / "prefixes.csv").write_text("\n".join(["prefix,site", *rows]))
    pilot.reload(prefixes="prefixes.csv")
    pilot.until("the new prefixes", lambda _: "100.83.135.0/24" in str(pilot.api("/steering")))
    drill.wait_for_renewal()
    drill.look("reloaded")

    # A's switch cannot see this link fail, and the routers lose it too, until RSTP opens C-D.
    report("Cutting a link", 0.6)
    with pilot.streaming("C") as viewers:
        drill.wait_for_labels("BC")
        network.cut("B", "C")
        drill.wait_for_plan("AC", "ADC")
        drill.wait_for_labels("DC")
        drill.wait_for_video()
    seen["viewers"]["a cut with the controller"] = _viewers(viewers)
    drill.look("cut")

    report("Killing the controller", 0.8)
    with pilot.streaming("C") as viewers:
        drill.wait_for_labels("AC")
        pilot.kill_controller()
        network.cut("A", "C")
        drill.look("killed")
        drill.wait_for_video()
        drill.wait_for("the rules to lapse", lambda: not video_flows(network.tables()))
        drill.wait_for_video()
    seen["viewers"]["a cut without it, and the lapse"] = _viewers(viewers)
    drill.look("lapsed")
    seen["after the lapse"] = drill.measure(40)
    return drill.withdraw()


def in_a_pipeline(report: Report, scenario: Document) -> Seen:
    """The rules outlast this drill, so only their fallback and `withdraw` can explain its end."""
    tables = {"table": 1, "priority": 500, "fallback_table": 2}
    drill = _Drill(scenario, pipeline=True, rule_lifetime="1 h", **tables)
    network, seen = drill.network, drill.seen
    video = f"table=2,tcp,nw_src={cache_ip('A')},nw_dst={cache_ip('C')},tp_src=8080"
    ofctl("add-flow", "A", f"{video},priority=1,actions=NORMAL")

    def forwarded_bytes() -> int:
        listing = ofctl("--stats", "dump-flows", "A", video)
        return int(re.findall(r"n_bytes=(\d+)", listing)[0])

    drill.look("before")
    drill.pilot.start_controller()
    drill.wait_for_plan("AC")
    drill.look("running")
    seen["steered"] = drill.measure(40)

    drill.pilot.kill_controller()
    network.cut("A", "C")
    drill.look("killed")
    enough = forwarded_bytes() + 40 * SEGMENT_BYTES
    seen["fallen back"] = drill.measure(40)
    drill.wait_for("table 2 to count the video", lambda: forwarded_bytes() >= enough)
    return drill.withdraw()


def under_a_higher_rule(report: Report, scenario: Document) -> Seen:
    """C forwards IP by a rule above ours, so probes cross every link and no video arrives."""
    drill = _Drill(scenario)
    ofctl("add-flow", "C", "priority=100,ip,actions=NORMAL")
    drill.pilot.start_controller()
    drill.wait_for_plan("AC")
    answers = Counter[tuple[int, int, str]]()

    def is_given_up(status: Document) -> bool:
        answers.update(drill.pilot.fetch("viewer-C", "C"))
        return any("not steered" in reason for reason in status["reasons"])

    status = drill.pilot.until("the route to be given up", is_given_up)
    drill.wait_for("A's video", lambda: next(drill.pilot.fetch("viewer-C", "C"))[2] == "peer")
    return {"status": status, "meanwhile": answers, "tables": drill.network.tables()}

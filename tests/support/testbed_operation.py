"""An operator's days, played inside the testbed's namespaces. It observes; the tests judge."""

import socket
import threading
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from statistics import median

from emulation.audience import Audience
from emulation.network import layout
from emulation.system.isolation import WORK
from emulation.system.tools import run, wait_for
from emulation.testbed import INVENTORY, Testbed
from tests.support.drills import (
    add_foreign_rules,
    ofctl,
    roll_out,
    settled,
    streaming,
    switches,
    tables,
    until,
)
from tests.support.programs import TELCOCDN

PLUGIN = f"--plugin={Path(__file__).with_name('planners.py')}"


class LoopWatch:
    """Counts how often each IPv4 packet arrives at each switch from another."""

    def __init__(self):
        self.arrivals = Counter()
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
        self._socket.setsockopt(socket.SOL_SOCKET, 33, 2**24)  # SO_RCVBUFFORCE
        threading.Thread(target=self._count, daemon=True).start()

    def _count(self):
        while True:
            # The kernel has taken any VLAN tag off.
            frame, (name, _, direction, *_) = self._socket.recvfrom(80)
            if frame[12:14] != b"\x08\x00" or frame[18:20] == bytes(2):
                continue  # Linux gives resets and SYN-ACKs no IP id, so two of them can be alike.
            if "-s" in name and direction != socket.PACKET_OUTGOING:
                # All of the headers but the time to live and their checksum
                self.arrivals[name.partition("-")[0], frame[14:22], frame[26:]] += 1

    def looped(self):
        return [packet for packet, count in [*self.arrivals.items()] if count > 1]


def plan_changes(report, scenario, planners):
    testbed, watch = Testbed(scenario), LoopWatch()
    audience = Audience(testbed)
    for switch in switches(testbed):
        add_foreign_rules(switch)
    testbed.start_afresh(planners[0], PLUGIN)
    settled(testbed)
    seen = {"tables": [tables(testbed)]}
    with streaming(audience, scenario) as seen["viewers"]:
        for planner in planners[1:]:
            roll_out(testbed, planner)
            seen["tables"].append(tables(testbed))
        testbed.controller("/rollback", {})
        seen["status"], seen["rolled back"] = settled(testbed), tables(testbed)
    seen["packets"], seen["looped"] = len(watch.arrivals), watch.looped()

    # To show that the watch sees a loop, one packet goes round the ring until its time is up.
    for node in range(4):
        onward = f"dec_ttl,output:{layout.port_to((node + 1) % 4)}"
        ofctl("add-flow", layout.switch_name(node), f"priority=999,udp,actions={onward}")
    send = "import socket as s; s.socket(type=s.SOCK_DGRAM).sendto(b'', ('10.3.0.2', 9))"
    run("mnexec", "-a", testbed.network.servers[0].pid, TELCOCDN[0], "-c", send)
    wait_for("the loop to show", lambda: watch.looped() != seen["looped"])
    return seen


def popularity_shift(report, scenario):
    """Return the origin's share of the viewers' bytes, second by second, and the plans' reasons."""
    testbed = Testbed(scenario, periodic=True)
    audience, seen = Audience(testbed), {"reasons": set()}
    testbed.start_afresh("joint")
    settled(testbed)

    def totals():
        served = [testbed.server_status(site)["bytes_by_source"] for site in range(4)]
        return testbed.origin_bytes(), sum(sum(each.values()) for each in served)

    def origin_share(length_s):
        before = totals()
        time.sleep(length_s)
        seen["reasons"].add(testbed.controller("/status")["current"]["reason"])
        sent, served = (now - then for now, then in zip(totals(), before, strict=True))
        return sent / served

    shifted = replace(scenario, demand_bps=scenario.demand_bps[:, ::-1].copy())
    with streaming(audience, shifted) as seen["viewers"]:
        seen["after the shift"] = origin_share(3)
        until(
            testbed,
            "two more plans",
            lambda s: s["current"]["number"] > 2 and s["state"] == "ready",
        )
        seen["in the end"] = origin_share(5)
    return seen


def _usage(process):
    return [len([*Path(f"/proc/{process.pid}/{kind}").iterdir()]) for kind in ("fd", "task")]


def _usual_usage(process):
    """For a moment, a request adds a thread, and the renewal of a connection takes one away."""
    readings = [time.sleep(0.1) or _usage(process) for _ in range(21)]
    return [median(counts) for counts in zip(*readings, strict=True)]


def _connect(switch, target=f"tcp:127.0.0.1:{layout.OPENFLOW_PORT}"):
    run("ovs-vsctl", *layout.controller_commands(switch, target))


def reconnects(report, scenario, options, rounds):
    testbed = Testbed(scenario)
    audience = Audience(testbed)
    for switch in switches(testbed):
        add_foreign_rules(switch)
    testbed.start_afresh("split", PLUGIN, *options)
    seen = {"first status": settled(testbed), "tables": [tables(testbed)]}
    with streaming(audience, scenario) as seen["viewers"]:
        seen["usage"] = [_usual_usage(testbed.leader)]
        for _ in range(rounds):
            testbed.point_switches("tcp:127.0.0.1:1")
            until(testbed, "the switches to go", lambda s: len(s["missing_switches"]) == 5)
            testbed.point_switches(f"tcp:127.0.0.1:{layout.OPENFLOW_PORT}")
            until(testbed, "the switches to return", lambda s: not s["missing_switches"])
        seen["usage"].append(_usual_usage(testbed.leader))
        seen["tables"].append(tables(testbed))
        seen["oldest flows"] = run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "s1", "ip")
        seen["status"] = roll_out(testbed, "lru")
    return seen


def _error(testbed, words):
    status = until(testbed, words, lambda s: any(words in error for error in s["errors"]))
    return next(error for error in status["errors"] if words in error)


def mishaps(report, scenario):
    testbed, seen = Testbed(scenario, steered=True), {}
    audience = Audience(testbed)
    testbed.start_afresh("split", PLUGIN)
    first, seen["tables"] = settled(testbed), tables(testbed)

    def add_bridge(name, dpid):
        kind = f"datapath_type={'netdev' if testbed.network.datapath == 'user' else 'system'}"
        settings = kind, "protocols=OpenFlow13", "fail_mode=secure"
        run(
            "ovs-vsctl",
            "add-br",
            name,
            "--",
            "set",
            "Bridge",
            name,
            *settings,
            f"other_config:datapath-id={dpid:016x}",
        )
        return name

    printed = run(*TELCOCDN, "controller", INVENTORY, "--dry-run", PLUGIN).split("# dpid")[1]
    ofctl("bundle", add_bridge("paper", 99), "-", stdin=printed.partition("\n")[2])
    dump = ofctl("dump-flows", "paper") + ofctl("dump-groups", "paper")
    seen["dry run"] = sorted(line for line in dump.splitlines() if "reply" not in line)

    with streaming(audience, scenario) as seen["viewers"]:
        _connect(add_bridge("stranger", 0x77))
        _connect(add_bridge("twin", 1))
        seen["stranger"], seen["twin"] = _error(testbed, "0x77"), _error(testbed, "second switch")
        seen["their flows"] = ofctl("dump-flows", "stranger") + ofctl("dump-flows", "twin")
        testbed.controller("/plan", {"planner": "crashing"})
        seen["crashing"] = _error(testbed, "crashing")
        seen["plan stayed"] = testbed.controller("/status")["current"] == first["current"]
        seen["tables after"] = tables(testbed)

        roll_out(testbed, "cad")
        testbed.controller("/drain", {"site": "B"})
        settled(testbed, caches_out=["B"])
        seen["drained plan"] = testbed.controller("/plan")
        time.sleep(4)
        served = testbed.server_status(1)["bytes_by_source"]
        time.sleep(3)
        seen["drained is idle"] = served == testbed.server_status(1)["bytes_by_source"]
        seen["documents"] = {
            route: testbed.controller(route)
            for route in ("/status", "/network", "/plan", "/counters", "/steering")
        }
        seen["metrics"] = testbed.request("GET", f"{testbed.api}/metrics").text
        testbed.controller("/drain", {"site": "B", "drained": False})
        settled(testbed)

    # The twin's turn comes once the switch whose id it bears has gone.
    _connect("s1", "tcp:127.0.0.1:1")
    wait_for("the twin's rules", lambda: "cookie" in ofctl("dump-flows", "twin"))
    run("ovs-vsctl", "del-br", "twin")
    _connect("s1")
    settled(testbed)

    unplug = "mnexec", "-a", testbed.network.servers[2].pid, "ip", "link", "set", "data", "down"
    run(*unplug)
    seen["unplugged"] = until(testbed, "C to be out", lambda s: s["dead_caches"])["dead_caches"]
    seen["steering"] = testbed.controller("/steering")

    # Two cables of A are swapped.
    swap = [("s1-s2", layout.port_to(3)), ("s1-s4", layout.port_to(1))]
    for name, port in swap:
        run("ovs-vsctl", "set", "Interface", name, f"ofport_request={port}")
    seen["miswired"] = _error(testbed, "of A should lead to port 100 of B")
    return seen


def tls(report, scenario):
    def certificate(name, *signing):
        key, cert = WORK / f"{name}.key", WORK / f"{name}.pem"
        made = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key
        run("openssl", "req", "-x509", *made, "-subj", f"/CN={name}", "-out", cert, *signing)
        return key, cert

    ca_key, ca = certificate("authority")
    ours, theirs = (certificate(n, "-CA", ca, "-CAkey", ca_key) for n in ("controller", "switch"))
    testbed = Testbed(scenario)
    testbed.start_afresh("cad", "--tls-key", ours[0], "--tls-cert", ours[1], "--tls-ca", ca)
    seen = {"plain": _error(testbed, "connection from")}
    run("ovs-vsctl", "set-ssl", *certificate("impostor"), ca)
    testbed.point_switches(f"ssl:127.0.0.1:{layout.OPENFLOW_PORT}")
    seen["unsigned"] = _error(testbed, "CERTIFICATE_VERIFY_FAILED")
    seen["turned away"] = testbed.controller("/status")["missing_switches"], tables(testbed)
    run("ovs-vsctl", "set-ssl", *theirs, ca)
    return seen | {"status": settled(testbed), "tables": tables(testbed)}

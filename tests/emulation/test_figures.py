"""From counters to figures, on examples worked out on paper."""

import numpy as np
import pytest

from emulation.measure import (
    OriginBytes,
    group_figures,
    ingress_p95_bps,
    link_figures,
    network_metrics,
    settled_metrics,
    with_fill,
)
from emulation.network.links import shaping_commands
from emulation.streaming import progress
from emulation.system.hostload import Usage, host_load
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.topology import Link
from telcocdn.model.viewing import Experience
from tests.support.scenarios import tiny


def test_mlu_is_the_highest_95th_percentile_inside_the_isp():
    document = tiny(sites={"A": (0, 0), "B": (0, 0)}, links={"A-B": 8}, ingress={"A": 8})
    # Links carry 1 MB/s. Over 20 intervals of 2 s, A to B is used 1%, 2%, ... 20%; B to A has one
    # burst, which the percentile leaves out; the ingress link is full throughout.
    totals = {
        ("A", "B"): lambda n: 10_000 * n * (n + 1),
        ("B", "A"): lambda n: 2_000_000 * (n > 5),
        ("origin", "A"): lambda n: 2_000_000 * n + 777,
    }
    readings = [
        {
            "links": [
                {"from": a, "to": b, "bytes": total(n), "packets": n, "time_s": 2 * n}
                for (a, b), total in totals.items()
            ]
        }
        for n in range(21)
    ]
    links = link_figures(read_scenario(document).topology, readings, 40)
    assert [link["utilization"] for link in links] == pytest.approx([0.19, 0, 1])
    metrics = network_metrics(links, 40)
    assert (metrics["mlu"], metrics["interdomain_wire_bytes"]) == pytest.approx((0.19, 40e6))
    assert (metrics["ingress_bps"], metrics["max_peak_bps"]) == pytest.approx((8e6, 8e6))
    early = link_figures(read_scenario(document).topology, readings, 20)
    assert early[0]["utilization"] == pytest.approx(0.1)


def counted(time_s, ingress, inside):
    sizes = {("origin", "A"): ingress, ("A", "B"): inside, ("B", "A"): 0}
    counts = {"packets": 0, "time_s": 1000 + time_s}
    return {"links": [{"from": a, "to": b, "bytes": n, **counts} for (a, b), n in sizes.items()]}


def test_fill_counts_in_the_links_bytes_but_not_in_their_peaks():
    document = tiny(sites={"A": (0, 0), "B": (0, 0)}, links={"A-B": 8}, ingress={"A": 8})
    readings, empty = [counted(0, 900, 500), counted(10, 1000, 550)], {("origin", "A"): 200}
    links = link_figures(read_scenario(document).topology, readings, 10)
    metrics = network_metrics(with_fill(links, empty, readings[0]), 10)
    assert (metrics["isp_bytes"], metrics["ingress_bps"]) == (550, 8 * (700 + 100) / 10)
    assert (metrics["interdomain_wire_bytes"], metrics["max_peak_bps"]) == (100, 80)


def test_a_last_reading_that_comes_early_makes_no_peak():
    document = tiny(sites={"A": (0, 0), "B": (0, 0)}, links={"A-B": 8}, ingress={"A": 8})
    readings = [counted(0, 0, 0), counted(1, 1000, 0), counted(1.01, 2500, 0)]
    ingress = link_figures(read_scenario(document).topology, readings, 2)[-1]
    assert (ingress["bytes"], ingress["peak_bps"]) == (2500, 8000)


def test_progress_claims_no_share_once_viewers_are_late():
    assert [progress(elapsed_s, 10)[1] for elapsed_s in (5, 10, 29)] == [0.5, 1, None]


def test_ingress_is_billed_by_five_minutes():
    readings = [counted(0, 7000, 0), counted(300, 7300, 9000), counted(900, 9100, 9000)]
    assert ingress_p95_bps(readings, 900) == 8 * 900 / 300
    assert ingress_p95_bps(readings, 100) == 8


def test_the_settled_half_starts_between_two_readings():
    readings = [counted(0, 0, 100), counted(4, 0, 500), counted(12, 0, 900)]
    visits = [(start_s, Experience(segments=1, startup_s=start_s / 10)) for start_s in (1, 7)]
    origin = OriginBytes(*np.array([[0, 12], [0, 600], [0, 80]]))
    settled = settled_metrics(6, readings, origin, visits)
    assert settled["fill_bytes"] == 40
    assert (settled["isp_bytes"], settled["interdomain_bytes"]) == (300, 300)
    assert settled["startup_s"]["min"] == 0.7


def test_a_groups_shares_leave_out_the_fill():
    def reading(*sent):
        paths = [["A", "B"], ["A", "C", "B"]]
        return {"groups": [{"paths": paths, "installed": [0.5, 0.5], "bytes": sent}]}

    assert group_figures(reading(500, 0), reading(510, 30))[0]["measured"] == [0.25, 0.75]
    assert group_figures(reading(500, 0), reading(500, 0))[0]["measured"] == [0, 0]


@pytest.mark.parametrize(
    ("idle_s", "slow_sessions", "flagged"), [(5, 1, False), (5, 2, True), (0.5, 0, True)]
)
def test_a_busy_or_slow_host_is_flagged(idle_s, slow_sessions, flagged):
    seen = [Experience(manifest_s=0.2 if n < slow_sessions else 0.002) for n in range(10)]
    assert host_load(Usage(100, 40), Usage(110, 40 + idle_s), seen)["bottleneck"] is flagged


def test_netem_holds_the_queue_and_the_frames_in_flight():
    # 1,000 frames a second: 200 wait and 50 are on their way.
    commands = shaping_commands(Link(0, 1, 1514 * 8000, 0.05), netem=True)
    assert commands == [
        f"qdisc replace dev {name} root netem delay 50000us rate 12112000bit limit 250"
        for name in ("s1-s2", "s2-s1")
    ]

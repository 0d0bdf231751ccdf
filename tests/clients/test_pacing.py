"""Viewers behind access links and with rules of their own, on real sockets.

A busy machine can only lengthen a download, so the upper bounds here are far from the truth.
"""

import asyncio
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import aiohttp
import pytest

from clients import downloads, fetching
from clients.batch import batch_line
from clients.viewer import watch_all
from telcocdn.model.viewing import Experience, Played, Visit
from telcocdn.player.access import AccessLink
from tests.support.fake_server import fake_server
from tests.support.paths import ROOT

MANIFEST = b"""<MPD mediaPresentationDuration="PT0.3S"><Period>
  <AdaptationSet mimeType="video/mp4">
    <SegmentTemplate timescale="10" duration="1" initialization="init" media="$Number$"/>
    <Representation id="high" bandwidth="8000"/><Representation id="low" bandwidth="800"/>
  </AdaptationSet></Period></MPD>""".ljust(1000)
"""Like every other answer, it has 8,000 bits."""
EARLY_S = 0.005
RULES = """
import numpy as np
from telcocdn import abr_rule, planner

print("loaded")

@planner
def unused(scenario): ...

@abr_rule
def other(now):
    print("choosing")
    return np.int64(1 - now.rung)

@abr_rule
def broken(now):
    return now.rung if len(now.throughputs_bps) < 2 else 1 // 0
"""


def answer(request):
    return MANIFEST if request.path == "/m.mpd" else bytes(1000)


def watch(answer, link, path="m.mpd", **visit):
    with fake_server(answer) as server:
        (seen,) = asyncio.run(watch_all([Visit(f"{server.url}/{path}", access=link, **visit)]))
    assert seen.failures == []
    return seen


def taken_s(seen):
    return [each.arrived_s - each.asked_s for each in seen.played]


def test_every_request_takes_the_round_trip_and_its_bits_at_the_rate():
    seen = watch(answer, AccessLink((1.0,), (40_000,), (0.1,)))
    # Each takes 0.1 s + 0.2 s, and the manifest and the init segment come before the first.
    assert min(taken_s(seen)) == pytest.approx(0.3 + 0.04, abs=0.04 + EARLY_S)
    assert seen.startup_s > 0.9 - EARLY_S
    assert (seen.stalls, seen.stalled_s > 2 * 0.2 - EARLY_S) == (2, True)


def test_a_redirect_costs_a_round_trip():
    def redirecting(request):
        return request.begin(302, 0, Location="m.mpd") if request.path == "/x" else answer(request)

    seen = watch(redirecting, AccessLink((1.0,), (1e9,), (0.1,)), "x", watch_s=0.1)
    assert seen.startup_s > 0.4 - EARLY_S


@pytest.mark.parametrize(("before_s", "within_s", "whole_s"), [(0.2, 0, 0.4), (0, 0.3, 0.3)])
def test_the_link_carries_a_body_while_the_server_sends_it(before_s, within_s, whole_s):
    def slow(request):
        if not request.path[1:].isdecimal():
            return b"" if request.path == "/init" else MANIFEST
        time.sleep(before_s)
        request.begin(200, 1000)
        time.sleep(within_s)
        return request.wfile.write(bytes(1000)) and None

    seen = watch(slow, AccessLink((1.0,), (40_000,), (0,)))
    assert whole_s - EARLY_S < min(taken_s(seen)) < whole_s + 0.19


def test_an_outage_at_the_offset_is_no_timeout_and_not_the_machines_delay(monkeypatch):
    monkeypatch.setattr(downloads, "_TIMEOUT", aiohttp.ClientTimeout(total=0.9))
    outage = AccessLink((100.0, 200.0), (1e9, 1e9), (0, 0))
    seen = watch(answer, outage, access_offset_s=199.0)
    assert seen.manifest_s < 0.9 < 1 - EARLY_S < seen.startup_s < 50


def test_waiting_for_the_link_leaves_the_time_for_retries(monkeypatch):
    monkeypatch.setattr(fetching, "_PERSISTENCE_S", 0.3)
    statuses = [503]

    def failing_once(request):
        if request.path == "/x":
            return request.begin(302, 0, Location="m.mpd")
        return request.begin(statuses.pop(), 0) if statuses else answer(request)

    slow_start = AccessLink((0.1, 100.0), (1e6, 1e9), (0.4, 0))
    assert watch(failing_once, slow_start, "x").retries == 1


def run_batch(write, visits):
    files = json.dumps([str(Path(write("rules.py", RULES)).absolute())])
    return subprocess.run(
        [sys.executable, "-m", "clients.batch"],
        input=batch_line(7, visits, None).decode(),
        env=os.environ | {"TELCOCDN_PLUGIN_FILES": files},
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=60,
    )


def test_the_testbeds_process_takes_links_and_rules_that_print(write):
    link = AccessLink((1.0, 2.0), (1e6, 2e6), (0.05, 0.05))
    with fake_server(answer) as server:
        visit = Visit(f"{server.url}/m.mpd", abr="other", access=link)
        done = run_batch(write, [visit])
    assert batch_line(7, [visit] * 9, None).count(b"2000000") == 1
    number, (fields,) = json.loads(done.stdout)
    seen = Experience(**fields)
    assert (number, type(seen.played[0])) == (7, Played)
    assert [each.representation for each in seen.played] == ["high", "low", "high"]
    assert min(taken_s(seen)) > 0.058 - EARLY_S


def test_a_rule_that_fails_ends_the_testbeds_process_with_one_error(write):
    with fake_server(answer) as server:
        visits = [Visit(f"{server.url}/m.mpd", abr="broken", start_s=s) for s in (0, 0, 1000)]
        done = run_batch(write, visits)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.count("the rule 'broken' failed") == done.stderr.count("Traceback") == 1
    assert done.stderr.endswith("by zero\n")


def test_a_rule_that_fails_ends_play_with_one_error(telcocdn, write, own_rules):
    options = "--plugin", write("rules.py", RULES.replace("@planner", "")), "--viewers=3"
    with fake_server(answer) as server:
        status, out, err = telcocdn("play", f"{server.url}/m.mpd", "--abr=broken", *options)
    assert (status, out, err.count("ZeroDivisionError")) == (1, "loaded\n", 1)
    assert err.startswith("error: the rule 'broken' failed")


def test_play_follows_a_trace(telcocdn, write):
    trace = write("link.csv", "duration,rate,rtt\n1,1 Gbps,100 ms\n")
    with fake_server(answer) as server:
        started_s = time.monotonic()
        assert telcocdn("play", f"{server.url}/m.mpd", "--abr=fixed", "--access", trace).status == 0
    assert time.monotonic() - started_s > 0.5 - EARLY_S


@pytest.mark.parametrize(
    ("option", "cure"),
    [
        ("--access=4g.csv", "--access: no such file"),
        ("--access=20", "20 needs a unit"),
        ("--access=0 bps", "at least 1 kbps"),
        ("--access=.", "cannot be read"),
        ("--abr=bolla", "--abr: unknown adaptation rule 'bolla'; did you mean 'bola'?"),
    ],
)
def test_play_refuses_a_bad_option_before_any_request(telcocdn, option, cure):
    with fake_server(answer) as server:
        status, _, err = telcocdn("play", f"{server.url}/m.mpd", option)
    assert (status, cure in err, server.seen) == (2, True, [])

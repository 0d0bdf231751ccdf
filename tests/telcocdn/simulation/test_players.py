"""Simulated players: rules, access links and sound, and the demand that planners learn of them."""

import random

import numpy as np
import pytest

import telcocdn
from clients.buffer import PlaybackBuffer
from telcocdn import PlayerState, RunError, plugins
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.scenario import Fetched
from telcocdn.player.plugin import find_rule
from telcocdn.workload.rungs import as_fetched
from tests.support.manual import examples
from tests.support.replays import replayed
from tests.support.scenarios import LADDER, tiny

ALL_STORED = {"sites": {"A": {"stored": [f"news/{rep['name']}" for rep in LADDER]}}}


def one_site(**settings):
    document = tiny(sites={"A": (1000, 0)}, ingress={"A": 1000}, **settings)
    document["catalog"]["videos"][0]["duration"] = "60 s"
    document["topology"]["ingress"][0]["delay"] = "0 ms"
    return document


def walked(rule, mbps):
    """Play 60 segments through the emulated viewers' buffer, on a link that changes each second."""
    ladder, buffer, now_s = [1e6, 2e6, 4e6], PlaybackBuffer(0), 0.0
    rung, rungs, throughputs = 0, [], []

    def fetch(at_s, bits):
        at_s += 0.04
        while bits > (room := (int(at_s) + 1 - at_s) * 1e6 * mbps[int(at_s) % len(mbps)]):
            at_s, bits = int(at_s) + 1, bits - room
        return at_s + bits / (1e6 * mbps[int(at_s) % len(mbps)])

    for _ in range(60):
        now_s += max(0, buffer.level_s - 5)
        rung = rule(PlayerState(ladder, rung, throughputs[-8:], min(buffer.level_s, 5), 5, 1))
        for _ in range((not rungs) + (rung not in rungs)):  # The manifest, and an init segment
            now_s = fetch(now_s, 8000)
        sent_s, now_s = now_s, fetch(now_s, ladder[rung])
        throughputs.append(ladder[rung] / (now_s - sent_s))
        buffer.add(now_s, 1)
        rungs.append(rung)
    rates = np.take(ladder, rungs)
    return (
        rates.mean(),
        abs(np.diff(rates)).sum(),
        buffer.stalls,
        buffer.stalled_s,
        buffer.startup_s,
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("abr", ["throughput", "buffer", "bola", "mpc"])
def test_a_viewer_on_a_trace_plays_as_a_plain_walk_does(write, own_rules, abr, seed):
    exec(examples("viewers.md", "python mpc.py")[0], {})
    rng = random.Random(seed)
    mbps = [rng.uniform(0.5, 9) for _ in range(23)] + [0] * 7
    periods = [{"duration_ms": 1000, "bandwidth_kbps": 1e3 * m, "latency_ms": 40} for m in mbps]
    viewing = {"abr": abr, "duration": "60 s", "access": {"trace": write("link.json", periods)}}
    (session,) = replayed(one_site(viewing=viewing), [(3, "A news/low", 60)], ALL_STORED)[
        "sessions"
    ]
    names = "bitrate_bps", "switched_bps", "stalls", "stalled_s", "startup_s"
    assert [session[name] for name in names] == pytest.approx(walked(find_rule(abr), mbps))
    assert session["stalls"] > 0 < session["switches"]


@pytest.mark.parametrize(
    ("answer", "cause"), [("1 / 0", "ZeroDivisionError"), ("3", "from 0 to 2")]
)
def test_a_rule_that_fails_ends_the_run(own_rules, answer, cause):
    plugins.register("rule", "wrong", lambda now: eval(answer))
    scenario = read_scenario(one_site(demand={"A news/low": 9}, viewing={"abr": "wrong"}))
    with pytest.raises(RunError, match=cause):
        telcocdn.simulate(scenario, "origin")


def test_a_player_fetches_its_sound_after_each_segment():
    ladder = [*LADDER, {"name": "sound", "bitrate": "200 kbps", "kind": "audio"}]
    viewing = {"access": {"rate": "10 Mbps", "delay": "0 ms"}}
    stored = {"sites": {"A": {"stored": ["news/low", "news/sound"]}}}
    sessions = [(0, "A news/sound", 8), (1, "A news/low", 4)]
    run = replayed(one_site(ladder=ladder, viewing=viewing), sessions, stored)
    assert (run["metrics"]["sessions"], run["metrics"]["delivered_bytes"]) == (1, 4 * 150_000)
    assert run["sessions"][["id", "segments", "bitrate_bps"]].tolist() == [(1, 4, 1e6)]
    assert run["sessions"]["startup_s"] == pytest.approx((1.2e6 + 3 * 8000) / 10e6)


@pytest.mark.parametrize("demand", ["expected", "perfect", "forecast", "weekly"])
def test_planners_are_told_the_rung_that_viewers_fetch(monkeypatch, demand):
    told = []

    def listening(scenario):
        told.append(scenario.demand_bps[0, :3] / scenario.catalog.bitrate_bps[:3])
        return telcocdn.Plan(np.zeros(scenario.demand_bps.shape, bool))

    monkeypatch.setitem(plugins._own_planners, "listening", listening)
    viewing = {"abr": "throughput", "access": {"rate": "3 Mbps"}, "duration": "600 s"}
    document = one_site(
        demand={"A news/high": 80},
        viewing=viewing | {"watch": "20 s"},
        planning={"period": "300 s", "demand": demand, "history": "300 s"},
    )
    telcocdn.simulate(read_scenario(document), "listening")
    # Of 20 segments, the first is high. The others are mid, which 90% of the rate bears.
    for viewers in told[-2:]:
        assert viewers.sum() == pytest.approx(20, rel=0.2)
        assert viewers / viewers.sum() == pytest.approx([0.05, 0.95, 0], abs=0.04)


def test_a_fetched_bitrate_counts_for_the_highest_rung_within_it():
    document = tiny(sites={"A": (0, 0)}, ingress={"A": 1})
    film = [{"name": f"r{kbps}", "bitrate": f"{kbps} kbps"} for kbps in (1500, 1800, 9000)]
    document["catalog"]["videos"][1]["representations"] = film
    fetched = Fetched(np.array([1e6, 1.5e6, 2e6, np.inf]), np.array([[0.1, 0.2, 0.3, 0.4]]))
    viewers = as_fetched(
        read_scenario(document).catalog, np.array([[10, 0, 0, 50, 50, 0]]), fetched
    )
    assert viewers[0] == pytest.approx([4, 3, 3, 30, 30, 40])

"""Live channels on the testbed: their source, their scaling, and their way through the network."""

import asyncio
import json
import subprocess
import time

import pytest

from clients.viewer import watch_all
from emulation.audience import tuned_in
from emulation.media.broadcast import Broadcast, check_folders, root_with_channels
from emulation.scaling import scale_traffic
from telcocdn import InputError, make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.viewing import Visit
from tests.support.drills import ring
from tests.support.programs import telcocdn


def live(*audience, high="200 kbps", low="100 kbps", **keys):
    ladder = [{"name": "high", "bitrate": high}, {"name": "low", "bitrate": low}]
    return {
        "name": "sport",
        "format": "both",
        "representations": ladder,
        "audience": audience,
    } | keys


def only_live(*channels, **settings):
    document = ring(channels=list(channels), demand={"rates": []}, **settings)
    return json.loads(json.dumps(document))


def test_the_source_rolls_both_manifests_over_the_same_segments(ffmpeg, servers, tmp_path):
    manifests = ["/tv/a b/dash/x.mpd", "/tv/a b/x.m3u8"]
    keys = {"format": None, "manifests": manifests, "segment": "10 s", "window": "40 s"}
    (channel,) = read_scenario(only_live(live(high="32 kbps", low="24 kbps", **keys))).channels
    (tmp_path / "videos/tv").mkdir(parents=True)
    (tmp_path / "videos/tv/film").write_text("kept")
    root = root_with_channels(tmp_path / "videos", [channel], tmp_path / "root")
    Broadcast(channel, root, time.time() - 60).advance(time.time())
    assert (root / "tv/film").read_text() == "kept"
    assert [*(tmp_path / "videos/tv").iterdir()] == [tmp_path / "videos/tv/film"]

    # Four segments were there a minute ago, and six have come since. The first has gone.
    assert {int(path.stem) for path in root.glob("tv/a b/track1/*.m4s")} == {*range(2, 11)}
    url = servers.origin(root).url
    visits = [Visit(url + path, "track1", buffer_s=99, watch_s=30) for path in manifests]
    for seen in asyncio.run(watch_all(visits)):
        assert [(each.position, each.size_bytes) for each in seen.played] == [
            (number, 30_000) for number in (8, 9, 10)
        ]
        assert seen.latency_s == pytest.approx(40, abs=10)
    probe = "ffprobe -v error -select_streams v:0 -read_intervals %+#1 -of csv=p=0"
    command = [*probe.split(), "-show_entries", "frame=pts_time", root / "tv/a b/x.m3u8"]
    assert float(subprocess.check_output(command).split(b",")[0]) == 70


def test_viewers_come_and_go_with_their_audience_and_take_the_formats_in_turn():
    late = {"viewers": 1, "sites": "D", "representation": "low", "start": "110 s"}
    gone = {"viewers": 9, "duration": "100 s"}
    channel = live({"viewers": 2, "sites": "B", "duration": "105 s"}, late, gone)
    viewing = {"start": "100 s", "duration": "30 s", "abr": "bola"}
    tuned = tuned_in(read_scenario(only_live(channel, viewing=viewing)), None)
    assert [(v.url[7:], v.representation, v.abr, v.start_s, v.watch_s) for *_, v in tuned] == [
        ("10.2.0.2:8080/live/sport/manifest.mpd", None, "bola", 0, 5),
        ("10.2.0.2:8080/live/sport/master.m3u8", None, "bola", 0, 5),
        ("10.4.0.2:8080/live/sport/manifest.mpd", "track1", "fixed", 10, 20),
    ]


def test_scaling_keeps_a_channels_share_of_links_and_storage_and_finds_its_hour():
    # Two cores take 160 requests and 12 Mbit a second: 80 viewers, at 150 kbps.
    final = {"viewers": 5000, "start": "5 h", "duration": "2 h"}
    document = only_live(live(final, high="4 Mbps", low="1 Mbps"), viewing={"duration": "1 d"})
    document["topology"] |= {"storage": "10 MB", "link_capacity": "40 Mbps"}
    document["catalog"]["representations"] = [{"name": "only", "bitrate": "1 Mbps"}]
    scaled, scale = scale_traffic(read_scenario(document), 2)
    (channel,) = scaled.channels
    assert (scale.live_viewers, scale.live_bitrate, scaled.viewing.start_s) == (0.004, 0.037, 18000)
    assert (channel.audience[0].viewers, channel.ladder[-1].bitrate_bps) == (20, 148_000)
    assert scaled.topology.links[0].capacity_bps == pytest.approx(1_480_000)
    # Half of the window's 20 MB had room.
    assert scaled.topology.sites[0].storage_bytes == channel.size_bytes(32) / 2


def test_the_testbed_refuses_channels_that_it_cannot_run():
    crowds = only_live(live(*[{"viewers": 1}] * 4, segment="0.1 s"))
    with pytest.raises(InputError, match="makes 320 requests a second"):
        scale_traffic(read_scenario(crowds), 2)
    with pytest.raises(InputError, match=r"cannot serve '/\.tv/manifest\.mpd'"):
        check_folders(read_scenario(only_live(live(folder="/.tv"))))
    rivals = [live(name=name, tenant=name, folder="/tv") for name in "ab"]
    with pytest.raises(InputError, match="one origin for all tenants"):
        check_folders(read_scenario(only_live(*rivals, tenants=[{"name": "a"}, {"name": "b"}])))


def grid(side):
    """Return a square of sites, each linked to its neighbours and fed at two opposite corners."""
    names = [f"s{row}{column}" for row in range(side) for column in range(side)]
    pairs = [(n, n + 1) for n in range(len(names)) if (n + 1) % side]
    pairs += [(n, n + side) for n in range(len(names) - side)]
    return {
        "sites": [{"name": name} for name in names],
        "links": [{"a": names[a], "b": names[b]} for a, b in pairs],
        "ingress": [{"site": names[n], "capacity": "5 Mbps", "delay": "0 ms"} for n in (0, -1)],
        "storage": "3 MB",
    }


@pytest.mark.testbed
@pytest.mark.thorough
@pytest.mark.alone
def test_a_channel_that_16_sites_watch_enters_once_and_follows_its_tree(ffmpeg, tmp_path):
    audiences = [{"viewers": 1, "representation": rung} for rung in ("high", "low")]
    channel = live(*audiences, high="160 kbps", low="80 kbps")
    channel["representations"].append({"name": "unwatched", "bitrate": "120 kbps"})
    document = only_live(channel, viewing={"duration": "24 s"})
    document["topology"] |= grid(4)
    (tmp_path / "grid.json").write_text(json.dumps(document))
    done = telcocdn("emulate", tmp_path / "grid.json", "--planner=origin", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    (run,), scenario = results["runs"], read_scenario(results["scenario"])
    (sport,), metrics = run["channels"], run["metrics"]
    print(sport)
    assert (run["failures"], sport["sessions"], metrics["lost_sessions"]) == ([], 32, 0)
    assert sport["watched_s"] + sport["skipped_s"] >= 32 * 24 - 0.01

    # The origin's own count has everything in it: manifests, init segments and any second copy.
    assert metrics["interdomain_bytes"] <= 1.1 * sport["distinct_bytes"]
    assert sport["distinct_bytes"] <= sport["interdomain_bytes"] <= 1.1 * sport["distinct_bytes"]
    assert sport["delivered_bytes"] > 12 * sport["distinct_bytes"]

    tree, names = make_plan(scenario, "origin").channels["sport"], scenario.topology.names
    planned = {(names[parent], names[site]) for site, parent in tree.parents.items()}
    assert len(planned) == 16
    for link in run["links"]:
        copies = (link["bytes"] - link["fill_bytes"]) / sport["distinct_bytes"]
        # Frames and HTTP add headers, and requests and acknowledgements flow back.
        if (link["from"], link["to"]) in planned:
            assert 0.7 < copies < 1.5, link
        else:
            assert copies < (0.25 if (link["to"], link["from"]) in planned else 0.02), link

"""The `channels` block of a scenario."""

import json
import re

import pytest

from telcocdn import InputError, load_scenario
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from tests.support.scenarios import channel, triangle


def read(*channels, **settings):
    return read_scenario(triangle(channels=list(channels), **settings))


@pytest.mark.parametrize(
    ("keys", "folder", "files"),
    [
        ({"name": "BBC 1/HD"}, "/live/BBC%201%2FHD/", ["manifest.mpd"]),
        ({"format": "both", "folder": "/tv"}, "/tv/", ["manifest.mpd", "master.m3u8"]),
        ({"manifests": "/a/b/live.m3u8"}, "/a/b/", ["live.m3u8"]),
        ({"manifests": ["/a/hd/x.mpd", "/a/hls/x.m3u8"]}, "/a/", ["hd/x.mpd", "hls/x.m3u8"]),
    ],
)
def test_where_a_channel_lies(keys, folder, files):
    (made,) = read(channel(**keys)).channels
    assert (made.folder, made.manifests) == (folder, tuple(folder + name for name in files))


def test_channels_survive_the_explicit_form_and_take_overrides(tmp_path):
    late = {"viewers": 3, "start": "1 min", "duration": "5 s"}
    tenants = [{"name": "tv"}]
    scenario = read(channel("10 B low", late, tenant="tv"), tenants=tenants)
    assert scenario.channels[0].audience == (
        (10, (1,), "low", 0, float("inf")),
        (3, (0, 1, 2), None, 60, 65),
    )
    document = scenario_document(scenario)
    assert read_scenario(document).channels == scenario.channels
    del document["demand"]
    (path := tmp_path / "live.json").write_text(json.dumps(document))
    changed = load_scenario(path, overrides=["channels.sport.audience.0.viewers=7"])
    assert changed.channels[0].audience[0].viewers == 7
    assert not changed.demand_bps.any()


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ([channel(), channel(folder="/b/")], "the channel 'sport' appears twice"),
        ([channel(), channel(name="all", folder="/live")], "also holds the channel 'sport'"),
        ([channel(folder="/news/")], "also holds the video 'news'"),
        ([channel(folder="/a/%2e%2e/b")], "is not a path on the origin"),
        ([channel(manifests="http://host/a.mpd")], "is not a path on the origin"),
        ([channel(manifests="/a/b.mpd?token=1")], "drop its query"),
        ([channel(manifests="/a/b.mpd", folder="/b")], "is not a file in the folder"),
        ([channel(manifests="/a/b.mpd", format="hls")], "remove `format`"),
        ([channel(window="2 s")], "make it 3 s or more"),
        ([channel(segment="1 ms")], "segment: must be from 100 ms to 60 s"),
        ([channel(tenant="tv")], "tenant 'tv'"),
        ([channel("1 D")], "audience[0].sites"),
        ([channel("1 A hihg")], "'high'"),
        ([channel(representations=[{"name": "a", "bitrate": "1 Mbps", "cpu": "1 s"}])], "`cpu`"),
        ([channel(name=f"c{n}") for n in range(501)], "limit of 500"),
    ],
)
def test_a_bad_channel_is_refused_with_its_cause(channels, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(*channels)


def test_two_tenants_may_use_one_folder():
    channels = (channel(name=name, folder="/live/", tenant=name) for name in "xy")
    assert len(read(*channels, tenants=[{"name": "x"}, {"name": "y"}]).channels) == 2

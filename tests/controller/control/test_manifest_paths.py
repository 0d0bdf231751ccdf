"""Which manifests of a video the controller names to caches."""

import json

import pytest

from controller.caches.site_plans import site_plan
from telcocdn import InputError, make_plan
from tests.support.flow_tables import overlay_of
from tests.support.scenarios import tiny


def sent(**settings):
    document = tiny(sites={"A": (9, 0)}, ingress={"A": 100})
    document["catalog"]["videos"][0] |= {"manifest": "/n.mpd", "other_manifests": ["/n.m3u8"]}
    inventory = overlay_of(document, **settings)
    part = site_plan(inventory, make_plan(inventory.scenario, "lru"), 0)
    videos = json.loads(part.model_dump_json())["videos"]
    return [(each["manifest"], each.get("other_manifests")) for each in videos]


def test_further_manifests_are_sent_only_where_there_are_any():
    assert sent() == [("/n.mpd", ["/n.m3u8"]), ("/film/manifest.mpd", None)]


def test_an_inventory_replaces_them_with_one_pattern_or_several():
    assert sent(manifests="/{video}.m3u8")[0] == ("/news.m3u8", None)
    assert sent(manifests=["/{video}.mpd", "/{video}.m3u8"])[1] == ("/film.mpd", ["/film.m3u8"])
    with pytest.raises(InputError, match="is not a path like"):
        sent(manifests=["/{video}.mpd", "/master.m3u8"])

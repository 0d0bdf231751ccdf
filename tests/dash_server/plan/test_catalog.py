"""A cache under a large catalog does only the work that a change calls for."""

import pytest

from dash_server.plan.arrangement import Arranger
from emulation.system.tools import wait_for
from tests.support.cache_network import write_video
from tests.support.fake_server import fake_server
from tests.support.programs import AUTHORIZED, call

NAMES = [f"v{number}" for number in range(12)]


@pytest.fixture
def origin(tmp_path):
    (root := tmp_path / "root").mkdir()
    for name in (*NAMES, "new"):
        write_video(root, name, 2)
    with fake_server(lambda request: (root / request.path[1:]).read_bytes()) as server:
        server.root = root
        yield server


@pytest.fixture
def visited(monkeypatch):
    place, names = Arranger._place, []
    monkeypatch.setattr(Arranger, "_place", lambda *call: (names.append(call[1]), place(*call)))
    return names


def videos(names=NAMES, **stored):
    entry = {"master": "high"}
    return [
        entry | {"manifest": f"/{name}/manifest.mpd", "stored": stored.get(name, ["low"])}
        for name in names
    ]


def asked(origin):
    paths = sorted(path for path, _ in origin.seen)
    origin.seen.clear()
    return paths


def test_a_new_plan_fetches_and_visits_only_what_has_changed(servers, origin, visited):
    cache = servers.cache(origin)
    cache.follow("a", videos=videos())
    asked(origin)
    status = cache.follow("a", videos=videos([*NAMES, "new"], v1=["high"], new=[]))
    new = ["/new/high", "/new/low", "/new/manifest.mpd", "/v1/high-0", "/v1/high-1"]
    assert (asked(origin), visited) == (new, ["/v1/low-0", "/v1/low-1"])
    assert (status["segments_done"], status["pinned_bytes"]) == (24, 26_000)
    # What a plan has dropped is fetched again when a later one wants it.
    cache.follow("a", videos=videos())
    assert asked(origin) == ["/v1/low-0", "/v1/low-1"]


def test_a_purge_reloads_one_video(servers, origin, visited):
    cache = servers.cache(origin)
    cache.follow("a", videos=videos())
    asked(origin)
    manifest = origin.root / "v1/manifest.mpd"
    manifest.write_text(manifest.read_text().replace("PT2S", "PT1S"))
    order = {"manifest": "/v1/manifest.mpd"}
    assert call("POST", f"{cache.url}/_telcocdn/purge", json=order, headers=AUTHORIZED).ok
    wait_for("the fill", lambda: cache.status()["state"] == "ready")
    assert {*asked(origin)} == {"/v1/manifest.mpd", "/v1/high", "/v1/low", "/v1/low-0"}
    assert (visited, cache.status()["pinned_bytes"]) == ([], 23_000)
    assert b"PT1S" in cache.get("/v1/manifest.mpd").content


def test_a_manifest_is_read_again_for_a_representation_that_it_lacked(servers, origin):
    cache = servers.cache(origin)
    cache.follow("a", videos=videos(["v0"], v0=[]))
    manifest = origin.root / "v0/manifest.mpd"
    manifest.write_text(manifest.read_text().replace('id="low"', 'id="other"'))
    for name in "other", "other-0", "other-1":
        (origin.root / "v0" / name).write_bytes(b"x")
    assert cache.follow("a", videos=videos(["v0"], v0=["other"]))["pinned_bytes"] == 2


def test_a_smaller_quota_cuts_the_copies_that_the_next_plan_drops_first(servers, origin):
    def plan(total_bytes, **stored):
        listed = [each | {"tenant": "t"} for each in videos(NAMES[:2], **stored)]
        return {"videos": listed, "tenants": {"t": {"total_bytes": total_bytes, "lru_bytes": 0}}}

    cache = servers.cache(origin)
    cache.follow("a", **plan(4000))
    asked(origin)
    body = {"version": 1, "site": "a", **plan(2000, v1=[])}
    call("PUT", f"{cache.url}/_telcocdn/next", json=body, headers=AUTHORIZED)
    wait_for("the next plan", lambda: cache.status()["next"]["state"] == "ready")
    assert (cache.status()["pinned_bytes"], asked(origin)) == (2000, [])
    assert cache.source("/v0/low-0") == cache.source("/v0/low-1") == "local"


def test_a_long_plan_and_a_long_manifest_are_read_apart_and_checked(servers, origin):
    manifest, cache = origin.root / "v0/manifest.mpd", servers.cache(origin)
    manifest.write_text(manifest.read_text() + " " * 60_000)
    assert cache.follow("a", videos=videos(), id=" " * 300_000)["pinned_bytes"] == 24_000
    broken = {
        "version": 1,
        "site": "a",
        "id": " " * 300_000,
        "videos": [*videos(), {"master": "x"}],
    }
    refusal = call("PUT", f"{cache.url}/_telcocdn/plan", json=broken, headers=AUTHORIZED)
    assert (refusal.status_code, "videos[12].manifest" in refusal.text) == (400, True)

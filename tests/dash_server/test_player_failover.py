"""dash.js, Shaka Player and hls.js enter by steering, and play on when their cache is killed.

    viewers -> steer -> near (killed), then far -> origin

All players of a scene share its servers and its one kill. Each test judges one player's record.
"""

import json
import re
import subprocess
import time
from collections import Counter
from contextlib import contextmanager, suppress
from typing import NamedTuple

import jwt
import pytest

from emulation.system.tools import wait_for
from telcocdn.errors import RunError
from tests.support.browser_viewers import browser
from tests.support.fake_server import fake_server
from tests.support.ports import free_port
from tests.support.programs import Programs, call, telcocdn, way

pytestmark = [pytest.mark.thorough, pytest.mark.long]

# Shaka Player gives up a host, whatever the port.
STEER, NEAR, FAR, PROVIDER = "127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.4"
MANIFESTS = {"DASH": "manifest.mpd", "HLS": "master.m3u8"}
PLAYERS = ["dash-DASH", "shaka-DASH", "shaka-HLS", "hls-HLS"]
SIGNED_PLAYERS = [f"{each}-signed" for each in PLAYERS]
PICTURE, SOUND = "-f lavfi -i testsrc2=size=160x90:rate=10", "-f lavfi -i sine=sample_rate=16000"
BEYOND_S = 3
"""How far a player must get past all that it had when its cache died."""
SECRET = "a secret of thirty-two bytes or more"


class Record(NamedTuple):
    """What one player had fetched before and after the kill, and its states."""

    url: str
    before: list
    after: list
    before_kill: dict
    at_kill: dict
    """Taken just after it, so that its buffer holds all that the dead cache sent."""
    at_end: dict
    story: str


def start_caches(programs, origin, *options, cores=1):
    """Return the caches, and the URLs at which viewers reach them."""
    hosts = {"near": NEAR, "far": FAR}
    options += "--host", "127.0.0.1"
    caches = {
        name: programs.cache(origin, name, options=(*options, "--host", host), cores=cores)
        for name, host in hosts.items()
    }
    return caches, {name: f"http://{hosts[name]}:{each.port}" for name, each in caches.items()}


def wait_for_steering(steer, url):
    def leads_there():
        answer = call("GET", f"{steer.url}/", allow_redirects=False)
        return answer.headers.get("Location", "").startswith(url)

    wait_for("steering to the near cache", leads_there)


def wait_for_each(viewers, holds):
    """Return each player's first state in which `holds(name, state)`, or in which it failed.

    A player that never gets there is to fail its own test, and not the others'.
    """
    states, waiting = {}, set(viewers)

    def all_are_there():
        for name in [*waiting]:
            state = states[name] = viewers[name].state()
            if errors(state) or holds(name, state):
                waiting.remove(name)
        return not waiting

    with suppress(RunError):
        wait_for("the players", all_are_there, 90)
    return states


def kill_under(viewers, cache, is_ready, is_enough=lambda fetches: True):
    """Kill the cache once all players are ready, and return their records once they played on."""
    wait_for_each(viewers, lambda _, state: is_ready(state))
    before_kill = {name: viewer.state() for name, viewer in viewers.items()}
    before = {name: [*viewer.fetches] for name, viewer in viewers.items()}
    cache.kill()
    at_kill = {name: viewer.state() for name, viewer in viewers.items()}
    for viewer in viewers.values():
        viewer.page.evaluate("void video.play()")

    def after(name):
        return viewers[name].fetches[len(before[name]) :]

    at_end = wait_for_each(
        viewers, lambda name, now: has_played_on(at_kill[name], now) and is_enough(after(name))
    )
    records = {}
    for name, viewer in viewers.items():
        states = before_kill[name], at_kill[name], at_end[name]
        records[name] = Record(viewer.url, before[name], after(name), *states, viewer.story())
        viewer.page.context.close()
    return records


def errors(state):
    """Leave out the event by which dash.js says that it gives up the dead cache for the next."""
    gives_up = re.compile(rf"dash.js 2[78]: http://{NEAR}:\S+ is not available")
    return [each for each in state["errors"] if not gives_up.fullmatch(each)]


def has_played_on(at_kill, now):
    """A seek alone does not count: the last BEYOND_S seconds were played without one."""
    return now["time_s"] > at_kill["buffered_to_s"] + BEYOND_S and now["played_s"] > BEYOND_S


def served(fetches, *endings):
    return [each for each in fetches if each.status == 200 and each.path.endswith(endings)]


def check_failover(record):
    entry = record.before[0]
    assert (entry.url, entry.status) == (record.url, 302), record.story
    assert entry.headers["location"].startswith(f"http://{NEAR}:")
    assert record.before_kill["errors"] == errors(record.at_end) == [], record.story
    assert {each.host for each in served(record.before, ".m4s")} == {NEAR}, record.story
    assert FAR in {each.host for each in served(record.after, ".m4s")}, record.story
    assert has_played_on(record.at_kill, record.at_end), record.story
    assert record.at_end["frames"] > record.at_kill["frames"]


@pytest.fixture(scope="module")
def watch(chromium, tools):
    with browser(chromium, tools) as start:
        yield start


def write_tenants(folder, origin):
    """The ISP's own videos are open. The provider has the same ones, and signs its URLs."""
    key = {"kty": "oct", "alg": "HS256", "k": jwt.utils.base64url_encode(SECRET.encode()).decode()}
    (folder / "keys.json").write_text(json.dumps({"keys": [key]}))
    provider = {"name": "studio", "hosts": [PROVIDER], "origin": origin.url}
    provider["signing"] = {"scheme": "uri-signing", "keys": "keys.json"}
    path = folder / "tenants.json"
    path.write_text(json.dumps({"own": {"hosts": [STEER]}, "tenants": [provider]}))
    return path


@pytest.fixture(scope="module")
def on_demand(ffmpeg, watch, tmp_path_factory):
    """Both caches store the top rung and make the other, to which the players keep.

    The plans are written here, since no planner would transcode so small a film. The steering
    server is never told of the kill, so the players must leave the dead cache by themselves.
    """
    folder = tmp_path_factory.mktemp("on-demand")
    source = folder / "film.mkv"
    options = f"-v error {PICTURE} {SOUND} -t 20 -c:v ffv1 -c:a flac"
    subprocess.run(["ffmpeg", *options.split(), source], check=True)
    ladder = "--ladder", "90p=200kbps,54p=60kbps", "--segment", "1 s"
    assert telcocdn("package", source, "--out", folder / "origin", *ladder).returncode == 0
    table = {"version": 2, "ttl_s": 10, "pathways": [["near", "far"]], "elsewhere": []}
    table["prefixes"] = ["127.0.0.0/8"]
    with Programs(folder) as programs:
        origin = programs.origin(folder / "origin")
        tenants = "--tenants", write_tenants(folder, origin)
        caches, urls = start_caches(programs, origin, *tenants)
        table = json.dumps(table | {"urls": urls}).encode()
        controller = programs.enter_context(fake_server(lambda _: table))
        hosts = "--host", STEER, "--host", PROVIDER
        steer = programs.start("steer", "--controller", controller.url, *tenants, *hosts)
        for name, cache in caches.items():
            film = {"manifest": "/film/manifest.mpd", "other_manifests": ["/film/master.m3u8"]}
            film |= {"master": "0", "stored": ["0"], "cpu_s": {"1": 0.01}}
            film["serve"] = {"1": [way(name, 1, name)]}
            status = cache.follow(
                name,
                videos=[film, film | {"tenant": "studio"}],
                tenants={"studio": {"total_bytes": 4e6, "lru_bytes": 0}},
                steering={"url": steer.url, "caches": {name: urls[name]} | urls},
                max_transcode_latency_s=60,
            )
            assert status["problems"] == []
        wait_for_steering(steer, urls["near"])
        unsigned = call("GET", f"http://{PROVIDER}:{steer.port}/film/1-1.m4s")
        assert unsigned.status_code == 403
        token = jwt.encode({"exp": int(time.time()) + 3600}, SECRET)
        viewers = {}
        for name in PLAYERS + SIGNED_PLAYERS:
            player, kind, *is_signed = name.split("-")
            url = f"http://{PROVIDER if is_signed else STEER}:{steer.port}/film/{MANIFESTS[kind]}"
            url += f"?URISigningPackage={token}" if is_signed else ""
            viewers[name] = watch(player, url, {"ahead_s": 4, "kbps": 100, "height": 54})
        return kill_under(viewers, caches["near"], lambda s: s["paused"] and s["time_s"] >= 1)


@pytest.mark.parametrize("player", PLAYERS + SIGNED_PLAYERS)
def test_on_demand_a_player_outlives_its_cache(on_demand, player):
    check_failover(record := on_demand[player])
    for fetches, host in (record.before, NEAR), (record.after, FAR):
        statuses = [e.headers["cache-status"] for e in served(fetches, ".m4s") if e.host == host]
        assert any("detail=transcoded" in each for each in statuses), statuses
    segments = served(record.before + record.after, ".m4s")
    assert {"URISigningPackage=" in each.url for each in segments} == {"signed" in player}


@contextmanager
def encoder(folder):
    """FFmpeg writes a channel in real time: an MPD and playlists over the same segments."""
    folder.mkdir(parents=True)
    options = (
        f"-v error -nostdin -re {PICTURE} -re {SOUND} -map 0 -map 0 -map 1 "
        "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 10 -sc_threshold 0 -b:v:0 100k "
        "-b:v:1 40k -s:v:1 96x54 -c:a aac -b:a 24k -seg_duration 1 -window_size 30 -hls_playlist 1"
    )
    sets = "-adaptation_sets", "id=0,streams=v id=1,streams=a"
    with subprocess.Popen(["ffmpeg", *options.split(), *sets, folder / "manifest.mpd"]) as process:
        try:
            yield
        finally:
            process.kill()


def write_inventory(folder, caches, urls, steer_port):
    """The channel enters at the near site, so the far cache loses its parent too."""
    rungs = [{"name": "0", "bitrate": "100 kbps"}, {"name": "1", "bitrate": "40 kbps"}]
    topology = {"storage": "10 MB", "cores": 0, "sites": [{"name": name} for name in caches]}
    topology["links"] = [{"a": "near", "b": "far", "capacity": "1 Gbps", "delay": "1 ms"}]
    topology["ingress"] = [{"site": "near", "capacity": "1 Gbps", "delay": "1 ms"}]
    catalog = {
        "segment": "1 s",
        "videos": [{"name": "film", "duration": "8 s", "representations": rungs[:1]}],
    }
    channel = {"name": "news", "format": "both", "segment": "1 s", "representations": rungs}
    channel |= {"window": "30 s", "audience": [{"viewers": 4}]}
    scenario = {"version": 1, "topology": topology, "catalog": catalog, "channels": [channel]}
    (folder / "scenario.json").write_text(json.dumps(scenario))
    sites = {n: {"caches": [{"url": caches[n].url, "viewer_url": urls[n]}]} for n in caches}
    sites["near"]["viewers"] = ["127.0.0.0/8"]
    inventory = {"version": 2, "scenario": "scenario.json", "forwarding": "none", "sites": sites}
    inventory |= {"planner": "lru", "steering": {"url": f"http://{STEER}:{steer_port}"}}
    (folder / "inventory.json").write_text(json.dumps(inventory))
    return folder / "inventory.json"


def keeps_reloading(fetches):
    reloads = Counter(each.path for each in served(fetches, ".mpd", ".m3u8") if each.host == FAR)
    return max(reloads.values(), default=0) >= 3


@pytest.fixture(scope="module")
def live(packaged, watch, tmp_path_factory):
    """A controller plans the channel and notices the kill. The players have their defaults."""
    folder = tmp_path_factory.mktemp("live")
    channel = folder / "origin/live/news"
    with encoder(channel), Programs(folder) as programs:
        (folder / "origin/film").symlink_to(packaged / "film")  # A scenario needs a video.
        caches, urls = start_caches(programs, programs.origin(folder / "origin"), cores=0)
        inventory = write_inventory(folder, caches, urls, port := free_port())
        controller = programs.start("controller", inventory, "--openflow-port", free_port())
        steer = programs.start("steer", "--controller", controller.url, port=port)
        wait_for("some segments", (channel / "chunk-stream0-00005.m4s").exists)
        for cache in caches.values():
            wait_for("the plan", lambda c=cache: FAR in c.get("/live/news/manifest.mpd").text)
        wait_for_steering(steer, urls["near"])
        viewers = {}
        for name in PLAYERS:
            player, kind = name.split("-")
            viewers[name] = watch(player, f"{steer.url}/live/news/{MANIFESTS[kind]}")
        return kill_under(viewers, caches["near"], lambda s: s["played_s"] > 1, keeps_reloading)


@pytest.mark.parametrize("player", PLAYERS)
def test_live_a_player_outlives_its_cache(live, player):
    check_failover(record := live[player])
    assert keeps_reloading(record.after), record.story

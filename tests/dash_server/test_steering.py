"""The steering server: its table over a restart, its metrics, and a table that is large."""

import asyncio
import json
import os
import signal
from contextlib import ExitStack, contextmanager
from socket import create_server
from unittest.mock import AsyncMock

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dash_server.steering.saved import SavedTable, default_folder
from dash_server.steering.steerer import Steerer
from emulation.system.tools import wait_for
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.manifests.rewriting import Rewriting, rewritten
from telcocdn.formats.manifests.steering_table import SteeringTable, prefixes_id
from tests.support.fake_server import ask, fake_server
from tests.support.ports import free_port
from tests.support.programs import call

URLS = {"west": "http://127.0.0.1:1", "east": "http://127.0.0.1:2"}
TABLE = {"version": 2, "ttl_s": 1, "urls": URLS, "pathways": [["west"]], "elsewhere": ["east"]}
TABLE |= {"prefixes": ["127.0.0.0/8 2001:db8::/32"]}


@contextmanager
def controller_of(table):
    """A controller that answers with its `table`, or with 503 if that is None."""

    def answer(request):
        if not (now := controller.table):
            return request.begin(503, 0)
        if request.path == f"/steering?known={prefixes_id(now['prefixes'])}":
            now = now | {"prefixes": None}
        controller.whole_answers += bool(now["prefixes"])
        return json.dumps(now).encode()

    with fake_server(answer) as controller:
        controller.table, controller.whole_answers = table, 0
        yield controller


def sent_to(steer):
    location = call("GET", f"{steer.url}/m", allow_redirects=False).headers.get("Location")
    return {f"{url}/m": name for name, url in URLS.items()}.get(location)


def test_a_redirect_keeps_the_host_the_spelling_and_the_token(programs, tmp_path):
    (tenants := tmp_path / "tenants.yaml").write_text("own: {hosts: ['*.a.test']}")
    with controller_of(TABLE) as controller:
        steer = programs.start("steer", "--controller", controller.url, "--tenants", tenants)

        def place(host):
            got = ask(steer, "/%61%2f/m.mpd?md5=a%3d&expires=1", {"Host": host})
            return got.headers.get("Location", got.status)

        expected = f"{URLS['west']}/_telcocdn/hosts/tv.a.test:81/%61%2f/m.mpd?md5=a%3d&expires=1"
        wait_for("the table", lambda: place("tv.a.test:81") != 503)
        assert (place("tv.a.test:81"), place("b.test")) == (expected, 421)
        assert steer.get("/_telcocdn/steering").json()["PATHWAY-PRIORITY"] == ["west"]
        assert ask(steer, "/licence", {"Host": "tv.a.test"}, "POST").status == 307
        tenants.write_text("own: {hosts: [b.test]}")
        steer.process.send_signal(signal.SIGHUP)
        wait_for("the new hosts", lambda: place("b.test") != 421)


def metrics(steer):
    families = text_string_to_metric_families(steer.get("/_telcocdn/metrics").text)
    return {
        " ".join([each.name.removeprefix("telcocdn_steering_"), *each.labels.values()]): each.value
        for family in families
        for each in family.samples
    }


def test_the_table_outlives_the_controller_and_the_process(programs, tmp_path):
    with controller_of(TABLE) as controller:
        command = "steer", "--controller", controller.url, "--state", tmp_path / "state"
        steer, saved = programs.start(*command), tmp_path / "state/steering.json"
        wait_for("the table", lambda: sent_to(steer) == "west")
        controller.table = TABLE | {"pathways": [["east"]], "a later key": 1}
        wait_for("the change", lambda: saved.exists() and '[["east"]]' in saved.read_text())
        assert (controller.whole_answers, metrics(steer)["controller_up"]) == (1, 1)
        steer.kill()
    os.utime(saved, (0, 0))
    steer = programs.start(*command)
    assert sent_to(steer) == "east"
    assert steer.get("/_telcocdn/steering").json()["PATHWAY-PRIORITY"] == ["east"]
    seen = metrics(steer)
    assert seen.pop("table_age_seconds") > 10**9
    expected = {"redirects_total east": 1, "redirects_total west": 0, "answers_total": 1}
    expected |= {"unmatched_total": 0, "prefixes": 2, "controller_up": 0}
    assert {name: seen[name] for name in expected} == expected


def test_a_reload_goes_past_a_dead_cache_that_the_table_still_names(programs, tmp_path):
    path, tenants = "/_telcocdn/hosts/tv.example/m.mpd?token=a%2Fb", tmp_path / "tenants.yaml"
    tenants.write_text("own: {hosts: tv.example}")

    def reloaded_from():
        answer = call("GET", f"{steer.url}/_telcocdn/reload{path}", allow_redirects=False)
        return {url + path: name for name, url in urls.items()}[answer.headers["Location"]]

    with ExitStack() as stack:
        caches = {n: stack.enter_context(create_server(("127.0.0.1", free_port()))) for n in URLS}
        urls = {name: f"http://127.0.0.1:{each.getsockname()[1]}" for name, each in caches.items()}
        table = TABLE | {"urls": urls, "pathways": [["west", "east"]]}
        controller = stack.enter_context(controller_of(table))
        steer = programs.start("steer", "--controller", controller.url, "--tenants", tenants)
        wait_for("the table", lambda: metrics(steer)["prefixes"])
        assert (reloaded_from(), metrics(steer)["reloads_total"]) == ("west", 1)
        caches["west"].close()
        wait_for("the other cache", lambda: reloaded_from() == "east")
        caches["east"].close()
        wait_for("the table's choice, when all refuse", lambda: reloaded_from() == "west")


@pytest.mark.thorough
def test_metrics_follow_a_change_of_leader(programs, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with controller_of(None) as first, controller_of(None) as second:
        steer = programs.start("steer", "--controller", first.url, "--controller", second.url)
        assert sent_to(steer) is None
        assert (metrics(steer)["unavailable_total"], metrics(steer)["prefixes"]) == (1, 0)
        first.table = TABLE | {"prefixes": ["192.0.2.0/24"]}
        wait_for("the table", lambda: sent_to(steer) == "east")
        assert metrics(steer)["unmatched_total"] == 1
        second.table = TABLE
        wait_for("the other's table", lambda: sent_to(steer) == "west")
        second.table = None
        wait_for("the table of the one that is left", lambda: sent_to(steer) == "east")
        first.table = None
        wait_for("the loss", lambda: not metrics(steer)["controller_up"])
        assert sent_to(steer) == "east"
        steer.process.terminate()
        assert steer.process.wait(20) == 0
    assert (default_folder([second.url, first.url], steer.port) / "steering.json").is_file()


def test_each_server_has_a_folder_of_its_own(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_STATE_HOME", "")
    folders = {default_folder([url], port) for url in URLS.values() for port in (1, 2)}
    assert [each.parent for each in folders] == [tmp_path / ".local/state/telcocdn"] * 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(TABLE)[:-9], "not valid JSON"),
        ("[]", "not a steering table"),
        (json.dumps(TABLE | {"version": 3}), "upgrade telcocdn"),
        (json.dumps(TABLE | {"prefixes": ["127.0.0/8"]}), "is not a prefix"),
        (json.dumps(TABLE | {"prefixes": None}), "prefixes: must have one entry"),
        (json.dumps(TABLE | {"elsewhere": ["north"]}), "unknown pathway 'north'"),
    ],
    ids=range(6),
)
def test_a_damaged_file_is_reported_and_ignored(tmp_path, caplog, text, cause):
    (tmp_path / "steering.json").write_text(text)
    assert asyncio.run(SavedTable(tmp_path).load()) is None
    assert "steering.json is ignored" in caplog.text
    assert cause in caplog.text


@pytest.mark.thorough
def test_a_place_that_cannot_be_written_costs_one_warning(programs, tmp_path, capfd):
    (tmp_path / "file").touch()
    with controller_of(TABLE) as controller:
        steer = programs.start(
            "steer", "--controller", controller.url, "--state", tmp_path / "file"
        )
        wait_for("the table", lambda: sent_to(steer) == "west")
        controller.table = TABLE | {"pathways": [["east"]]}
        wait_for("the change", lambda: sent_to(steer) == "east")
        steer.process.terminate()
        assert steer.process.wait(20) == 0
    assert capfd.readouterr().err.count("a restart will lose the table") == 1


def many_prefixes(count):
    return " ".join(f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}/32" for n in range(count))


def test_indexing_lets_other_work_run(monkeypatch):
    monkeypatch.setattr(asyncio, "to_thread", AsyncMock())  # Waiting for it would count as turns.

    async def turns():
        table = SteeringTable(**TABLE | {"prefixes": [many_prefixes(5000)]})
        indexing, count = asyncio.create_task(Steerer.of(table)), 0
        while not indexing.done():
            await asyncio.sleep(0)
            count += 1
        return count

    assert asyncio.run(turns()) >= 25


@pytest.mark.thorough
def test_viewers_are_steered_while_a_million_prefixes_are_taken(programs, tmp_path):
    with controller_of(TABLE) as controller:
        steer = programs.start("steer", "--controller", controller.url, "--state", tmp_path)
        wait_for("the table", lambda: sent_to(steer) == "west")
        controller.table = TABLE | {"prefixes": [many_prefixes(10**6)]}
        wait_for("the fetch", lambda: controller.whole_answers == 2)
        assert {sent_to(steer) for _ in range(30)} == {"west"}
        wait_for("the new table", lambda: sent_to(steer) == "east")
        assert (metrics(steer)["prefixes"], controller.whole_answers) == (10**6, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "iso-8859-1", "utf-16"])
def test_steering_leaves_a_long_timeline_as_it_is(encoding):
    entries = "".join(f'<S d="{1900 + number % 200}" />\n' for number in range(300))
    text = (
        f'<?xml version="1.0" encoding="{encoding}"?><MPD><!-- {entries} -->'
        '<Period duration="PT600S"><AdaptationSet>'
        '<SegmentTemplate timescale="1000" media="é$Time$">'
        f'<SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate><Representation id="0"/>'
        "</AdaptationSet></Period></MPD>"
    ).encode(encoding)
    steered = rewritten(text, Rewriting("/v/m.mpd", pathways=(("a", "http://192.0.2.1"),)))
    (before,), (after,) = read_manifest(text, "/v/m.mpd"), read_manifest(steered, "/v/m.mpd")
    assert (after.timeline, len(after)) == (before.timeline, 300)
    assert after.url(299) == "http://192.0.2.1" + before.url(299)

"""What a release stored opens whole."""

import json
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from telcocdn import load_results, load_scenario, simulate
from tests.compatibility.corrections import checked_for_full_links
from tests.compatibility.documents import losses, read_csv, read_json
from tests.support.programs import AUTHORIZED, call, wait_for

TABLES = "metrics", "series", "links", "plans", "tenants"
SITES = "west", "north", "east"
CENTURY_S = 100 * 365 * 86400


@pytest.mark.parametrize(
    ("scenario", "explicit"),
    [("explicit.json", "explicit.json"), ("init.yaml", "init-explicit.json")],
)
def test_a_scenario_loses_no_field(release, telcocdn, scenario, explicit):
    done = telcocdn("check", str(release / "scenarios" / scenario), "--json")
    assert done.status == 0, done.err
    assert losses(read_json(release / "scenarios" / explicit), json.loads(done.out)) == []


@pytest.mark.parametrize("planner", ["cad", "joint", "path-lru", "rcdn", "tenant-ilp", "vcache"])
def test_a_plan_is_valid_and_has_the_metrics_that_it_states(release, telcocdn, planner):
    plan = release / f"plans/{planner}.json"
    assert telcocdn("check", str(plan)).status == 0
    done = telcocdn("check", str(release / "scenarios/explicit.json"), str(plan))
    assert done.status == 0, done.err
    # A stated metric that is off would add a warning to those for overloaded links.
    assert done.err.count("warning:") == len(read_json(plan)["metrics"]["overloaded"]), done.err


def test_results_give_their_tables_and_are_saved_again_whole(release, tmp_path):
    folder = release / "results"
    results = load_results(folder)
    results.save(tmp_path / "again")
    for table in TABLES:
        stored = read_csv(folder / f"{table}.csv")
        # A row lacks the columns that only another planner's rows have.
        rows = [dict.fromkeys(stored[0]) | row for row in results.rows(table)]
        assert losses(stored, rows, table) == []
        assert losses(stored, read_csv(tmp_path / f"again/{table}.csv"), table) == []
    document = read_json(folder / "results.json")
    del document["telcocdn_version"]
    assert losses(document, read_json(tmp_path / "again/results.json")) == []
    page = (tmp_path / "again/report.html").read_text(encoding="utf-8")
    assert "From the origin, with fill" in page
    assert "left fill and migration off the links" in page


def test_a_sweep_runs_again_in_its_folder_to_the_same_tables(release, telcocdn):
    folder = release / "sweep"
    points = {path: path.read_bytes() for path in folder.glob("*/*.json")}
    tables = {path: read_csv(path) for path in (folder / "runs.csv", folder / "summary.csv")}
    for path in tables:
        path.unlink()
    grid = "--vary topology.sites.west.storage=500kB,900kB --planner lru --seeds 2 --workers 1"
    scenario = release / "scenarios/explicit.json"
    done = telcocdn("sweep", str(scenario), *grid.split(), "--out", str(folder))
    assert done.status == 0, done.err

    def by_name(rows):
        """A new metric adds rows to the summary."""
        naming = "topology.sites.west.storage", "planner", "seed", "metric"
        return {tuple(map(row.get, naming)): row for row in rows}

    (old_runs, runs), (old_summary, summary) = (
        (by_name(rows), by_name(read_csv(path))) for path, rows in tables.items()
    )
    for name, row in old_runs.items():
        # This scenario filled a link, and its sound tracks counted as sessions of their own.
        assert checked_for_full_links(row)["sessions"] > runs[name]["sessions"] > 0
        assert row.keys() <= runs[name].keys()
    kept = {name: row if row["metric"] == "fill_bytes" else {} for name, row in old_summary.items()}
    assert losses(kept, summary) == []
    assert {path: path.read_bytes() for path in points} == points


def test_the_inventory_is_valid(release, telcocdn):
    done = telcocdn("check", str(release / "deployment/inventory.yaml"))
    assert done.status == 0, done.err


def settled_status(server):
    """Return the status once the controller has found its caches dead and has a plan to install."""

    def settled():
        status = server.get("/status").json()
        return len(status["dead_caches"]) == len(SITES) and status["state"] == "waiting" and status

    return wait_for("the controller to wait for its switches", settled)


@pytest.mark.parametrize("name", ["fault", "drain", "rollback"])
def test_a_controller_resumes_its_state(release, controller, name):
    folder = release / "deployment/states" / name
    state = read_json(folder / "state.json")
    plans = {path: path.read_bytes() for path in folder.glob("plan-*.json")}
    server = controller(name)
    status = settled_status(server)

    shown = "planner", "paused", "drained", "current", "previous", "target"
    expected = {key: state[key] for key in shown} | {
        "purges": [{key: each[key] for key in ("manifest", "sites")} for each in state["purges"]],
        "dead_links": [{"between": link} for link in state["dead_links"]],
        "errors": [],
    }
    if state["request"]:
        expected["target"] = {
            "number": state["plans_made"] + 1,
            "planner": state["planner"],
            "reason": state["request"],
            "caches_out": state["drained"],
        }
    assert losses(expected, status) == []
    assert status["current"]["made_at_s"] == state["current"]["made_at_s"]

    in_force = json.loads(plans[folder / f"plan-{state['current']['number']}.json"])
    assert losses(in_force, server.get("/plan").json()) == []
    links = server.get("/network").json()["links"]
    assert [link["between"] for link in links if link["state"] == "up"] == [
        link for link in state["verified_links"] if link not in state["dead_links"]
    ]
    assert all(path.exists() for path in plans)


@pytest.fixture
def recording_caches():
    """One server that plays every site's cache, and keeps the plans by `/SITE/_telcocdn/ROUTE`."""
    received = {}

    class Handler(BaseHTTPRequestHandler):
        def do_PUT(self):
            received[self.path] = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.do_GET()

        def do_GET(self):
            def progress(route):
                plan = received.get(f"{self.path.rpartition('/')[0]}/{route}", {"id": ""})
                counts = {"segments": 0, "segments_done": 0}
                return {"id": plan["id"], "state": "ready", "problems": [], **counts}

            status = progress("plan") | {"in_force": "", "next": progress("next")}
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(status).encode())

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", received=received)
        server.shutdown()


def test_a_controller_reads_all_of_its_plans_and_inventory(recording_caches, release, controller):
    """Its orders to the caches show what it has read; `/plan` only repeats the file."""
    expected = {}
    for site in SITES:
        for route in "plan", "next":
            plan = read_json(release / f"deployment/site-plans/{site}-{route}.json")
            del plan["id"]  # It is a hash of the rest, the addresses included.
            for peer in plan["peers"]:
                peer["control_url"] = f"{recording_caches.url}/{peer['name']}"
            expected[f"/{site}/_telcocdn/{route}"] = plan
    controller("rollout", recording_caches.url)
    wait_for("every site's plans", lambda: recording_caches.received.keys() >= expected.keys())
    assert losses(expected, recording_caches.received) == []


def test_a_cache_follows_every_site_plan(release, programs, nowhere):
    content = release / "deployment/content"
    cache = programs.cache(programs.origin(content), cores=0)

    def send(plan):
        response = call("PUT", f"{cache.url}/_telcocdn/plan", json=plan, headers=AUTHORIZED)
        assert response.status_code == 202, response.text
        wait_for("the plan to be in force", lambda: cache.status()["in_force"] == plan["id"])

    def read(name):
        plan = read_json(release / f"deployment/site-plans/{name}.json")
        for peer in plan["peers"]:
            peer["url"] = peer["control_url"] = nowhere
        return plan

    for name in (f"{site}-{route}" for site in SITES for route in ("plan", "next")):
        send(plan := read(name))
        status = cache.status()
        assert (status["site"], [*status["tenants"]]) == (plan["site"], [*plan["tenants"]])

    # Without its window, the fill does not wait for the night.
    send(plan := read("west-plan") | {"id": "at-once", "fill_window": None})
    wait_for("the fill", lambda: cache.status()["state"] == "ready")
    assert cache.status()["pinned_bytes"] == sum(
        segment.stat().st_size
        for video in plan["videos"]
        for name in video["stored"]
        for segment in (content / video["manifest"][1:]).parent.glob(f"{name}-*.m4s")
    )
    assert plan["steering"]["url"] in cache.get("/news/manifest.mpd").text


def test_a_cache_serves_its_store_and_its_demand_without_the_origin(release, programs, nowhere):
    store = release / "cache/store"
    # A file is a checksum of eight digits, a line of JSON, and the body.
    files = [path.read_bytes()[8:].split(b"\n", 1) for path in store.glob("??/*")]
    (slot,) = read_json(store / "demand.json")["slots"]
    cache = programs.start("cache", "--origin", nowhere, "--store", store, "--storage", "1 MB")

    assert cache.status()["lru_bytes"] == sum(len(body) for _, body in files) > 0
    for header, body in files:
        name, length, offset, size, headers, *_ = json.loads(header)
        span = f"{offset}-{offset + length - 1}"
        asked = {"Range": f"bytes={span}"} if length < size else {}
        response = cache.get(name.partition("#")[0], **asked)
        assert (response.status_code, response.content) == (206 if asked else 200, body), name
        assert response.headers.get("Content-Range") == (f"bytes {span}/{size}" if asked else None)
        for field in "Content-Type", "ETag", "Last-Modified":
            assert response.headers[field] == headers[field], name

    # The stored slot has long left the history that it was measured under.
    cache.follow("west", history_s=CENTURY_S)
    demand = cache.get("/_telcocdn/demand", **AUTHORIZED).json()
    assert demand["watched_s"] == slot["watched_s"]
    assert demand["observed_s"] >= slot["observed_s"]


def test_an_access_log_gives_each_request(release, telcocdn, write):
    log = release / "cache/access.log"
    lines = [json.loads(line) for line in log.read_bytes().splitlines()]
    counts = {
        "requests": len(lines),
        "bytes": sum(line["bytes"] for line in lines),
        "malformed": 0,
        "objects": len({line["url"] for line in lines}),
        "responses": Counter(f"{line['method']} {line['status']}" for line in lines),
        "sites": Counter(line["site"] for line in lines),
    }
    assert losses(counts, json.loads(telcocdn("trace", str(log), "--json").out)) == []

    scenario = {
        "version": 1,
        "topology": "diamond",
        "catalog": {"generator": "trace"},
        "demand": {"trace": str(log)},
    }
    results = simulate(load_scenario(write("replay.json", scenario)), ["origin"])
    served = [line for line in lines if line["method"] == "GET" and line["status"] in (200, 206)]
    (metrics,) = results.rows()
    assert metrics["sessions"] == len(served)
    assert metrics["delivered_bytes"] == sum(line["bytes"] for line in served)

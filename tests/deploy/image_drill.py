"""What test_image.py does inside its namespaces: build the image, use it, and take notes."""

import ipaddress
import json
import os
import re
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from emulation.system.tools import run
from tests.deploy.compose_project import Project
from tests.deploy.image_builder import build
from tests.support.programs import AUTHORIZED, call

_CONTROLLER, _ORIGIN = "http://172.16.3.1:8090", "http://10.3.0.2:8000"
_FILM = "/film/manifest.mpd"
_ELSEWHERE = "192.0.2.3"
_FOUR_SITES = [f"--set={block}=diamond" for block in ("topology", "catalog", "demand")]


def build_and_use(report, folder, services, inventory, registries, outside):
    with _giving_way():
        image = build(folder, registries, f"/proc/{os.getpid()}/fd/{outside}")
    os.close(outside)  # That was the only way out.
    return use(image, services, inventory)


@contextmanager
def _giving_way():
    """Leave the cores to the tests beside this one, which stream in real time."""

    def set_niceness(value):
        os.setpriority(os.PRIO_PROCESS, 0, value)
        # Where this file exists, Linux first shares the cores among sessions, and this is one.
        with suppress(FileNotFoundError):
            Path("/proc/self/autogroup").write_text(str(value))

    before = os.getpriority(os.PRIO_PROCESS, 0)
    set_niceness(10)
    yield
    set_niceness(before)


def use(image, services, inventory):
    project = Project(image, services)
    deployed = [name for name, each in services.items() if "deployment" in each["profiles"]]
    return {
        "files": [each.name for each in (image.root / image.workdir[1:]).iterdir()],
        "help": project.run(_ELSEWHERE).output(),
        "deployment": _deployment(project, deployed, inventory),
        "demo": _demo(project),
    }


def _written(project):
    """Return the files, other than bytecode, that would be lost with the running containers."""
    return [
        str(file.relative_to(each.changes))
        for each in project.running.values()
        for file in each.changes.rglob("*")
        if file.is_file() and file.suffix != ".pyc"
    ]


def _listening(project, name):
    with project.at(*project.addresses(name)):
        return [line.split()[3] for line in run("ss", "-Hltn").splitlines()]


def _start(project, names):
    """Start the services, and return the controller's status once the plan is rolled out."""
    project.up("origin")
    project.wait_for("the origin", lambda: call("GET", _ORIGIN + _FILM).ok)
    for name in sorted(set(names) - {"origin"}):
        project.up(name)

    def ready():
        status = call("GET", f"{_CONTROLLER}/status").json()
        is_well = (status["state"], status["health"]) == ("ready", "healthy")
        return is_well and not status["current"]["caches_out"] and status

    return project.wait_for("the rollout", ready)


def _deployment(project, names, inventory):
    status, steering = _start(project, names), inventory["steering"]["url"]
    viewers = {
        name: _viewer(project, site, steering + _FILM) for name, site in inventory["sites"].items()
    }
    seen = {
        "status": status,
        "played": {name: json.loads(viewer.output()) for name, viewer in viewers.items()},
        "steering": call("GET", f"{steering}/_telcocdn/metrics").text,
        "listening": _listening(project, "controller"),
        "written": _written(project),
        "exits": project.down(),
        "status_in_new_containers": _start(project, names),
    }
    project.down()
    return seen


def _viewer(project, site, url):
    address = str(ipaddress.ip_network(site["viewers"][0])[2])

    def is_steered():
        with project.at(address):
            answer = call("GET", url, allow_redirects=False)
        return answer.headers.get("Location", "").startswith(site["caches"][0]["url"])

    project.wait_for(f"{address} to be steered to its own site", is_steered)
    return project.run(address, "play", url, "--abr=fixed", "--representation=0", "--json")


def _demo(project):
    demo = project.up("demo", *_FOUR_SITES)
    printed = project.wait_for("the demo", lambda: re.search(r"Open (\S+)\n", demo.log()))[1]
    page = f"http://{project.published('demo', urlsplit(printed).netloc)}"

    def watched():
        totals = call("GET", f"{page}/network").json()["demo"]
        return totals["sessions"] > totals["lost_sessions"]

    project.wait_for("a viewer to watch to the end", watched)
    return {
        "printed": printed,
        "page": call("GET", page).text,
        "status": call("GET", f"{page}/status").json(),
        "command": call("POST", f"{page}/plan", json={}, headers=AUTHORIZED).status_code,
        "written": _written(project),
        "exits": project.down(),
    }

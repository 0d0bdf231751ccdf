"""The live demo's routes, in front of the controller's."""

from typing import Any
from urllib.parse import parse_qsl

from controller.api.server import Answer, read_body
from controller.control.health import cut_off_from_origin
from emulation.faults import Faults
from emulation.live.screen import Screen
from emulation.live.viewers import Viewers
from emulation.testbed import Testbed
from telcocdn.errors import RunError
from telcocdn.formats.io.schema import Block, Name


class _LinkRequest(Block):
    between: tuple[Name, Name]
    broken: bool


class _CacheRequest(Block):
    site: Name
    broken: bool


class _CrowdRequest(Block):
    video: Name


class Front:
    """The demo's HTTP handler, which proxies the controller's API and adds the demo's routes."""

    def __init__(self, testbed: Testbed, viewers: Viewers) -> None:
        self._testbed, self._viewers, self._faults = testbed, viewers, Faults(testbed)
        self._screen = Screen(testbed, self._faults)

    def route(self, method: str, target: str, body: str) -> Answer:
        topology = self._testbed.scenario.topology
        path, _, query = target.partition("?")
        match method, path:
            case "GET", "/demo/video":
                return Answer.of(self._screen.describe(dict(parse_qsl(query)).get("name", "")))
            case "GET", "/demo/segment":
                return self._screen.segment(dict(parse_qsl(query)))
            case "POST", "/demo/link":
                link = read_body(_LinkRequest, body)
                self._faults.set(
                    "link", topology.link_between(*link.between).ends, broken=link.broken
                )
            case "POST", "/demo/cache":
                cache = read_body(_CacheRequest, body)
                self._faults.set("cache", (topology.site(cache.site),), broken=cache.broken)
            case "POST", "/demo/crowd":
                if not self._viewers.start_crowd(read_body(_CrowdRequest, body).video):
                    return Answer.error(409, "a crowd is watching already")
            case _:
                return self._pass_on(method, target, body)
        return Answer.of(self._state(), 202)

    def _pass_on(self, method: str, target: str, body: str) -> Answer:
        if not (path := target.partition("?")[0]).startswith("/"):
            return Answer.error(404, "no such route")
        try:
            answer = self._testbed.request(method, self._testbed.api + target, data=body.encode())
        except ConnectionError:
            raise RunError("the controller does not answer") from None
        if path == "/network" and answer.ok:
            return Answer.of(answer.json() | {"demo": self._state()})
        if path == "/history" and answer.ok:
            history = answer.json()
            return Answer.of(history | {"marks": history["marks"] + self._viewers.marks})
        return Answer(answer.status_code, answer.content, answer.headers["Content-Type"])

    def _state(self) -> dict[str, Any]:
        topology, faults = self._testbed.scenario.topology, [*self._faults.broken]
        cut = {(nodes[0], nodes[1]) for kind, nodes in faults if kind == "link"}
        return self._viewers.state() | {
            "broken": [[topology.names[node] for node in nodes] for _, nodes in faults],
            "cut_off": cut_off_from_origin(topology, cut),
        }

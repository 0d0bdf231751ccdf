"""The controller's routes. static/openapi.yaml describes them."""

import time
from importlib.resources import files
from urllib.parse import parse_qsl

import yaml
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import Field

from controller.api import views
from controller.api.metrics import metrics_text
from controller.api.server import Answer, read_body
from controller.control.rollout import Conflict
from controller.control.whereabouts import videos
from controller.forwarding import Forwarding
from controller.runtime import Runtime
from telcocdn.formats.io.schema import Block, Name

_STATIC = files("controller.api") / "static"
_PAGE = {
    "/": ("live.html", "text/html"),
    "/live.css": ("live.css", "text/css"),
    **{
        f"/{f.name}": (f.name, "text/javascript") for f in _STATIC.iterdir() if f.name[-3:] == ".js"
    },
}


class _PlanRequest(Block):
    planner: Name | None = None


class _DrainRequest(Block):
    site: Name
    drained: bool = True


class _PurgeRequest(Block):
    video: str = Field(max_length=4000)
    tenant: Name | None = None


def route(runtime: Runtime, method: str, target: str, body: str) -> Answer:
    path, _, query = target.partition("?")
    try:
        answer = _read(runtime, path, query) if method == "GET" else _change(runtime, path, body)
    except Conflict as error:
        return Answer.error(404 if method == "GET" else 409, error)
    return answer or Answer.error(404, "no such route; /openapi.json lists them")


def _read(runtime: Runtime, path: str, query: str) -> Answer | None:
    match path:
        case "/status":
            return Answer.of(views.status(runtime))
        case "/network":
            return Answer.of(views.network(runtime.loop))
        case "/history":
            return Answer.of(runtime.history.document(time.time()))
        case "/videos":
            return Answer.of(videos(runtime.loop))
        case "/video":
            name = dict(parse_qsl(query)).get("name", "")
            return Answer.of(runtime.whereabouts.of(runtime.loop, name))
        case "/plan":
            return Answer(200, views.plan(runtime.loop))
        case "/counters":
            forwarding = runtime.leading.forwarding if runtime.leading else Forwarding()
            return Answer.of(forwarding.traffic.read_now())
        case "/steering":
            return Answer(200, runtime.loop.steering(query))
        case "/metrics":
            return Answer(200, metrics_text(runtime), CONTENT_TYPE_LATEST)
        case "/openapi.json":
            return Answer.of(yaml.safe_load((_STATIC / "openapi.yaml").read_bytes()))
    return _page_file(path)


def _page_file(path: str) -> Answer | None:
    if path not in _PAGE:
        return None
    name, kind = _PAGE[path]
    return Answer(200, (_STATIC / name).read_bytes(), f"{kind}; charset=utf-8")


def _change(runtime: Runtime, path: str, body: str) -> Answer | None:
    if path == "/token":  # The server has checked it.
        return Answer.of({})
    if path == "/reload":
        read_body(Block, body)
        runtime.reload()
    else:
        with runtime.changing:
            match path:
                case "/plan":
                    runtime.loop.request_plan(read_body(_PlanRequest, body).planner)
                case "/drain":
                    request = read_body(_DrainRequest, body)
                    runtime.loop.set_drained(request.site, request.drained)
                case "/purge":
                    purge = read_body(_PurgeRequest, body)
                    runtime.loop.purge(purge.video, purge.tenant)
                case "/rollback":
                    read_body(Block, body)
                    runtime.loop.roll_back()
                case _:
                    return None
    return Answer.of(views.status(runtime), 202)

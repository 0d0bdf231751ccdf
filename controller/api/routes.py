"""The controller's routes. static/openapi.yaml describes them."""

from importlib.resources import files

import yaml
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import Field

from controller.api.metrics import metrics_text
from controller.api.server import Answer, read_body
from controller.api.views import Views
from controller.control.rollout import Conflict
from telcocdn.formats.io.schema import Block, Name

_STATIC = files("controller.api") / "static"
_PAGE = {
    "/": ("live.html", "text/html"),
    "/live.css": ("live.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("live", "map", "parts")},
}


class _PlanRequest(Block):
    planner: Name | None = None


class _DrainRequest(Block):
    site: Name
    drained: bool = True


class _PurgeRequest(Block):
    video: str = Field(max_length=4000)


def route(views: Views, method: str, path: str, body: str) -> Answer:
    try:
        answer = _read(views, path) if method == "GET" else _change(views, path, body)
    except Conflict as error:
        return Answer.error(404 if method == "GET" else 409, error)
    return answer or Answer.error(404, "no such route; /openapi.json lists them")


def _read(views: Views, path: str) -> Answer | None:
    match path:
        case "/status":
            return Answer.of(views.status())
        case "/network":
            return Answer.of(views.network())
        case "/plan":
            return Answer(200, views.plan())
        case "/counters":
            return Answer.of(views.stats.read_now())
        case "/steering":
            return Answer.of(views.steering())
        case "/metrics":
            return Answer(200, metrics_text(views), CONTENT_TYPE_LATEST)
        case "/openapi.json":
            return Answer.of(yaml.safe_load((_STATIC / "openapi.yaml").read_bytes()))
    return _page_file(path)


def _page_file(path: str) -> Answer | None:
    if path not in _PAGE:
        return None
    name, kind = _PAGE[path]
    return Answer(200, (_STATIC / name).read_bytes(), f"{kind}; charset=utf-8")


def _change(views: Views, path: str, body: str) -> Answer | None:
    match path:
        case "/plan":
            views.loop.request_plan(read_body(_PlanRequest, body).planner)
        case "/drain":
            request = read_body(_DrainRequest, body)
            views.loop.set_drained(request.site, request.drained)
        case "/purge":
            views.loop.purge(read_body(_PurgeRequest, body).video)
        case "/rollback":
            read_body(Block, body)
            views.loop.roll_back()
        case _:
            return None
    return Answer.of(views.status(), 202)

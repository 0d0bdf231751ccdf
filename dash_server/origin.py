"""The origin server: a folder served over HTTP, with a count of the bytes sent."""

import errno
import mimetypes
from pathlib import Path
from urllib.parse import unquote

from aiohttp import web

from dash_server.http.semantics import CORS, preflight
from dash_server.storage.objects import TYPES
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.site_plan import CONTROL_PATH


def origin_app(folder: Path) -> web.Application:
    """Serve the files under `folder`, following its symbolic links and hiding dot files."""
    sent = {"responses": 0, "bytes": 0}

    async def content(request: web.Request) -> web.StreamResponse:
        try:
            name = unquote(cache_key(request.rel_url.raw_path), errors="surrogateescape")
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        path = folder / name.lstrip("/")
        try:
            if "/." in name or not path.is_file():
                raise web.HTTPNotFound
        except OSError as error:
            raise (web.HTTPForbidden if error.errno == errno.EACCES else web.HTTPNotFound) from None
        kind = TYPES.get(path.suffix[1:].lower()) or mimetypes.guess_type(path.name)[0]
        return web.FileResponse(path, headers={"Content-Type": kind or "application/octet-stream"})

    async def count(request: web.Request, response: web.StreamResponse) -> None:
        if "Origin" in request.headers:
            response.headers.update(CORS)
        if isinstance(response, web.FileResponse) and response.status in (200, 206):
            sent["responses"] += 1
            sent["bytes"] += (response.content_length or 0) * (request.method == "GET")

    async def status(request: web.Request) -> web.Response:
        return web.json_response(sent)

    app = web.Application()
    app.on_response_prepare.append(count)
    app.router.add_get(f"{CONTROL_PATH}/status", status)
    app.router.add_get("/{path:.*}", content)
    app.router.add_options("/{path:.*}", answer_preflight)
    return app


async def answer_preflight(request: web.Request) -> web.Response:
    asked = request.headers.get("Access-Control-Request-Headers", "")
    return web.Response(status=204, headers=preflight(asked))

"""The origin server: a folder served over HTTP, with a count of the bytes sent.

An encoder may be writing a live channel into the folder.
"""

import asyncio
import errno
import mimetypes
import os
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress
from io import FileIO
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from aiohttp import web

from dash_server.http.semantics import CORS, preflight
from dash_server.storage.kinds import TYPES
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.manifests.presentation import MANIFEST_SUFFIXES, is_live
from telcocdn.formats.site_plan import CONTROL_PATH

_LIVE_LIFETIME = "max-age=1"
_CHUNK_BYTES = 2**16
_POLL_S = 0.02
_ABANDONED_S = 30.0
"""A file that has not grown for this long has lost its encoder."""


def origin_app(folder: Path) -> web.Application:
    """Serve the files under `folder`, following its symbolic links and hiding dot files."""
    sent, by_folder = {"responses": 0, "bytes": 0}, Counter[str]()

    def add_bytes(request: web.Request, size: int) -> None:
        sent["bytes"] += size
        by_folder[str(PurePosixPath(request.path).parent).rstrip("/") + "/"] += size

    async def content(request: web.Request) -> web.StreamResponse:
        try:
            name = unquote(cache_key(request.rel_url.raw_path), errors="surrogateescape")
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        if "/." in name:
            raise web.HTTPNotFound
        path = folder / name.lstrip("/")
        suffix = path.suffix.lower()
        kind = TYPES.get(suffix[1:]) or mimetypes.guess_type(path.name)[0]
        headers = {"Content-Type": kind or "application/octet-stream"}
        try:
            growing = None if suffix in MANIFEST_SUFFIXES or path.exists() else _open_growing(path)
            # The encoder may have renamed it just now, so look for the finished file again.
            if not growing and not path.is_file():
                raise web.HTTPNotFound
            if suffix in MANIFEST_SUFFIXES and await asyncio.to_thread(_is_live, path):
                headers["Cache-Control"] = _LIVE_LIFETIME
        except OSError as error:
            raise (web.HTTPForbidden if error.errno == errno.EACCES else web.HTTPNotFound) from None
        if not growing:
            return web.FileResponse(path, headers=headers)
        with growing:
            return await in_chunks(request, web.StreamResponse(headers=headers), growing, path)

    async def in_chunks(
        request: web.Request, response: web.StreamResponse, growing: FileIO, path: Path
    ) -> web.StreamResponse:
        try:
            await response.prepare(request)
            sent["responses"] += 1
            if request.method == "GET":
                async for chunk in _follow(growing, path):
                    await response.write(chunk)
                    add_bytes(request, len(chunk))
        except OSError:
            # Without the last chunk, no cache takes a part of the segment for the whole.
            if request.transport:
                request.transport.abort()
        return response

    async def count(request: web.Request, response: web.StreamResponse) -> None:
        if "Origin" in request.headers:
            response.headers.update(CORS)
        if isinstance(response, web.FileResponse) and response.status in (200, 206):
            sent["responses"] += 1
            add_bytes(request, (response.content_length or 0) * (request.method == "GET"))

    async def status(request: web.Request) -> web.Response:
        return web.json_response(sent)

    async def folders(request: web.Request) -> web.Response:
        return web.json_response(by_folder)

    app = web.Application()
    app.on_response_prepare.append(count)
    app.router.add_get(f"{CONTROL_PATH}/status", status)
    app.router.add_get(f"{CONTROL_PATH}/folders", folders)
    app.router.add_get("/{path:.*}", content)
    app.router.add_options("/{path:.*}", answer_preflight)
    return app


async def answer_preflight(request: web.Request) -> web.Response:
    asked = request.headers.get("Access-Control-Request-Headers", "")
    return web.Response(status=204, headers=preflight(asked))


def _is_live(manifest: Path) -> bool:
    with manifest.open("rb") as file:
        return is_live(file.read(_CHUNK_BYTES if manifest.suffix.lower() == ".mpd" else -1))


def _open_growing(path: Path) -> FileIO | None:
    """Open NAME.tmp, which FFmpeg writes a segment to and then renames, if it is being written."""
    aside = Path(f"{path}.tmp")
    with suppress(FileNotFoundError):
        if aside.is_file() and time.time() - aside.stat().st_mtime < _ABANDONED_S:
            return FileIO(aside)
    return None


async def _follow(growing: FileIO, path: Path) -> AsyncIterator[bytes]:
    """Yield a file as it grows, until it has become `path`. Raise OSError if it never will."""
    while True:
        state, finished = os.fstat(growing.fileno()), False
        with suppress(FileNotFoundError):
            finished = os.path.samestat(state, path.stat())
        while chunk := growing.read(_CHUNK_BYTES):
            yield chunk
        if finished:
            return
        if not state.st_nlink or time.time() - state.st_mtime > _ABANDONED_S:
            raise OSError(f"{path} was left unfinished")
        await asyncio.sleep(_POLL_S)

"""The reader of upstream responses, which refuses one that is cut short or has the wrong range."""

import re
from contextlib import suppress
from urllib.parse import urljoin

import aiohttp

from dash_server.delivery.inflight import InflightFetch, PartialResponse
from dash_server.http.server import HttpError
from dash_server.storage.objects import MAX_WHOLE_BYTES, Content, Delivery, Piece, read_metadata
from dash_server.transcoding.mp4 import is_cut_short
from telcocdn.formats.http.cache_status import Served, read_served
from telcocdn.model.delivery import ORIGIN, Source

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})")
_PASSED_WITH_ERRORS = "Cache-Control", "Content-Range", "Retry-After", "WWW-Authenticate"


class UpstreamError(HttpError):
    """A failed fetch, with the status and headers that the viewer should get."""


async def receive(
    response: aiohttp.ClientResponse,
    server: tuple[str, str],
    piece: Piece,
    asked_s: float,
    inflight: InflightFetch | None,
    held: Content | None,
) -> Delivery:
    """Read a response into a piece. `server` is the sender's name and URL."""
    (name, base), given = server, response.headers.copy()
    given["Cache-Control"] = ", ".join(given.getall("Cache-Control", ()))
    if response.status == 304 and held:
        for header, text in held.metadata.headers.items():
            if header == "Content-Type" or (header != "Date" and not given.get(header)):
                given[header] = text
        confirmed = read_metadata(piece.key, held.metadata.size, given, asked_s)
        return Delivery(held._replace(metadata=confirmed), Served(Source.LOCAL))
    if response.status not in (200, 206):
        await response.content.read(2**16)  # A short body is read, to keep the connection.
        raise _error(response, name, base)

    size, offset, length, skip = _extent(response, name, piece)
    chain, there = given.get("Cache-Status", ""), read_served(response.headers)
    metadata = read_metadata(piece.key, size, given, asked_s)
    if name != ORIGIN and there.source is Source.TRANSCODED:
        metadata, source = metadata._replace(transcoded=True), Source.TRANSCODED
    else:
        from_origin = name == ORIGIN or (chain and there.source is Source.ORIGIN)
        source = Source.ORIGIN if from_origin else Source.PEER
        if name != ORIGIN and given.get("Accept-Ranges") == "none":
            metadata = metadata.as_copy_of_transcode()
    plain = chain.isascii() and chain.isprintable() and len(chain) < 2000
    served = Served(source, transcode_s=there.transcode_s, upstream=chain if plain else "")
    partial_response = PartialResponse(metadata, served, offset, length)
    # Only the connection's end marks the end of such a body, and a crash looks the same.
    unframed = "Content-Length" not in given and "chunked" not in given.get("Transfer-Encoding", "")
    # A manifest may be rewritten, and no other server could finish a transcoded segment.
    streams = metadata.has_ranges and not (metadata.is_manifest or unframed)
    body = await _read_body(response, name, partial_response, skip, inflight if streams else None)
    if unframed and length is None and is_cut_short(body):
        raise UpstreamError(502, f"{name} sent part of a segment")
    if metadata.is_manifest and name == ORIGIN and size in (None, len(body)):
        # Players would go past the cache.
        body, size = body.replace(f"{base}/".encode(), b"/"), None
    if unframed and length is None and not metadata.is_manifest:
        metadata = metadata._replace(headers={**metadata.headers, "Cache-Control": "no-store"})
    metadata = metadata._replace(size=len(body) if size is None else size)
    return Delivery(Content(body, metadata, offset), served)


def _extent(
    response: aiohttp.ClientResponse, name: str, piece: Piece
) -> tuple[int | None, int, int | None, int]:
    """Return the object's size, the offset and length of the piece, and the bytes ahead of it."""
    encoded = response.headers.get("Content-Encoding", "identity").lower() != "identity"
    first, last = piece.span or Piece.slice_at(piece.key, 0).span or (0, 0)
    if response.status == 206:
        found = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        start, end, size = map(int, found.groups()) if found else (-1, -1, 0)
        if encoded or not piece.span or (start, end) != (first, min(last, size - 1)) or end < start:
            raise UpstreamError(502, f"{name} sent another range than it was asked for")
        return size, first, end - first + 1, 0
    whole = None if encoded else response.content_length
    if whole is None or whole <= MAX_WHOLE_BYTES:
        return whole, 0, whole, 0
    if first >= whole:
        raise UpstreamError(416, "past the end", {"Content-Range": f"bytes */{whole}"})
    return whole, first, min(last + 1, whole) - first, first


async def _read_body(
    response: aiohttp.ClientResponse,
    name: str,
    partial_response: PartialResponse,
    skip: int,
    inflight: InflightFetch | None,
) -> bytes:
    data, length = partial_response.data, partial_response.length
    while len(data) != length and (chunk := await response.content.readany()):
        data += chunk[skip : None if length is None else skip + length - len(data)]
        skip = max(0, skip - len(chunk))
        if len(data) > MAX_WHOLE_BYTES:
            limit = MAX_WHOLE_BYTES // 2**20
            raise UpstreamError(502, f"{name} sent over {limit} MiB without stating the length")
        if inflight:
            inflight.announce(partial_response)
    if length not in (None, len(data)):
        raise UpstreamError(502, f"{name} sent less than it had stated")
    return bytes(data)


def _error(response: aiohttp.ClientResponse, name: str, base: str) -> UpstreamError:
    status = response.status
    headers = {header: response.headers.get(header, "") for header in _PASSED_WITH_ERRORS}
    if 300 <= status < 400 and (location := response.headers.get("Location")):
        with suppress(ValueError):
            target = urljoin(str(response.url), location)
            inside = target.startswith(f"{base}/") and not target.startswith(f"{base}//")
            headers["Location"] = target.removeprefix(base) if inside else target
    passed = {key: text for key, text in headers.items() if text.isascii() and text.isprintable()}
    passed = {key: text for key, text in passed.items() if text}
    known = 400 <= status < 600 or "Location" in passed
    return UpstreamError(status if known else 502, f"{name} answered {status}", passed)

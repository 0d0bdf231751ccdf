"""The reader of upstream responses, which refuses one that is cut short or has the wrong range."""

import errno
import re
import time
import zlib
from contextlib import suppress
from functools import lru_cache
from urllib.parse import urljoin

from dash_server.delivery.inflight import InflightFetch, PartialResponse
from dash_server.delivery.messages import Step, UpstreamError
from dash_server.http.client import BadAnswerError, BusyError, Client
from dash_server.http.failures import without_credentials
from dash_server.storage.objects import (
    MAX_WHOLE_BYTES,
    Body,
    Chunk,
    Content,
    Delivery,
    Piece,
    read_metadata,
)
from dash_server.transcoding.mp4 import is_cut_short
from telcocdn.formats.http.cache_status import Served, read_served
from telcocdn.model.delivery import ORIGIN, Source
from telcocdn.tls import connection_failure

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})")
_PASSED_WITH_ERRORS = "Cache-Control", "Content-Range", "Retry-After", "WWW-Authenticate"
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}
_MAX_ERROR_BYTES = 2**16
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


async def fetch(
    client: Client, step: Step, piece: Piece, inflight: InflightFetch, held: Content | None
) -> Delivery:
    """Ask one server for a piece, or with `held`, whether that copy is still good."""
    lines = step.lines
    if piece.span:
        lines += "Range: bytes={}-{}\r\n".format(*piece.span)
    if held:
        known = held.metadata.headers
        lines += "".join(f"{ask}: {known[n]}\r\n" for n, ask in _VALIDATORS.items() if n in known)
    target = piece.key
    if "+" in target:  # S3 reads a bare + in a path as a space.
        path, mark, query = target.partition("?")
        target = path.replace("+", "%2B") + mark + query
    response = _Response(step, piece, inflight, held)
    try:
        await client.request("GET", step.url, target, lines, step.timeouts, response)
        return response.delivery()
    except (OSError, BadAnswerError, BusyError, zlib.error) as error:
        raise failure_of(error, step.site) from None


def failure_of(error: Exception, site: str) -> UpstreamError:
    cause, name = connection_failure(error), "the origin" if site == ORIGIN else site
    is_ours = isinstance(error, BusyError) or (
        isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE)
    )
    if is_ours:
        return UpstreamError(503, f"{name} cannot be asked: {cause}")
    status = 504 if isinstance(error, TimeoutError) else 502
    failure = UpstreamError(status, f"{name} did not deliver: {cause}")
    failure.cause, failure.is_unreachable = cause, isinstance(error, OSError)
    return failure


@lru_cache(maxsize=256)
def _served_by(chain: str, timing: str, is_origin: bool, is_sibling: bool) -> Served:
    """Return how this cache has served what another server says that it served so."""
    there = read_served({"Cache-Status": chain, "Server-Timing": timing})
    if is_origin or (chain and there.source is Source.ORIGIN):
        source = Source.ORIGIN
    else:
        source = there.source if is_sibling or there.source is Source.TRANSCODED else Source.PEER
    plain = chain.isascii() and chain.isprintable() and len(chain) < 2000
    fallback = is_sibling and there.fallback
    return Served(source, True, False, fallback, there.transcode_s, chain if plain else "")


class _Response:
    """One response while it arrives."""

    _known: Delivery | UpstreamError | None = None
    """The outcome, if the head has decided it."""
    _skip = _error_bytes = 0
    _decoder: "zlib._Decompress | None" = None

    def __init__(
        self, step: Step, piece: Piece, inflight: InflightFetch, held: Content | None
    ) -> None:
        self._step, self._piece, self._inflight, self._held = step, piece, inflight, held
        self._asked_s = time.time()

    def take_head(self, status: int, given: dict[str, str]) -> None:
        step, key, held = self._step, self._piece.key, self._held
        if status == 304 and held:
            for header, text in held.metadata.headers.items():
                if header == "Content-Type" or (header != "Date" and not given.get(header.lower())):
                    given[header.lower()] = text
            confirmed = read_metadata(key, held.metadata.size, given, self._asked_s)
            self._known = Delivery(held._replace(metadata=confirmed), Served(Source.LOCAL))
            return
        if status not in (200, 206):
            self._known = _error(status, given, step, key)
            return
        if (coding := given.get("content-encoding", "identity").lower()) != "identity":
            if coding not in ("gzip", "deflate"):
                raise BadAnswerError(f"its answer has the content coding {coding!r:.40}")
            self._decoder = zlib.decompressobj(_GZIP_OR_ZLIB)
        size, offset, length, self._skip = self._extent(status, given)
        metadata, is_origin = read_metadata(key, size, given, self._asked_s), step.site == ORIGIN
        chain, timing = given.get("cache-status", ""), given.get("server-timing", "")
        served = _served_by(chain, timing, is_origin, step.is_sibling)
        if served.source is Source.TRANSCODED:
            metadata = metadata._replace(transcoded=True)
        elif not is_origin and given.get("accept-ranges") == "none":
            metadata = metadata.as_copy_of_transcode()
        self._partial = PartialResponse(metadata, served, offset, length, Body())
        # Only the connection's end marks the end of such a body, and a crash looks the same.
        self._is_unframed = "content-length" not in given and (
            "chunked" not in given.get("transfer-encoding", "").lower()
        )
        # A manifest may be rewritten, and no other server could finish a transcoded segment.
        self._streams = metadata.has_ranges and not (metadata.is_manifest or self._is_unframed)

    def take_data(self, data: Chunk) -> bool:
        if self._known:  # A short body is read, to keep the connection.
            self._error_bytes += len(data)
            return self._error_bytes > _MAX_ERROR_BYTES
        if self._inflight.origin_heard_s:
            self._inflight.origin_heard_s = time.monotonic()
        body, length = self._partial.body, self._partial.length
        if self._decoder:
            data = self._decoder.decompress(data, MAX_WHOLE_BYTES + 1 - body.size)
        if self._skip:
            data, self._skip = data[self._skip :], max(0, self._skip - len(data))
        is_too_much = length is not None and len(data) > length - body.size
        if data := data[: (length or 0) - body.size] if is_too_much else data:
            body.append(data)
        if body.size > MAX_WHOLE_BYTES:
            limit = f"{MAX_WHOLE_BYTES // 2**20} MiB"
            raise UpstreamError(
                502, f"{self._step.site} sent over {limit} without stating the length"
            )
        if self._streams and body.size != length:
            self._inflight.announce(self._partial)
        return is_too_much

    def delivery(self) -> Delivery:
        if isinstance(known := self._known, UpstreamError):
            self._known = None  # It would refer back to this through its traceback.
            raise known
        if known:
            return known
        (metadata, served, offset, length, body), name = self._partial, self._step.site
        if length not in (None, body.size) or (self._decoder and not self._decoder.eof):
            raise UpstreamError(502, f"{name} sent less than it had stated")
        is_doubtful = self._is_unframed and length is None
        if is_doubtful and is_cut_short(bytes(body)):
            raise UpstreamError(502, f"{name} sent part of a segment")
        if metadata.is_manifest and name == ORIGIN and metadata.size in (None, body.size):
            # Players would go past the cache.
            body = Body(bytes(body).replace(f"{self._step.url}/".encode(), b"/"))
            metadata = metadata._replace(size=None)
        if is_doubtful and not metadata.is_manifest:
            metadata = metadata._replace(headers={**metadata.headers, "Cache-Control": "no-store"})
        if metadata.size is None:
            metadata = metadata._replace(size=body.size)
        return Delivery(Content(body, metadata, offset), served)

    def _extent(
        self, status: int, given: dict[str, str]
    ) -> tuple[int | None, int, int | None, int]:
        """Return the object's size, the piece's offset and length, and the bytes ahead of it."""
        piece, stated = self._piece, given.get("content-length")
        whole = None if self._decoder or stated is None else int(stated)
        if status == 200 and (whole is None or whole <= MAX_WHOLE_BYTES):
            return whole, 0, whole, 0
        first, last = piece.span or Piece.slice_at(piece.key, 0).span or (0, 0)
        if status == 206:
            found = _CONTENT_RANGE.fullmatch(given.get("content-range", ""))
            start, end, size = map(int, found.groups()) if found else (-1, -1, 0)
            is_asked = piece.span and (start, end) == (first, min(last, size - 1)) and start <= end
            if self._decoder or not is_asked:
                raise UpstreamError(
                    502, f"{self._step.site} sent another range than it was asked for"
                )
            return size, first, end - first + 1, 0
        assert whole
        if first >= whole:
            raise UpstreamError(416, "past the end", {"Content-Range": f"bytes */{whole}"})
        return whole, first, min(last + 1, whole) - first, first


def _error(status: int, given: dict[str, str], step: Step, key: str) -> UpstreamError:
    headers, base = {name: given.get(name.lower(), "") for name in _PASSED_WITH_ERRORS}, step.url
    if 300 <= status < 400 and (location := given.get("location")):
        base = without_credentials(base)
        with suppress(ValueError):
            target = urljoin(base + key, location)
            inside = target.startswith(f"{base}/") and not target.startswith(f"{base}//")
            headers["Location"] = target.removeprefix(base) if inside else target
    passed = {name: text for name, text in headers.items() if text.isascii() and text.isprintable()}
    passed = {name: text for name, text in passed.items() if text}
    known = 400 <= status < 600 or "Location" in passed
    return UpstreamError(status if known else 502, f"{step.site} answered {status}", passed)

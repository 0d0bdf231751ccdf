"""The reader of upstream responses, which refuses one that is cut short or has the wrong range."""

import errno
import re
import time
from functools import lru_cache
from urllib.parse import urlsplit

from dash_server.delivery.forwarding import local_location, sendable, to_origin
from dash_server.delivery.inflight import InflightFetch, PartialResponse
from dash_server.delivery.messages import Ask, Lead, Role, Step, UpstreamError
from dash_server.delivery.presentation import decoded, may_rewrite, needs_decoding
from dash_server.http.client import BadAnswerError, BusyError, Client
from dash_server.http.failures import without_credentials
from dash_server.providers.addressing import peer_path
from dash_server.storage.freshness import Asking, conditions, confirmed_headers, read_metadata
from dash_server.storage.kinds import is_text
from dash_server.storage.objects import (
    MAX_WHOLE_BYTES,
    Body,
    Chunk,
    Content,
    Delivery,
    Metadata,
    Piece,
)
from dash_server.transcoding.mp4 import is_cut_short
from telcocdn.formats.http.cache_keys import TENANT_MARK, split_tenant
from telcocdn.formats.http.cache_status import Served, read_served
from telcocdn.formats.manifests.rewriting import Rewriting, rewritten
from telcocdn.model.delivery import ORIGIN, Source
from telcocdn.tls import connection_failure

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})", re.IGNORECASE)
_MAX_ERROR_BYTES = 2**16
_TEXT_STARTS = b"#EXTM3U", b"<MPD", b"<?xml", b"\xef\xbb\xbf#EXT", b"\xef\xbb\xbf<"


async def fetch(
    client: Client, step: Step, lead: Lead, ask: Ask, inflight: InflightFetch, held: Content | None
) -> Delivery:
    """Ask one server for a piece, or with `held`, whether that copy is still good."""
    lines, target, root = step.lines, lead.piece.key, ""
    if target.startswith(TENANT_MARK):
        target, root = split_tenant(target)[1], "" if step.origins else peer_path(target)
    if ask.target and ask.target != target and step.may_ask_origin:
        target = sendable(ask.target)
    if step.origins:
        lines += to_origin(ask.asking.lines)
    if lead.piece.span:
        lines += "Range: bytes={}-{}\r\n".format(*lead.piece.span)
    # An origin may keep a live manifest's validator, and a parent would then confirm an old one.
    asked = (
        conditions(held.metadata)
        if held and (step.origins or not held.metadata.is_manifest)
        else ""
    )
    response, lines = _Response(step, lead, ask, inflight, held if asked else None), lines + asked
    try:
        await client.request("GET", step.url, root + target, lines, step.timeouts, response)
    except (OSError, BadAnswerError, BusyError) as error:
        raise failure_of(error, step.site) from None
    return response.delivery() or await fetch(client, step, lead, ask, inflight, None)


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


def _unless_mislabelled(metadata: Metadata, body: Body) -> Metadata:
    """Keep a manifest that has a segment's type from being fresh for ever."""
    if body.size and bytes(body.chunks[0][:8]).startswith(_TEXT_STARTS):
        return (
            metadata
            if is_text(metadata.headers["Content-Type"])
            else metadata._replace(lifetime_s=0)
        )
    return metadata


def _may_name(manifest: bytes, origin: str) -> bool:
    """Say quickly whether a manifest may hold a URL that the cache must shorten to a path."""
    parts = urlsplit(origin)
    return bool(parts.path) or (parts.hostname or "").encode() in manifest.lower()


class _Response:
    """One response while it arrives."""

    _known: Delivery | UpstreamError | None = None
    """The outcome, if the head has decided it."""
    _may_echo = False
    """Set for a text that was asked for with parameters outside the key."""
    _is_void = False
    """Set for a 304 that is about another response than the one held."""
    _skip = _error_bytes = 0

    def __init__(
        self, step: Step, lead: Lead, ask: Ask, inflight: InflightFetch, held: Content | None
    ) -> None:
        self._step, self._lead, self._ask, self._inflight = step, lead, ask, inflight
        self._held, self._asked_s = held, time.time()

    def take_head(self, status: int, given: dict[str, str]) -> None:
        step, held = self._step, self._held
        if status == 304 and held:
            if updated := confirmed_headers(held.metadata, given):
                confirmed = self._metadata(held.metadata.status, held.metadata.size, updated)
                self._known = Delivery(held._replace(metadata=confirmed), Served(Source.LOCAL))
            self._is_void = not updated
            return
        if status == 304 or status > 999:
            raise BadAnswerError(f"it answered {status} to a plain request")
        if step.origins and "location" in given:
            given["location"] = local_location(given["location"], step.origins + step.aliases)
        size, offset, length, self._skip = self._extent(status, given)
        metadata = self._metadata(200 if status == 206 else status, size, given)
        chain, timing = given.get("cache-status", ""), given.get("server-timing", "")
        served = _served_by(chain, timing, bool(step.origins), step.is_sibling)
        if not step.origins:
            if not (metadata.status == 200 and metadata.is_storable):
                self._known = self._refusal(metadata)
            if served.source is Source.TRANSCODED:
                metadata = metadata._replace(transcoded=True)
            elif given.get("accept-ranges") == "none":
                metadata = metadata.as_copy_of_transcode()
        self._partial = PartialResponse(metadata, served, offset, length, Body())
        # Only the connection's end marks the end of such a body, and a crash looks the same.
        self._is_unframed = length is None and (
            "chunked" not in given.get("transfer-encoding", "").lower()
        )
        # A manifest may be rewritten, and no other server could finish a transcoded segment.
        is_whole_first = metadata.is_manifest or self._is_unframed or metadata.status != 200
        if self._ask.asking.hidden:
            self._may_echo = is_text(metadata.headers.get("Content-Type", ""))
        self._streams = metadata.has_ranges and not (is_whole_first or self._may_echo)

    def take_data(self, data: Chunk) -> bool:
        if self._known:  # A short body is read, to keep the connection.
            self._error_bytes += len(data)
            return self._error_bytes > _MAX_ERROR_BYTES
        if self._inflight.origin_heard_s:
            self._inflight.origin_heard_s = time.monotonic()
        body, length = self._partial.body, self._partial.length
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

    def delivery(self) -> Delivery | None:
        """Return what has come, or None if the server must be asked without a condition."""
        if isinstance(known := self._known, UpstreamError):
            self._known = None  # It would refer back to this through its traceback.
            raise known
        if known or self._is_void:
            return known
        (metadata, served, offset, length, body), name = self._partial, self._step.site
        if length not in (None, body.size):
            raise UpstreamError(502, f"{name} sent less than it had stated")
        if self._is_unframed and metadata.status == 200 and is_cut_short(bytes(body)):
            raise UpstreamError(502, f"{name} sent part of a segment")
        if self._is_unframed and metadata.lifetime_s is None and not metadata.is_manifest:
            headers = {**metadata.headers, "Cache-Control": "no-store"}
            metadata = metadata._replace(headers=headers, is_storable=False)
        if metadata.size is None:
            metadata = metadata._replace(size=body.size)
        if not self._lead.planned_s and metadata.lifetime_s is None and not offset:
            metadata = _unless_mislabelled(metadata, body)
        content = Content(body, metadata, offset)
        if metadata.is_manifest and body.size == metadata.size:
            content = self._manifest(content)
        return Delivery(self._kept_private(content) if self._may_echo else content, served)

    def _metadata(self, status: int, size: int | None, given: dict[str, str]) -> Metadata:
        asking, lead = self._ask.asking, self._lead
        if asking.lines and not self._step.origins:  # A peer has not heard the viewer's headers.
            asking = Asking(hidden=asking.hidden)
        key, asked_s = lead.piece.key, self._asked_s
        return read_metadata(key, status, size, given, asked_s, asking, lead.planned_s)

    def _refusal(self, metadata: Metadata) -> UpstreamError | None:
        """Return why a peer's response is not to be used, if it is not."""
        step, status = self._step, metadata.status
        if status in (404, 410) and step.is_final and metadata.is_shared:
            return None
        if status == 200 and metadata.is_shared:
            return None
        if status == 200 and self._ask.role is not Role.VIEWER:
            return None  # The viewer's own cache will ask again, and one between need not too.
        if status >= 500 and step.is_sibling:
            return None
        refusal = UpstreamError(status if status >= 400 else 502, f"{step.site} answered {status}")
        refusal.is_personal = status < 400 or (step.is_final and status < 500)
        return refusal

    def _manifest(self, content: Content) -> Content:
        """Return a manifest as it is stored: readable, and with paths for the origin's URLs."""
        if needs_decoding(content.metadata):
            content = decoded(content)
        text, metadata = bytes(content.body), content.metadata
        origins = (*map(without_credentials, self._step.origins), *self._step.aliases)
        # Players would go past the cache.
        if any(_may_name(text, url) for url in origins) and may_rewrite(content):
            path = split_tenant(self._lead.piece.key)[1].partition("?")[0]
            if (changed := rewritten(text, Rewriting(path, origins))) != text:
                text, metadata = changed, metadata.of_other_bytes(len(changed), is_equivalent=True)
        return Content(Body(text), metadata)

    def _kept_private(self, content: Content) -> Content:
        """Mark a text as private if the origin has copied the viewer's token into it."""
        is_coded = needs_decoding(content.metadata) and content.length == content.metadata.size
        text = bytes((decoded(content) if is_coded else content).body)
        if not self._ask.asking.is_echoed(text.decode(errors="replace")):
            return content
        headers = {**content.metadata.headers, "Cache-Control": "private"}
        headers.pop("CDN-Cache-Control", None)
        marked = content.metadata._replace(headers=headers, is_storable=False, is_shared=False)
        return content._replace(metadata=marked)

    def _extent(
        self, status: int, given: dict[str, str]
    ) -> tuple[int | None, int, int | None, int]:
        """Return the object's size, the piece's offset and length, and the bytes ahead of it."""
        piece, stated = self._lead.piece, given.get("content-length")
        whole = 0 if status == 204 else None if stated is None else int(stated)
        if status != 206 and (whole is None or whole <= MAX_WHOLE_BYTES):
            return whole, 0, whole, 0
        first, last = piece.span or Piece.slice_at(piece.key, 0).span or (0, 0)
        if status == 206:
            found = _CONTENT_RANGE.fullmatch(given.get("content-range", ""))
            start, end, size = map(int, found.groups()) if found else (-1, -1, 0)
            if not (piece.span and (start, end) == (first, min(last, size - 1)) and start <= end):
                name = self._step.site
                failure = UpstreamError(502, f"{name} sent another range than it was asked for")
                failure.is_unsliceable = given.get("content-range", "").endswith("/*")
                raise failure
            return size, first, end - first + 1, 0
        assert whole
        if status != 200:
            raise BadAnswerError(f"its answer of status {status} is too long")
        if first >= whole:
            raise UpstreamError(416, "past the end", {"Content-Range": f"bytes */{whole}"})
        return whole, first, min(last + 1, whole) - first, first

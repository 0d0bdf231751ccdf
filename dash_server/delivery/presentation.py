"""The changes to a response on its way to one viewer. Stores and peers have it without them."""

import asyncio
import zlib
from collections import OrderedDict
from urllib.parse import quote

from dash_server.delivery.forwarding import viewers_location
from dash_server.delivery.messages import Router, UpstreamError
from dash_server.http.fields import accepts
from dash_server.providers.addressing import Address
from dash_server.storage.freshness import directives_of
from dash_server.storage.objects import MAX_WHOLE_BYTES, Body, Content, Metadata
from telcocdn.formats.http.cache_keys import split_tenant
from telcocdn.formats.manifests.rewriting import Rewriting, rewritten

_DECODABLE = {"gzip": "gzip", "x-gzip": "gzip", "deflate": "deflate"}
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_STAND_IN = "TelcocdnToken{}Value"
_REMEMBERED_BYTES = 64 * 10**6


def needs_decoding(metadata: Metadata, accept_encoding: str = "") -> bool:
    """Say whether a response has a content coding that a client lacks and the cache can undo."""
    coding = _DECODABLE.get(metadata.headers.get("Content-Encoding", "").lower())
    return bool(coding and metadata.size != 0 and not accepts(accept_encoding, coding))


def decoded(content: Content) -> Content:
    """Undo a whole object's content coding."""
    data, rest = b"", bytes(content.body)
    has_header = rest[:2] == b"\x1f\x8b" or (rest[:1] and rest[0] % 16 == 8)
    is_bare = content.metadata.headers["Content-Encoding"].lower() == "deflate" and not has_header
    try:
        while rest and len(data) <= MAX_WHOLE_BYTES:  # A file of gzip may have several members.
            decoder = zlib.decompressobj(-zlib.MAX_WBITS if is_bare else _GZIP_OR_ZLIB)
            data += decoder.decompress(rest, MAX_WHOLE_BYTES + 1 - len(data))
            rest = decoder.unused_data.lstrip(b"\0")
            if not decoder.eof and len(data) <= MAX_WHOLE_BYTES:
                raise zlib.error
    except zlib.error:
        raise UpstreamError(502, "the origin's compressed answer is damaged") from None
    if len(data) > MAX_WHOLE_BYTES:
        raise UpstreamError(502, f"the origin's answer expands to over {len(data) // 2**20} MiB")
    return Content(Body(data), content.metadata.of_other_bytes(len(data), is_equivalent=True))


def may_rewrite(content: Content) -> bool:
    metadata = content.metadata
    is_whole = content.length == metadata.size and "Content-Encoding" not in metadata.headers
    return is_whole and not directives_of(metadata.headers).has("no-transform")


class Presenter:
    """One worker's maker of viewers' responses. It keeps the manifests that it last rewrote."""

    def __init__(self, router: Router) -> None:
        self._router, self._bytes = router, 0
        self._rewritten: OrderedDict[tuple[bytes, Rewriting], bytes] = OrderedDict()

    async def present(self, content: Content, address: Address, accept_encoding: str) -> Content:
        """Return a whole object as a viewer is to get it."""
        if needs_decoding(content.metadata, accept_encoding):
            content = await asyncio.to_thread(decoded, content)
        metadata = content.metadata
        if location := metadata.headers.get("Location"):
            headers = {**metadata.headers, "Location": viewers_location(location, address)}
            content = content._replace(metadata=metadata._replace(headers=headers))
        if metadata.is_manifest and may_rewrite(content):
            return await self._manifest(content, address)
        return content

    async def _manifest(self, content: Content, address: Address) -> Content:
        """Steer the viewer, and have its player send its token for each segment."""
        pathways, steering_url = await self._router.steering(address.key)
        root = address.root if pathways or address.is_below_root else ""
        if not (pathways or root or address.token):
            return content
        query = "&".join(f"{name}={_STAND_IN.format(n)}" for n, name in enumerate(address.token))
        path, given = split_tenant(address.key)[1].partition("?")[0], bytes(content.body)
        text = self._form(given, Rewriting(path, (), root, query, pathways, steering_url))
        if text == given:
            return content
        for number, value in enumerate(address.token.values()):
            safe = quote(value, "%=", errors="surrogateescape")
            text = text.replace(_STAND_IN.format(number).encode(), safe.encode())
        return Content(Body(text), content.metadata.of_other_bytes(len(text), is_equivalent=False))

    def _form(self, manifest: bytes, how: Rewriting) -> bytes:
        if (text := self._rewritten.get((manifest, how))) is not None:
            self._rewritten.move_to_end((manifest, how))
            return text
        text = self._rewritten[manifest, how] = rewritten(manifest, how)
        self._bytes += len(manifest) + len(text) + 1000
        while self._bytes > _REMEMBERED_BYTES:
            (given, _), made = self._rewritten.popitem(last=False)
            self._bytes -= len(given) + len(made) + 1000
        return text

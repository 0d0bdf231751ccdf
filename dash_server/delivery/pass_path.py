"""The pass path: requests that go to their provider's origin alone, and whose answers are not kept.

These are the requests with `Authorization`, and those with another method than GET or HEAD.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

from dash_server.delivery.forwarding import local_location, passed_lines, sendable, viewers_location
from dash_server.delivery.messages import Router
from dash_server.delivery.upstream import origin_timeouts
from dash_server.delivery.upstream_response import failure_of
from dash_server.http.client import SAFE_METHODS, UNSENT, BadAnswerError, BusyError, Client
from dash_server.http.fields import HOP_BY_HOP, end_to_end, field_lines
from dash_server.http.request import HttpError, Request
from dash_server.http.semantics import for_players, served_lines
from dash_server.providers.addressing import Address
from dash_server.storage.objects import MAX_WHOLE_BYTES, Chunk
from dash_server.telemetry.access_log import RequestLog
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.http.cache_status import Served
from telcocdn.model.delivery import ORIGIN, Source

_NOT_PASSED = HOP_BY_HOP | {"alt-svc", "content-length"}
_PASSED = Served(Source.ORIGIN, passed=True)
_MOST_CACHES = 8
_LONGEST_S = 86_400.0


class PassPath(NamedTuple):
    """The parts of a worker that pass a request on."""

    client: Client
    router: Router
    request_log: RequestLog

    async def serve(self, request: Request, address: Address) -> None:
        try:
            await self.relay(request, address)
        except HttpError as error:
            request.refuse(for_players(error))
        finally:
            self.request_log.note(request, served=_PASSED)

    async def relay(self, request: Request, address: Address) -> None:
        """Pass a request on and its response back, or raise an error before anything is sent."""
        if request.header(b"via").count("telcocdn") >= _MOST_CACHES:
            raise HttpError(508, "the origin leads back to this cache")
        origins, is_safe = address.provider.origins, request.method in SAFE_METHODS
        message = sendable(address.target), passed_lines(request)
        for url in origins:
            is_last = url == origins[-1]
            response = _Response(request, address, url, self.request_log.site, is_last)
            # The origin may take its time over a request that cannot be sent again.
            timeouts = origin_timeouts(has_backup=not is_last)._replace(total_s=_LONGEST_S)
            if not is_safe:
                timeouts = timeouts._replace(silence_s=origin_timeouts(has_backup=False).silence_s)
            sent = bytes(request.body or b""), lambda: request.connection.blocked
            try:
                await self.client.request(request.method, url, *message, timeouts, response, *sent)
                break
            except (OSError, BadAnswerError, BusyError) as error:
                if request.status:
                    raise ConnectionAbortedError from error
                if is_last or not (is_safe or UNSENT in getattr(error, "__notes__", ())):
                    raise failure_of(error, ORIGIN) from None
        if not is_safe:
            for key in response.changed_keys():
                await self.router.invalidate(key)
            response.send_held()
        request.finish()


class _Response:
    """The origin's response, which goes on as it comes.

    That to an unsafe request is held back until what it has changed has left the store.
    """

    def __init__(
        self, request: Request, address: Address, url: str, site: str, is_last: bool
    ) -> None:
        self._request, self._address, self._site, self._is_last = request, address, site, is_last
        self._origins = url, *address.provider.origins, *address.provider.aliases
        self._held = None if request.method in SAFE_METHODS else bytearray()

    def take_head(self, status: int, given: dict[str, str]) -> None:
        if status >= 500 and self._held is None and not self._is_last:
            raise BadAnswerError(f"it answered {status}")
        self._status, self._headers = status, end_to_end(given, _NOT_PASSED)
        if self._held is None:
            self._begin(int(given["content-length"]) if "content-length" in given else None)
            self._request.write(b"")

    def take_data(self, data: Chunk) -> bool:
        if self._held is None:
            self._request.write(bytes(data))
        elif len(self._held) + len(data) > MAX_WHOLE_BYTES:
            raise BadAnswerError(f"its answer is over {MAX_WHOLE_BYTES // 2**20} MiB")
        else:
            self._held += data
        return False

    def send_held(self) -> None:
        self._begin(len(body := bytes(self._held or b"")))
        self._request.write(body)

    def changed_keys(self) -> Iterator[str]:
        """Yield the objects that the request may have changed (RFC 9111, section 4.4)."""
        if self._status >= 400:
            return
        address, provider = self._address, self._address.provider
        yield address.key
        for name in self._headers.keys() & {"Location", "Content-Location"}:
            with suppress(InputError, ValueError):
                url = urljoin(address.target, local_location(self._headers[name], self._origins))
                parts = urlsplit(url)
                if parts.netloc in ("", self._request.header(b"host")):
                    target = parts._replace(scheme="", netloc="", fragment="").geturl()
                    yield provider.key_start + cache_key(provider.split(target)[2])

    def _begin(self, length: int | None) -> None:
        headers, address = self._headers, self._address
        if location := headers.get("Location"):
            headers["Location"] = viewers_location(local_location(location, self._origins), address)
        lines = field_lines(headers) + served_lines(self._site, _PASSED)
        self._request.begin(self._status, lines, length)

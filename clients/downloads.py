"""The HTTP client of emulated viewers, with redirects, byte ranges and timeouts."""

import ssl
import time
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import urljoin

import aiohttp

from clients.pacing import Pacer
from telcocdn.errors import RunError
from telcocdn.formats.http.cache_status import Served, read_served
from telcocdn.formats.manifests.tracks import Location
from telcocdn.tls import connection_failure

_TIMEOUT = aiohttp.ClientTimeout(total=120, sock_connect=10, sock_read=60)
# When another cache is available, give up sooner on one that does not answer.
_IMPATIENT = aiohttp.ClientTimeout(total=120, sock_connect=4, sock_read=10)
_MAX_REDIRECTS = 10


class Download(NamedTuple):
    """The result of one HTTP download: its size, timing, final URL and how the cache served it."""

    size_bytes: int
    served: Served
    url: str
    body: bytes
    taken_s: float
    """The duration of the last request, not counting earlier redirects."""
    file_bytes: int
    unpaced_s: float
    """The part of `taken_s` that was not spent waiting for the access link."""


class DownloadError(RunError):
    """A failed download. `transient` means that the failure may be temporary."""

    def __init__(self, message: str, *, transient: bool, redirected: bool, status: int = 0) -> None:
        super().__init__(message)
        self.transient, self.redirected, self.status = transient, redirected, status


def new_session(tls: ssl.SSLContext | None) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ssl=tls or True),
        cookie_jar=aiohttp.DummyCookieJar(),
    )


async def download(
    http: aiohttp.ClientSession,
    place: Location,
    keep_bytes: int = 0,
    headers: Mapping[str, str] | None = None,
    *,
    steered: bool = False,
    pacer: Pacer | None = None,
) -> Download:
    """Fetch a file or a range of it. The pacer's waits do not count towards the timeouts."""
    (url, span), pacer = place, pacer or Pacer(None)
    headers = {**(headers or {}), **({"Range": "bytes={}-{}".format(*span)} if span else {})}
    for hop in range(_MAX_REDIRECTS):
        asked_s = time.monotonic()
        await pacer.before_request()
        sent_s, timeout = time.monotonic(), _IMPATIENT if steered or hop else _TIMEOUT
        try:
            async with http.get(
                url, headers=headers, allow_redirects=False, timeout=timeout
            ) as response:
                if response.status // 100 == 3 and "Location" in response.headers:
                    url = urljoin(url, response.headers["Location"])
                    continue
                if response.status != (206 if span else 200):
                    message = f"{url}: the server answered {response.status}"
                    message += ", and not with the byte range" * (response.status == 200)
                    status = response.status
                    raise DownloadError(
                        message, transient=status >= 500, redirected=hop > 0, status=status
                    )
                began_s = time.monotonic()
                size, body = await _read(response, keep_bytes)
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            message = f"{url}: {connection_failure(error)}"
            transient = not isinstance(error, ValueError)
            raise DownloadError(message, transient=transient, redirected=hop > 0) from None
        unpaced_s = time.monotonic() - sent_s
        await pacer.after_body(began_s, size)
        served = read_served(response.headers)
        whole = response.headers.get("Content-Range", "").rpartition("/")[2][:18]
        taken_s, file_bytes = time.monotonic() - asked_s, int(whole) if whole.isdecimal() else size
        return Download(size, served, str(response.url), body, taken_s, file_bytes, unpaced_s)
    raise RunError(f"{url}: more than {_MAX_REDIRECTS} redirects")


async def _read(response: aiohttp.ClientResponse, keep_bytes: int) -> tuple[int, bytes]:
    size, kept = 0, []
    async for chunk in response.content.iter_any():
        size += len(chunk)
        if keep_bytes:
            kept.append(chunk)
            if size > keep_bytes:
                break
    return size, b"".join(kept)

"""Readers of manifests and their media, from a folder or from one HTTP server."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Protocol
from urllib.parse import unquote, urljoin, urlsplit

import requests

from dash_server.storage.objects import MAX_WHOLE_BYTES
from telcocdn.errors import InputError
from telcocdn.formats.manifests.dash.sidx import index_location, with_index
from telcocdn.formats.manifests.presentation import Document, load_tracks
from telcocdn.formats.manifests.references import without_server
from telcocdn.formats.manifests.tracks import Location, Track

_TIMEOUT_S = 30


class Source(Protocol):
    """A place from which manifests and media can be read."""

    @property
    def root(self) -> object:
        """What its paths start from."""

    def read(self, place: Location) -> bytes:
        """Return the bytes, cut off past the longest segment's size, or raise InputError."""

    def size(self, url: str) -> int | None:
        """Return a file's size, if it is known without a further request."""


class Folder:
    """A source that reads the files under a folder."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def _file(self, url: str) -> Path | None:
        parts = urlsplit(url)
        path = self.root / unquote(parts.path, errors="surrogateescape").lstrip("/")
        # Unlike Path's, this test takes a name that is too long for a missing file.
        found = not (parts.scheme or parts.netloc) and os.path.isfile(path)  # noqa: PTH113
        return path if found else None

    def read(self, place: Location) -> bytes:
        if not (path := self._file(place.url)):
            raise InputError(f"{place.url}: no such file")
        first, last = place.span or (0, MAX_WHOLE_BYTES)
        try:
            with path.open("rb") as file:
                file.seek(min(first, path.stat().st_size))
                return file.read(min(last + 1 - first, MAX_WHOLE_BYTES))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None

    def size(self, url: str) -> int | None:
        return path.stat().st_size if (path := self._file(url)) else None


class Server:
    """A source that reads from one HTTP server, whatever a manifest or a redirect says."""

    def __init__(self, url: str) -> None:
        self.root = urljoin(url, "/")
        self._sizes: dict[str, int] = {}

    def read(self, place: Location) -> bytes:
        if not (url := urljoin(self.root, place.url)).startswith(self.root):
            raise InputError(f"{url}: lies on another server")
        headers = {"Range": "bytes={}-{}".format(*place.span)} if place.span else {}
        try:
            with requests.Session() as http:
                http.trust_env = False
                with http.get(
                    url, headers=headers, stream=True, timeout=_TIMEOUT_S, allow_redirects=False
                ) as response:
                    return self._body(place, response)
        except InputError:
            raise
        except (requests.RequestException, ValueError) as error:
            raise InputError(f"{url}: cannot be fetched: {type(error).__name__}") from None

    def _body(self, place: Location, response: requests.Response) -> bytes:
        if response.status_code != (206 if place.span else 200):
            to = f", and points to {response.headers['Location']!r}" if response.is_redirect else ""
            raise InputError(f"{response.url}: the server answered {response.status_code}{to}")
        if (size := response.headers.get("Content-Range", "").rpartition("/")[2]).isdecimal():
            self._sizes[place.url] = int(size[:18])
        body = bytearray()
        for chunk in response.iter_content(2**16):
            body += chunk
            if len(body) >= MAX_WHOLE_BYTES:
                break
        return bytes(body)

    def size(self, url: str) -> int | None:
        return self._sizes.get(url)


def read_presentation(source: Source, url: str, shown: str) -> list[Track]:
    """Return a manifest's tracks. A playlist on another server is looked for in the source."""

    def playlist(url: str) -> bytes | None:
        try:
            return source.read(Location(without_server(url)))
        except InputError:
            if url == without_server(url):
                raise
            return None

    return load_tracks(Document(source.read(Location(url)), url), playlist, shown)


def in_segments(track: Track, source: Source) -> Track:
    """Return a track that is one file with the segments of its index, if that can be read."""
    with suppress(InputError):
        if place := index_location(track):
            return with_index(track, source.read(place)) or track
    return track

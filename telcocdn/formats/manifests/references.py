"""Resolution of the URL references in a manifest."""

import re
from collections.abc import Sequence
from urllib.parse import urljoin

from telcocdn.errors import InputError

_SERVER = re.compile(r"(?:[a-zA-Z]{1,10}:)?//[^/]*")
_PLAIN_REFERENCE = re.compile(r"[\w=-][\w.=-]*(?:/[\w=-][\w.=-]*)*", re.ASCII)


def join(base: str, reference: str) -> str:
    try:
        return urljoin(base, reference.strip())
    except ValueError:
        raise InputError(f"{reference!r:.100} is not a URL") from None


def without_server(url: str) -> str:
    return url[server.end() :] if (server := _SERVER.match(url)) else url


def join_all(base: str, references: Sequence[str]) -> list[str]:
    """Join many references, far faster than one by one if they are plain or repeated."""
    folder, is_plain = join(base, "x")[:-1], _PLAIN_REFERENCE.fullmatch
    urls = {
        each: folder + each if is_plain(each) else join(base, each)
        for each in dict.fromkeys(references)
    }
    return [urls[each] for each in references]

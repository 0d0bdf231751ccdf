"""Content steering, as DASH and HLS share it: pathways, and the steering server's answer."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from telcocdn.errors import InputError
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.site_plan import CONTROL_PATH

STEERING_PATH = f"{CONTROL_PATH}/steering"
RELOAD_PATH = f"{CONTROL_PATH}/reload"
"""The steering server redirects what follows this to a cache that is alive at that moment."""
DASH_PATHWAY, HLS_PATHWAY = "_DASH_pathway", "_HLS_pathway"

# Players that follow the draft of the standard read the second key.
_PRIORITY_KEYS = "PATHWAY-PRIORITY", "SERVICE-LOCATION-PRIORITY"


class Steering(NamedTuple):
    """A manifest's content steering settings: the steering server's URL and the pathways."""

    url: str
    pathways: list[str]
    """The default first."""
    parameter: str = DASH_PATHWAY
    """The query parameter in which a player tells the server its pathway."""


def pathway(label: str) -> str:
    """Return a cache's label in the few characters that the standard allows."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", label)
    return label if plain == label else f"{plain}.{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def priority_document(pathways: Sequence[str], ttl_s: int) -> dict[str, Any]:
    return {"VERSION": 1, "TTL": ttl_s, **{key: list(pathways) for key in _PRIORITY_KEYS}}


def read_priority(data: bytes) -> tuple[list[str], float]:
    """Return the pathways of a steering server's answer, and for how long it holds."""
    match parse_json(data.decode(errors="replace")):
        case {"VERSION": 1, "TTL": int(ttl_s) | float(ttl_s)} as document if ttl_s > 0:
            for key in _PRIORITY_KEYS:
                if isinstance(pathways := document.get(key), list):
                    return [str(name) for name in pathways], min(ttl_s, 86400)
    raise InputError("not a steering manifest of version 1")

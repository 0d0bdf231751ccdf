"""A reader of an MPD's content steering."""

from urllib.parse import urljoin

from telcocdn.errors import InputError
from telcocdn.formats.manifests.dash.mpd_syntax import parse_manifest
from telcocdn.formats.manifests.steering import Steering


def read_mpd_steering(data: bytes, url: str) -> Steering | None:
    """Return a manifest's steering server and pathways, the default first."""
    root = parse_manifest(data)
    found = root.find("{*}ContentSteering")
    listed = [name for base in root.findall("{*}BaseURL") if (name := base.get("serviceLocation"))]
    if found is None or not listed:
        return None
    defaults = found.get("defaultServiceLocation", "").split()
    listed.sort(key=lambda name: name not in defaults)
    try:
        return Steering(urljoin(url, (found.text or "").strip()), listed)
    except ValueError:
        raise InputError(f"{url}: the steering server's address is not a URL") from None

"""The rewriting of an MPD's URLs, and the addition of content steering to it."""

from collections.abc import Mapping

from telcocdn.formats.manifests.dash.mpd_outline import Node, Outline
from telcocdn.formats.manifests.relocation import Relocation
from telcocdn.formats.manifests.steering import RELOAD_PATH, STEERING_PATH

_LEVEL_BELOW = {"MPD": "Period", "Period": "AdaptationSet", "AdaptationSet": "Representation"}
_URL_ATTRIBUTES = {
    "SegmentTemplate": ("media", "initialization", "index", "bitstreamSwitching"),
    "SegmentURL": ("media", "index"),
    **dict.fromkeys(
        ["Initialization", "RepresentationIndex", "BitstreamSwitching"], ("sourceURL",)
    ),
}
_SELECTING_ATTRIBUTES = "serviceLocation", "priority", "weight"


def rewritten_mpd(
    data: bytes, urls: Relocation, pathways: Mapping[str, str], steering_url: str
) -> bytes:
    mpd = Outline(data)
    base = _steer(mpd, urls, pathways, steering_url) if pathways else None
    if not (is_steered := base is not None):
        base = _move_bases(mpd, mpd.root, urls, urls.path)
        for node in mpd.root.find("Location"):
            mpd.set_text(node, urls.media(mpd.text(node), urls.path))
    _move_segments(mpd, mpd.root, urls, base)
    for node in mpd.root.find("PatchLocation"):
        if is_steered or urls.query or urls.prefix:
            mpd.remove(node)  # What a patch adds would lack them. Players reload the whole instead.
        else:
            mpd.set_text(node, urls.media(mpd.text(node), urls.path))
    if urls.query or urls.prefix:
        _keep_services(mpd, urls, base)
    return mpd.edited()


def _steer(
    mpd: Outline, urls: Relocation, pathways: Mapping[str, str], steering_url: str
) -> str | None:
    """Give each pathway a base URL and return its path, unless the MPD names another server."""
    root, bases = mpd.root, mpd.root.find("BaseURL")
    own, given = (mpd.text(bases[0]), mpd.attributes(bases[0])) if bases else ("", {})
    base = urls.resolved(own or ".", urls.path)
    after = [node for node in root.children if node.name not in ("ProgramInformation", "BaseURL")]
    if base is None or not after:
        return None
    kept = {k: v for k, v in given.items() if k.rpartition(":")[2] not in _SELECTING_ATTRIBUTES}
    target = urls.prefix + (base if _is_folder(base) else urls.signed(base))
    for name, cache in pathways.items():
        mpd.insert(after[0].start, "BaseURL", cache + target, {"serviceLocation": name} | kept)
    replaced = bases + root.find("ContentSteering")
    # A live player must be able to reload the manifest after its cache has gone.
    locations = root.find("Location")
    is_reloaded = locations or mpd.attributes(root).get("type", "").strip() == "dynamic"
    location = mpd.text(locations[0]) if locations else ""
    if is_reloaded and (path := urls.resolved(location, urls.path)):
        replaced += locations
        # dash.js takes a pathway's first location, and stops for good if that fails, so it must be
        # one that outlives the cache. Shaka Player takes the last, and fails over by itself.
        redirected = dict.fromkeys(pathways, steering_url + RELOAD_PATH)
        for name, server in [*redirected.items(), *pathways.items()]:
            url = server + urls.prefix + urls.signed(path)
            mpd.insert(after[0].start, "Location", url, {"serviceLocation": name})
    for node in replaced:
        mpd.remove(node)
    default = {"defaultServiceLocation": next(iter(pathways)), "queryBeforeStart": "false"}
    mpd.insert(root.inner_end, "ContentSteering", steering_url + STEERING_PATH, default)
    return base


def _move_bases(mpd: Outline, level: Node, urls: Relocation, above: str | None) -> str | None:
    """Rewrite a level's base URLs, and return the base for what lies below them."""
    if not (nodes := level.find("BaseURL")):
        return above
    found = [(node, urls.resolved(mpd.text(node), above)) for node in nodes]
    base, needs_choice = found[0][1], bool(urls.query or urls.prefix)
    for node, path in found:
        if needs_choice and (path is None) != (base is None):
            # The URLs below cannot suit both the cache and another server, so the first decides.
            mpd.remove(node)
        elif path is not None:
            move = urls.folder if _is_folder(path) else urls.media
            mpd.set_text(node, move(mpd.text(node), above))
    return base if needs_choice or all(path for _, path in found) else None


def _move_segments(
    mpd: Outline, level: Node, urls: Relocation, base: str | None
) -> list[str | None]:
    """Rewrite the segment URLs in and below a level, and return its representations' bases."""
    bases = []
    for child in level.find(_LEVEL_BELOW.get(level.name, "")):
        bases += _move_segments(mpd, child, urls, _move_bases(mpd, child, urls, base))
    bases = bases or [base]
    # These URLs are inherited, and resolved against the base of each representation.
    shared = None if None in bases else min(bases, key=lambda each: str(each).count("/"))

    def moved(reference: str) -> str:
        # An empty one stands for the base URL itself. `true` is how some write bitstreamSwitching.
        is_url = reference.strip() not in ("", "true", "false")
        return urls.media(reference.strip(), shared) if is_url else reference

    for holder in level.find("SegmentBase", "SegmentList", "SegmentTemplate"):
        for node in [holder, *holder.children]:
            if names := _URL_ATTRIBUTES.get(node.name):
                mpd.map_attributes(node, names, moved)
    return bases


def _keep_services(mpd: Outline, urls: Relocation, base: str | None) -> None:
    """Let relative references to other things than media still reach the origin."""

    def clocks(value: str) -> str:  # Players resolve these against the base URL.
        return " ".join(urls.service(each, base) for each in value.split())

    for node in mpd.nodes:
        name = node.name.rpartition(":")[2]
        if name in ("Laurl", "laurl", "Authzurl", "Certurl", "ContentSteering"):
            mpd.set_text(node, urls.service(mpd.text(node), urls.path))
        elif name == "UTCTiming":
            if ":utc:http-" in mpd.attributes(node).get("schemeIdUri", ""):
                mpd.map_attributes(node, ["value"], clocks)
        elif name in ("Period", "AdaptationSet", "SegmentList", "EventStream"):
            links = [each for each in mpd.attributes(node) if each.endswith(":href")]
            mpd.map_attributes(node, links, lambda link: urls.service(link, urls.path))


def _is_folder(path: str) -> bool:
    return path.partition("?")[0].endswith("/")

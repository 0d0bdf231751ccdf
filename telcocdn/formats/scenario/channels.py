"""The reader and writer of a scenario's `channels` block: live streams and their audiences."""

import math
import posixpath
from collections.abc import Sequence
from itertools import permutations
from typing import Annotated, Any, Literal
from urllib.parse import quote, unquote

from pydantic import AfterValidator, BeforeValidator, Field

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.schema import Block, Name, PositiveTime, Time, check_unique, validate
from telcocdn.formats.scenario.catalog import Ladder, read_ladder, representation_document
from telcocdn.model.catalog import Catalog
from telcocdn.model.channels import Audience, Channel
from telcocdn.model.scenario import Tenant
from telcocdn.model.topology import Topology
from telcocdn.model.units import TIME
from telcocdn.model.viewing import LIVE_EDGE_SEGMENTS

MAX_CHANNELS = 500
MAX_AUDIENCES = 2000
"""In all channels together."""
MAX_REPRESENTATIONS = 32

_SEGMENT_S = 0.1, 60.0
_WINDOW_SEGMENTS = 15
_FILES = {"dash": ["manifest.mpd"], "hls": ["master.m3u8"], "both": ["manifest.mpd", "master.m3u8"]}


def _plain_path(path: str) -> str:
    steps = unquote(path).split("/")
    if steps[0] or {".", ".."} & set(steps) or "" in steps[1:-1]:
        raise InputError(f"{path!r:.80} is not a path on the origin; write it like /live/news/")
    if set(path) & set("?#") or not path.isprintable():
        raise InputError(f"{path!r:.80} is more than a path; drop its query or fragment")
    return path


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


_Path = Annotated[str, Field(min_length=1, max_length=4000), AfterValidator(_plain_path)]


class _Audience(Block):
    viewers: int = Field(ge=0, le=10**9)
    sites: Annotated[list[Name] | None, BeforeValidator(_listed)] = Field(None, min_length=1)
    representation: Name | None = None
    start: Time = 0.0
    duration: PositiveTime | None = None


class _Channel(Block):
    name: Name
    format: Literal["dash", "hls", "both"] | None = None
    manifests: Annotated[list[_Path] | None, BeforeValidator(_listed)] = Field(
        None, min_length=1, max_length=20
    )
    folder: _Path | None = None
    segment: PositiveTime = 2.0
    window: PositiveTime | None = None
    tenant: Name | None = None
    representations: Ladder
    audience: list[_Audience] = Field([], max_length=MAX_AUDIENCES)


class _Channels(Block):
    channels: list[_Channel] = Field(max_length=MAX_CHANNELS)


def read_channels(
    data: object, topology: Topology, catalog: Catalog, tenants: Sequence[Tenant]
) -> tuple[Channel, ...]:
    blocks, channels = validate(_Channels, {"channels": data}).channels, []
    if sum(len(block.audience) for block in blocks) > MAX_AUDIENCES:
        raise InputError(f"channels: has more audiences than the limit of {MAX_AUDIENCES:,}")
    for position, block in enumerate(blocks):
        with at(f"channels[{position}]"):
            if block.tenant not in (None, *(names := [tenant.name for tenant in tenants])):
                raise unknown("tenant", str(block.tenant), names)
            channels.append(_channel(block, topology))
    with at("channels"):
        check_unique("channel", [channel.name for channel in channels])
        _check_apart(channels, catalog, tenants)
    return tuple(channels)


def _channel(block: _Channel, topology: Topology) -> Channel:
    if not _SEGMENT_S[0] <= block.segment <= _SEGMENT_S[1]:
        raise InputError("segment: must be from {} to {}".format(*map(TIME.rounded, _SEGMENT_S)))
    window_s = block.window or _WINDOW_SEGMENTS * block.segment
    if window_s < (least_s := LIVE_EDGE_SEGMENTS * block.segment) - 1e-9:
        raise InputError(
            f"window: players start {LIVE_EDGE_SEGMENTS} segments behind the newest, so make it "
            f"{TIME.rounded(least_s)} or more"
        )
    if len(block.representations) > MAX_REPRESENTATIONS:
        raise InputError(f"representations: has more than the limit of {MAX_REPRESENTATIONS}")
    for rep in block.representations:
        if rep.cpu is not None or rep.size is not None:
            raise InputError(
                f"a channel is not transcoded and has no end, so drop the `cpu` and `size` of "
                f"{rep.name!r}"
            )
    channel = Channel(
        block.name,
        *_paths(block),
        block.segment,
        window_s,
        read_ladder(block.representations),
        tuple(_audience(each, number, topology) for number, each in enumerate(block.audience)),
        block.tenant,
    )
    rungs = [rep.name for rep in channel.ladder]
    for number, audience in enumerate(channel.audience):
        if audience.representation not in (None, *rungs):
            with at(f"audience[{number}]"):
                raise unknown("rung", str(audience.representation), rungs)
    return channel


def _paths(block: _Channel) -> tuple[str, tuple[str, ...]]:
    """Return a channel's folder and its manifests."""
    folder = block.folder and block.folder.removesuffix("/") + "/"
    if block.manifests is None:
        folder = folder or _plain_path(f"/live/{quote(block.name, safe='')}/")
        return folder, tuple(folder + name for name in _FILES[block.format or "dash"])
    if block.format:
        raise InputError("`manifests` already say which formats there are; remove `format`")
    check_unique("manifest", block.manifests)
    shared = posixpath.commonpath(map(posixpath.dirname, block.manifests))
    folder = folder or shared.removesuffix("/") + "/"
    for path in block.manifests:
        if path.endswith("/") or not unquote(path).startswith(unquote(folder)):
            raise InputError(f"manifests: {path!r:.80} is not a file in the folder {folder!r:.80}")
    return folder, tuple(block.manifests)


def _audience(block: _Audience, number: int, topology: Topology) -> Audience:
    with at(f"audience[{number}].sites"):
        check_unique("site", block.sites or [])
        sites = tuple(map(topology.site, block.sites or topology.with_viewers))
    end_s = block.start + (block.duration or math.inf)
    return Audience(block.viewers, sites, block.representation, block.start, end_s)


def _check_apart(channels: Sequence[Channel], catalog: Catalog, tenants: Sequence[Tenant]) -> None:
    """Refuse a folder that holds its owner's other content, which caches would take for live."""
    if not channels:
        return
    folders = [(channel, unquote(channel.folder)) for channel in channels]
    for (outer, folder), (inner, path) in permutations(folders, 2):
        if outer.tenant == inner.tenant and path.startswith(folder):
            raise _shared_folder(outer, f"the channel {inner.name!r}")
    owners = {video: tenant.name for tenant in tenants for video in tenant.videos}
    by_folder = {(channel.tenant, folder): channel for channel, folder in folders}
    for number, video in enumerate(catalog.videos):
        path = unquote(video.manifest) if video.manifest else f"/{video.name}/"
        for end in (end for end, letter in enumerate(path, 1) if letter == "/"):
            if around := by_folder.get((owners.get(number), path[:end])):
                raise _shared_folder(around, f"the video {video.name!r}")


def _shared_folder(channel: Channel, other: str) -> InputError:
    return InputError(
        f"the folder {channel.folder!r:.80} of {channel.name!r} also holds {other}; "
        "give each channel a folder of its own"
    )


def channels_document(channels: Sequence[Channel], topology: Topology) -> list[dict[str, Any]]:
    def audience_entry(audience: Audience) -> dict[str, Any]:
        viewers, sites, rung, start_s, end_s = audience
        return {
            "viewers": viewers,
            "sites": [topology.names[site] for site in sites],
            **({"representation": rung} if rung else {}),
            "start": TIME.exact(start_s),
            **({"duration": TIME.exact(end_s - start_s)} if math.isfinite(end_s) else {}),
        }

    return [
        {
            "name": channel.name,
            "folder": channel.folder,
            "manifests": list(channel.manifests),
            "segment": TIME.exact(channel.segment_s),
            "window": TIME.exact(channel.window_s),
            **({"tenant": channel.tenant} if channel.tenant else {}),
            "representations": [*map(representation_document, channel.representations)],
            "audience": [*map(audience_entry, channel.audience)],
        }
        for channel in channels
    ]

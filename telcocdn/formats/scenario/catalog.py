"""The reader and writer of a scenario's `catalog` block: videos and their representations."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import (
    Block,
    Name,
    PositiveRate,
    PositiveSize,
    PositiveTime,
    Time,
    check_unique,
    validate,
)
from telcocdn.model.catalog import Catalog, Representation, Video
from telcocdn.model.units import RATE, SIZE, TIME

MAX_REPRESENTATIONS = 2 * 10**6
MAX_OTHER_MANIFESTS = 100


class _Representation(Block):
    name: Name
    bitrate: PositiveRate
    cpu: Time | None = None
    size: PositiveSize | None = None
    kind: Literal["video", "audio", "text", "image"] = "video"


def _check_ladder(ladder: list[_Representation]) -> list[_Representation]:
    check_unique("representation", [rep.name for rep in ladder])
    for rep in ladder:
        if "/" in rep.name:
            raise InputError(f"plans write 'video/representation', so drop the / in {rep.name!r}")
        if rep.kind != "video" and rep.cpu is not None:
            raise InputError(f"only video is transcoded, so drop the `cpu` of {rep.name!r}")
    return ladder


Ladder = Annotated[list[_Representation], Field(min_length=1), AfterValidator(_check_ladder)]


_Path = Annotated[str, Field(pattern="^/", max_length=4000)]


class _Video(Block):
    name: Name
    duration: PositiveTime
    representations: Ladder
    manifest: _Path | None = None
    other_manifests: list[_Path] = Field(default=[], max_length=MAX_OTHER_MANIFESTS)


class _Listed(Block):
    segment: PositiveTime
    videos: list[_Video] = Field(min_length=1)


class _Uniform(Block):
    generator: Literal["uniform"]
    segment: PositiveTime
    videos: int = Field(ge=1)
    duration: PositiveTime
    representations: Ladder


def read_catalog(data: object) -> Catalog:
    if isinstance(data, dict) and "generator" in data:
        uniform = validate(_Uniform, data, "catalog")
        _check_size(uniform.videos * len(uniform.representations))
        ladder, digits = read_ladder(uniform.representations), len(str(uniform.videos))
        names = (f"v{number:0{digits}}" for number in range(1, uniform.videos + 1))
        return Catalog(uniform.segment, tuple(Video(n, uniform.duration, ladder) for n in names))
    listed = validate(_Listed, data, "catalog")
    _check_size(sum(len(video.representations) for video in listed.videos))
    with at("catalog.videos"):
        check_unique("video", [video.name for video in listed.videos])
    videos = (
        Video(v.name, v.duration, read_ladder(v.representations), v.manifest, (*v.other_manifests,))
        for v in listed.videos
    )
    return Catalog(listed.segment, tuple(videos))


def _check_size(representations: int) -> None:
    if representations > MAX_REPRESENTATIONS:
        raise InputError(
            f"catalog.videos: {representations:,} representations are past the limit of "
            f"{MAX_REPRESENTATIONS:,}"
        )


def read_ladder(entries: list[_Representation]) -> tuple[Representation, ...]:
    return tuple(Representation(r.name, r.bitrate, r.cpu, r.size, r.kind) for r in entries)


def representation_document(rep: Representation) -> dict[str, str]:
    entry = {"name": rep.name, "bitrate": RATE.exact(rep.bitrate_bps)}
    if rep.cpu_s is not None:
        entry["cpu"] = TIME.exact(rep.cpu_s)
    if rep.size_bytes is not None:
        entry["size"] = SIZE.exact(rep.size_bytes)
    if rep.kind != "video":
        entry["kind"] = rep.kind
    return entry


def catalog_document(catalog: Catalog) -> dict[str, Any]:
    return {
        "segment": TIME.exact(catalog.segment_s),
        "videos": [
            {
                "name": video.name,
                **({"manifest": video.manifest} if video.manifest else {}),
                **({"other_manifests": [*video.other_manifests]} if video.other_manifests else {}),
                "duration": TIME.exact(video.duration_s),
                "representations": [representation_document(rep) for rep in video.representations],
            }
            for video in catalog.videos
        ],
    }

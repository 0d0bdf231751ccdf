"""The reader and writer of a scenario's `variation` block: how demand changes over time."""

from typing import Any

from pydantic import Field

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.schema import Block, Fraction, Name, PositiveTime, Time, validate
from telcocdn.model.catalog import Catalog
from telcocdn.model.topology import Topology
from telcocdn.model.units import TIME
from telcocdn.model.variation import DAY_S, FlashCrowd, Releases, Stage, Variation


class _Stage(Block):
    duration: Time = Field(ge=1)
    level: float = Field(ge=0, le=1e12)


class _Releases(Block):
    videos: int = Field(ge=1)
    every: Time = Field(ge=1)
    share: Fraction = 0.05
    half_life: PositiveTime = 2 * DAY_S


class _FlashCrowd(Block):
    video: Name
    start: Time
    duration: PositiveTime
    viewers: float = Field(ge=0, le=1e9)
    sites: list[Name] | None = Field(default=None, min_length=1)


class _Variation(Block):
    schedule: list[_Stage] = []
    churn: Fraction = 0
    releases: _Releases | None = None
    flash_crowds: list[_FlashCrowd] = []


def read_variation(data: object, topology: Topology, catalog: Catalog) -> Variation:
    block = validate(_Variation, data, "variation")
    if block.schedule and not any(stage.level for stage in block.schedule):
        raise InputError("variation.schedule: every level is zero; raise one")
    new = block.releases
    if new and new.videos >= len(catalog.videos):
        raise InputError(
            f"variation.releases.videos: must be fewer than the catalog's {len(catalog.videos)}"
        )
    videos = {video.name: number for number, video in enumerate(catalog.videos)}
    crowds = []
    for position, crowd in enumerate(block.flash_crowds):
        with at(f"variation.flash_crowds[{position}]"):
            if crowd.video not in videos:
                raise unknown("video", crowd.video, videos)
            sites = tuple(sorted(set(map(topology.site, crowd.sites or topology.with_viewers))))
        when = crowd.start, crowd.duration
        crowds.append(FlashCrowd(videos[crowd.video], *when, crowd.viewers, sites))
    return Variation(
        tuple(Stage(stage.duration, stage.level) for stage in block.schedule),
        block.churn,
        Releases(new.videos, new.every, new.share, new.half_life) if new else None,
        tuple(crowds),
    )


def variation_document(variation: Variation, topology: Topology, catalog: Catalog) -> Any:
    document = {
        "schedule": [
            {"duration": TIME.exact(stage.duration_s), "level": stage.level}
            for stage in variation.schedule
        ],
        "churn": variation.churn,
        "flash_crowds": [
            {
                "video": catalog.videos[crowd.video].name,
                "start": TIME.exact(crowd.start_s),
                "duration": TIME.exact(crowd.duration_s),
                "viewers": crowd.viewers,
                "sites": [topology.names[site] for site in crowd.sites],
            }
            for crowd in variation.flash_crowds
        ],
    }
    if new := variation.releases:
        times = {"every": TIME.exact(new.every_s), "half_life": TIME.exact(new.half_life_s)}
        document["releases"] = {"videos": new.videos, "share": new.share, **times}
    return document

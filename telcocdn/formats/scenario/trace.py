"""The reader of a `demand` block that names logs, which turns them into a trace to replay."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from telcocdn.errors import InputError, at, caution
from telcocdn.formats.io.schema import Name, validate
from telcocdn.formats.logs import Log, LogOptions
from telcocdn.formats.logs.content import NOT_MEDIA, WHOLE, Manifests, NamedVideos, OwnObjects
from telcocdn.formats.logs.entry import Entry, LeftOutError
from telcocdn.formats.logs.ordering import Sorter
from telcocdn.formats.logs.request_table import FOR_REPLAY
from telcocdn.formats.logs.viewers import ANYWHERE, Prefixes, Viewers
from telcocdn.model.arrays import Ints, Records
from telcocdn.model.catalog import Catalog
from telcocdn.model.topology import Topology
from telcocdn.model.trace import SESSION, Trace
from telcocdn.model.variation import WEEK_S

_FROM_PEERS, _UNDELIVERED = "by other caches", "that are no GET with status 200 or 206"
_EXPECTED = _FROM_PEERS, NOT_MEDIA
"""Every log has these, so they are counted without a warning."""


class _Block(LogOptions):
    trace: list[str] = Field(min_length=1)
    manifests: str | None = None
    prefixes: str | dict[Name, str | list[str]] | None = None
    forwarded: bool | None = None
    sites: list[Name] | None = Field(default=None, min_length=1)


def read_trace(data: object, topology: Topology, given: Catalog | None) -> tuple[Catalog, Trace]:
    """Return the catalog and the trace. Without a catalog, build one from the logs' objects."""
    block = validate(_Block, data, "demand")
    with at("demand.sites"):
        sites = sorted(set(map(topology.site, block.sites or topology.with_viewers)))
    with at("demand.prefixes"):
        prefixes = None if block.prefixes is None else Prefixes(block.prefixes, topology)
    content = _content(block, given)
    log, viewers = (
        Log([*map(Path, block.trace)], block, FOR_REPLAY),
        Viewers(topology, prefixes, sites, block.forwarded is not False),
    )
    sorter, left_out, examples = Sorter(SESSION), Counter[str](), dict[str, str]()
    with at("demand.trace"):
        for entry in log:
            try:
                _check_delivered(entry)
                site = viewers.site(entry)
                for watched in content.watched(entry):
                    sorter.add((entry.time_s, site, *watched))
            except LeftOutError as cause:
                left_out[cause.args[0]] += 1
                examples.setdefault(*cause.args)
        lines = [f"{n:,} {why}, first {examples[why]:.200}" for why, n in left_out.most_common()]
        if not len(sorter):
            raise InputError(
                f"{log}: none of the requests can be replayed: {'; '.join(lines)}" + _cure(content)
            )
    for (why, _), line in zip(left_out.most_common(), lines, strict=True):
        if why not in _EXPECTED:
            caution(f"{log}: of {log.requests:,} requests, left out {line}")
    if viewers.by_forwarded and block.forwarded is None:
        caution(
            f"{log}: {viewers.by_forwarded:,} requests are placed by the address that a proxy "
            "forwarded; set demand.forwarded to true to confirm that, or to false"
        )
    if viewers.at_proxy:
        caution(
            f"{log}: {viewers.at_proxy:,} requests are placed at their proxy's site, as no prefix "
            "holds the address that it forwarded; add prefixes, or set demand.forwarded to false"
        )
    if viewers.spread and len(sites) > 1:
        caution(
            f"{log}: requests that name no site are spread evenly over {len(sites)}; "
            "set demand.prefixes or demand.sites to place them"
        )
    if isinstance(content, NamedVideos) and content.as_master:
        caution(f"{log}: requests that name no representation are for their video's master")
    catalog, places = content.catalog(log) if isinstance(content, OwnObjects) else (given, None)
    assert catalog is not None
    about: dict[str, Any] = {
        "files": [path.name for path in log.paths],
        **{name: getattr(log, name) for name in ("requests", "bytes", "malformed")},
        "left_out": dict(left_out.most_common()),
    }
    batches = _completed(_on_one_clock(sorter.in_order(), log), catalog, places, sites)
    return catalog, Trace(batches, catalog.segment_s, about, made_catalog=given is None)


def _content(block: _Block, catalog: Catalog | None) -> OwnObjects | NamedVideos | Manifests:
    if block.manifests is None:
        return OwnObjects() if catalog is None else NamedVideos(catalog)
    with at("demand.manifests"):
        if catalog is None:
            raise InputError("they need a catalog; make it with `telcocdn catalog FOLDER`")
        return Manifests(catalog, Path(block.manifests))


def _cure(content: object) -> str:
    return (
        "\nfor URLs, set demand.manifests to the origin's folder, or catalog to {generator: trace}"
    ) * isinstance(content, NamedVideos)


def _check_delivered(entry: Entry) -> None:
    if entry.from_peer:
        raise LeftOutError(_FROM_PEERS, repr(entry.url))
    if entry.method != "GET" or entry.status not in (200, 206):
        raise LeftOutError(_UNDELIVERED, f"{entry.method} {entry.url!r} with {entry.status}")


def _on_one_clock(batches: Iterable[Records], source: object) -> Iterator[Records]:
    """Make times relative to the first request, and cut idle weeks, which would dilute demand."""
    zero_s, last_s, skipped = None, 0.0, 0
    for batch in batches:
        if zero_s is None:
            zero_s = last_s = float(batch["time_s"][0])
        weeks = skipped + np.cumsum(np.diff(batch["time_s"], prepend=last_s) // WEEK_S)
        last_s, skipped = float(batch["time_s"][-1]), int(weeks[-1])
        batch["time_s"] = np.round(batch["time_s"] - zero_s - weeks * WEEK_S, 6)
        yield batch
    if skipped:
        caution(f"{source}: whole weeks without a request are skipped: {skipped:,}")


def _completed(
    batches: Iterable[Records], catalog: Catalog, places: Ints | None, sites: list[int]
) -> Iterator[Records]:
    rng = np.random.default_rng(0)
    for batch in batches:
        if places is not None:
            batch["representation"] = places[batch["representation"]]
        whole, anywhere = batch["segments"] == WHOLE, batch["site"] == ANYWHERE
        batch["segments"][whole] = catalog.segments[batch["representation"][whole]]
        batch["site"][anywhere] = np.take(
            sites, (rng.random(anywhere.sum()) * len(sites)).astype(int)
        )
        yield batch

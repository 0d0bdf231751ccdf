"""The controller's table of which caches serve which viewers."""

import hashlib
from collections.abc import Sequence
from typing import Annotated

from pydantic import ConfigDict, Field

from telcocdn.errors import InputError, unknown
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import Block, check_version, validate
from telcocdn.formats.site_plan import ServerUrl

STEERING_TABLE_VERSION = 2


class Share(Block):
    """The site of a pathway that is one of several there, and its weight among them."""

    model_config = ConfigDict(extra="ignore")

    site: str
    weight: float = Field(gt=0)


class SteeringTable(Block):
    """The controller's table for the steering service: which caches serve which viewer prefixes.

    A region is the viewers of one site. Unknown keys are skipped, so that later releases can add.
    """

    model_config = ConfigDict(extra="ignore")

    version: int = STEERING_TABLE_VERSION
    ttl_s: int
    urls: dict[str, ServerUrl]
    """By pathway."""
    pathways: list[Annotated[list[str], Field(min_length=1)]]
    """By region, best first."""
    elsewhere: list[str]
    """The pathways for viewers whose address matches no prefix."""
    prefixes: list[str] | None = None
    """By region, with spaces between them. They are left out for a reader that knows them."""
    shares: dict[str, Share] | None = None
    """By pathway, for sites with several servers. A region lists those of one site together."""


class _Region(Block):
    prefixes: list[str]
    pathways: list[str]


class _FirstTable(Block):
    version: int = 1
    ttl_s: int
    urls: dict[str, ServerUrl]
    regions: list[_Region]
    elsewhere: list[str]


def prefixes_id(prefixes: Sequence[str]) -> str:
    """Return the digest by which a steering server tells the controller which prefixes it has."""
    digest = hashlib.sha256()
    for text in prefixes:
        digest.update(f"{text}\n".encode(errors="replace"))
    return digest.hexdigest()[:32]


def first_version(table: SteeringTable) -> bytes:
    """Write a table in version 1, which lists each prefix and which release 0.1 reads."""
    regions = [
        _Region(prefixes=text.split(), pathways=pathways)
        for text, pathways in zip(table.prefixes or (), table.pathways, strict=True)
    ]
    shared = table.model_dump(include={"ttl_s", "urls", "elsewhere"})
    return _FirstTable(regions=regions, **shared).model_dump_json().encode()


def read_steering_table(data: bytes) -> SteeringTable:
    """Read a table of any version. Its prefixes are not checked."""
    if not isinstance(document := parse_json(data.decode(errors="replace")), dict):
        raise InputError("not a steering table")
    check_version({"version": 1} | document, "steering table", STEERING_TABLE_VERSION)
    if document.get("version", 1) == 1:
        regions = validate(_FirstTable, document).regions
        document["version"] = STEERING_TABLE_VERSION
        document["pathways"] = [region.pathways for region in regions]
        document["prefixes"] = [" ".join(region.prefixes) for region in regions]
    table = validate(SteeringTable, document)
    for name in set(table.elsewhere).union(*table.pathways) - table.urls.keys():
        raise unknown("pathway", name, table.urls)
    return table

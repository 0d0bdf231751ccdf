"""A steering table, indexed to find the caches for a viewer's address."""

import asyncio
import re
from contextlib import suppress
from ipaddress import ip_address
from itertools import groupby
from typing import NamedTuple, Self

from telcocdn.errors import InputError
from telcocdn.formats.manifests.steering_table import SteeringTable, prefixes_id
from telcocdn.model.delivery import home_score, name_seed
from telcocdn.prefixes import PrefixTable, parse_prefix

_PREFIXES_PER_TURN = 200


class Steerer(NamedTuple):
    """A whole steering table, and the region of each of its prefixes."""

    table: SteeringTable
    prefixes_id: str
    regions: PrefixTable[int]

    @classmethod
    async def of(cls, table: SteeringTable, known: Self | None = None) -> Self:
        """Index a table, or share the index of `known` if the prefixes are its or left out."""
        if table.prefixes is None and known:
            table = table.model_copy(update={"prefixes": known.table.prefixes})
        if table.prefixes is None or len(table.prefixes) != len(table.pathways):
            raise InputError("prefixes: must have one entry for each entry of pathways")
        if known and known.table.prefixes == table.prefixes:
            return known._replace(table=table)
        regions = PrefixTable[int]()
        # A prefix that is listed twice is the later region's.
        for region, text in reversed([*enumerate(table.prefixes)]):
            for count, found in enumerate(re.finditer(r"\S+", text)):
                if count % _PREFIXES_PER_TURN == 0:
                    await asyncio.sleep(0)  # Viewers are steered by the old table meanwhile.
                regions.add(parse_prefix(found[0]), region)
        return cls(table, await asyncio.to_thread(prefixes_id, table.prefixes), regions)

    def pathways(self, address: str) -> list[str] | None:
        """Return the caches for the longest prefix that holds an address, best first."""
        with suppress(ValueError):
            if (region := self.regions.match(ip_address(address))) is not None:
                return self.table.pathways[region]
        return None

    def spread(self, pathways: list[str], viewer: str, in_use: str = "") -> list[str]:
        """Order each site's servers for one viewer, by weighted rendezvous hashing.

        The pathway `in_use` stays ahead of its siblings, so that a player is not moved for nothing.
        """
        if not (shares := self.table.shares):
            return pathways
        seed = name_seed(viewer)

        def claim(name: str) -> tuple[bool, float]:
            weight = shares[name].weight if name in shares else 1
            return name == in_use, home_score(name_seed(name), weight, seed, 0)

        sites = groupby(pathways, lambda name: name in shares and shares[name].site)
        return [
            name
            for site, names in sites
            for name in (sorted(names, key=claim, reverse=True) if site else names)
        ]

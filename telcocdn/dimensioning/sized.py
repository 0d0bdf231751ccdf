"""The input scenario of a sizing study, and its copy with the recommended storage."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import check_writable, read_document, write_json
from telcocdn.formats.scenario.loader import read_scenario, self_contained
from telcocdn.formats.scenario.lookup import locate
from telcocdn.formats.scenario.topology import topology_document
from telcocdn.planners import check_planners

SCENARIO_FILE = "scenario.json"


class Base:
    """The scenario that a sizing study starts from, which it writes back with new storage sizes."""

    def __init__(self, source: str, overrides: Iterable[str], folder: Path) -> None:
        path, self._out = locate(source, Path()), folder / SCENARIO_FILE
        self._document = self_contained(read_document(path), source, path.parent, overrides)
        with at(source):
            self.scenario = read_scenario(self._document)
            check_planners(self.scenario)
        check_writable(self._out)
        refuse_overwriting([path], [self._out])

    def write_sized(self, storage_bytes: Sequence[float]) -> None:
        topology = self.scenario.topology
        sites = tuple(
            replace(site, storage_bytes=math.ceil(min(size, 1e17)))
            for site, size in zip(topology.sites, storage_bytes, strict=True)
        )
        sized = topology_document(replace(topology, sites=sites))
        write_json(self._out, self._document | {"version": 1, "topology": sized})


def refuse_overwriting(inputs: Iterable[Path | None], outputs: Iterable[Path]) -> None:
    written = {path.resolve() for path in outputs}
    for path in inputs:
        if path and path.resolve() in written:
            raise InputError(f"{path}: the results would replace this; give --out another folder")


def money(amount: float) -> str:
    return f"{amount + 0:,.0f}" if abs(amount) >= 100 else f"{amount + 0:.3g}"

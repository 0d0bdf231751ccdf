"""The reader and writer of a scenario's `faults` block: scheduled equipment failures."""

import math
from typing import Any, Literal

from pydantic import Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import Block, Name, PositiveTime, Time, validate
from telcocdn.model.scenario import Fault
from telcocdn.model.topology import Topology
from telcocdn.model.units import TIME

_MAX_FAULTS = 1000


class _Fault(Block):
    kind: Literal["link", "cache", "switch", "controller"]
    site: Name | None = None
    between: tuple[Name, Name] | None = None
    start: Time
    duration: PositiveTime | None = None


class _Faults(Block):
    faults: list[_Fault] = Field(max_length=_MAX_FAULTS)


def read_faults(data: object, topology: Topology) -> tuple[Fault, ...]:
    faults: list[Fault] = []
    for position, fault in enumerate(validate(_Faults, {"faults": data}).faults):
        with at(f"faults[{position}]"):
            end_s = fault.start + (fault.duration or math.inf)
            new = Fault(fault.kind, _nodes(fault, topology), fault.start, end_s)
            for number, old in enumerate(faults):
                if old[:2] == new[:2] and old.start_s <= end_s and new.start_s <= old.end_s:
                    raise InputError(f"overlaps or touches faults[{number}]; make them one")
            faults.append(new)
    return tuple(faults)


def _nodes(fault: _Fault, topology: Topology) -> tuple[int, ...]:
    needed = {"link": "between", "cache": "site", "switch": "site"}.get(fault.kind)
    for key in "site", "between":
        if (getattr(fault, key) is None) == (key == needed):
            raise InputError(
                f"a {fault.kind} fault {'needs' if key == needed else 'takes no'} {key}"
            )
    if fault.between:
        return topology.link_between(*fault.between).ends
    return (topology.site(fault.site),) if fault.site else ()


def faults_document(faults: tuple[Fault, ...], topology: Topology) -> list[Any]:
    documents = []
    for kind, nodes, start_s, end_s in faults:
        names = [topology.names[node] for node in nodes]
        place = {"between": names} if kind == "link" else {"site": names[0]} if names else {}
        length = {"duration": TIME.exact(end_s - start_s)} if math.isfinite(end_s) else {}
        documents.append({"kind": kind, **place, "start": TIME.exact(start_s), **length})
    return documents

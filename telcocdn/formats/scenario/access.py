"""The reader and writer of `viewing.access`: the viewers' access links."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from telcocdn.errors import InputError, at
from telcocdn.formats.bandwidth_trace import (
    MAX_PERIODS,
    checked_link,
    read_bandwidth_trace,
    steady_link,
)
from telcocdn.formats.io.schema import (
    Block,
    Fraction,
    Name,
    PositiveRate,
    Time,
    check_unique,
    validate,
)
from telcocdn.model.loads import SLACK
from telcocdn.model.scenario import AccessClass
from telcocdn.model.units import RATE, TIME
from telcocdn.player.access import AccessLink

MAX_CLASSES = 100
MAX_TRACES = 10_000

_PLACE = "viewing.access"
_ONLY_CLASS = "all"

_Numbers = Annotated[
    list[Annotated[float, Field(ge=0, le=1e30)]],
    Field(min_length=1, max_length=MAX_PERIODS),
    BeforeValidator(lambda given: given.split() if isinstance(given, str) else given),
]


class _Class(Block):
    name: Name = _ONLY_CLASS
    share: Fraction = 1
    rate: PositiveRate | None = None
    delay: Time | None = None
    trace: Annotated[
        list[Any],
        Field(min_length=1, max_length=MAX_TRACES),
        BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    ] = []
    start: Literal["beginning", "random"] = "beginning"
    columns: dict[str, str] = {}
    unit: str = ""


class _Explicit(Block):
    """A trace in the running totals of an `AccessLink`, so that it reads back exactly."""

    ends_s: _Numbers
    bits: _Numbers
    round_trips_s: _Numbers


def read_access(data: object) -> tuple[AccessClass, ...]:
    if data in (None, "none"):
        return ()
    if isinstance(data, list):
        entries = {f"{_PLACE}[{number}]": entry for number, entry in enumerate(data)}
    else:
        entries = {_PLACE: data}
    if len(entries) > MAX_CLASSES:
        raise InputError(f"{_PLACE}: has more than the limit of {MAX_CLASSES} classes")
    blocks = {place: validate(_Class, entry, place) for place, entry in entries.items()}
    _check_mix(blocks)
    classes, periods = [], 0
    for place, block in blocks.items():
        links = []
        for link in _links(block, place):
            if (periods := periods + len(link.ends_s)) > MAX_PERIODS:
                raise InputError(f"{_PLACE}: past the limit of {MAX_PERIODS:,} periods in all")
            links.append(link)
        classes.append(AccessClass(block.name, block.share, tuple(links), block.start == "random"))
    return tuple(classes)


def _check_mix(blocks: dict[str, _Class]) -> None:
    for place, block in blocks.items():
        given = block.model_fields_set
        if len(blocks) > 1 and (missing := {"name", "share"} - given):
            raise InputError(f"{place}.{min(missing)}: missing; each of several classes needs it")
        if bool(block.rate) == bool(block.trace):
            raise InputError(f"{place}: give either a `rate` or a `trace`")
        if block.rate and (idle := given & {"start", "columns", "unit"}):
            raise InputError(f"{place}.{min(idle)}: applies only to a trace; remove it")
    with at(_PLACE):
        check_unique("class", [block.name for block in blocks.values()])
        total = sum(block.share for block in blocks.values())
        if blocks and abs(total - 1) > SLACK:
            raise InputError(f"the shares add up to {total:g}, and must add up to 1")


def _links(block: _Class, place: str) -> Iterable[AccessLink]:
    with at(place):
        if block.rate:
            yield steady_link(block.rate, 2 * (block.delay or 0))
    with at(f"{place}.unit"):
        RATE.scaled(1, block.unit or "bps")
    for number, entry in enumerate(block.trace):
        if isinstance(entry, str):
            with at(f"{place}.trace"):
                link = read_bandwidth_trace(Path(entry), block.columns, block.unit)
        else:
            link = _explicit(entry, f"{place}.trace[{number}]")
        if block.delay is not None:
            with at(f"{place}.delay"):
                round_trips_s = (2 * block.delay,) * len(link.ends_s)
                link = checked_link(link._replace(round_trips_s=round_trips_s))
        yield link


def _explicit(data: object, place: str) -> AccessLink:
    block = validate(_Explicit, data, place)
    ends_s, bits, round_trips_s = block.ends_s, block.bits, block.round_trips_s
    if len(round_trips_s) == 1:
        round_trips_s = round_trips_s * len(ends_s)
    with at(place):
        if not len(ends_s) == len(bits) == len(round_trips_s):
            raise InputError("its lists differ in length; give each an entry for every period")
        if any(b - a < 1e-9 for a, b in pairwise([0, *ends_s])) or bits != sorted(bits):
            raise InputError("these are running totals, so `ends_s` must rise and `bits` not fall")
        return checked_link(AccessLink(tuple(ends_s), tuple(bits), tuple(round_trips_s)))


def access_document(classes: Sequence[AccessClass]) -> Any:
    """Return the classes with their traces written out, so that they need no other file."""
    if [kind.name for kind in classes] == [_ONLY_CLASS]:
        return _links_document(classes[0])
    return [{"name": kind.name, "share": kind.share} | _links_document(kind) for kind in classes]


def _links_document(kind: AccessClass) -> dict[str, Any]:
    first, *others = kind.links
    if not (others or kind.random_start) and tuple(first.ends_s) == (1,):
        return {"rate": RATE.exact(first.bits[0]), "delay": TIME.exact(first.round_trips_s[0] / 2)}
    traces = [
        {
            "ends_s": _text(ends_s),
            "bits": _text(bits),
            "round_trips_s": _text(trips_s if len(set(trips_s)) > 1 else trips_s[:1]),
        }
        for ends_s, bits, trips_s in kind.links
    ]
    return {"trace": traces} | ({"start": "random"} if kind.random_start else {})


def _text(numbers: Iterable[float]) -> str:
    # A list would take a line for each number in an indented file.
    return " ".join(repr(float(number)).removesuffix(".0") for number in numbers)

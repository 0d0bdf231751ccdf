"""The grid of a parameter sweep, built and validated before any simulation runs."""

import json
import math
import re
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import read_document
from telcocdn.formats.io.schema import check_unique
from telcocdn.formats.scenario.demand_files import demand_files
from telcocdn.formats.scenario.loader import Traces, read_scenario, self_contained
from telcocdn.formats.scenario.lookup import locate
from telcocdn.planners import planner_names
from telcocdn.plugins import PluginFile
from telcocdn.simulation.limits import check_limits

MAX_POINTS = 100_000

_SEEDS = re.compile(r"([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?")


class Axis(NamedTuple):
    """One scenario field that a sweep varies, and its values."""

    key: str
    values: Sequence[str]


class Cell(NamedTuple):
    """One combination of axis values, and the scenario that results."""

    settings: dict[str, str]
    document: dict[str, Any]
    plugins: Sequence[PluginFile]
    code: str
    files: str
    digest: str
    """A hash of everything that the results depend on, except the planner and the seed."""


class Point(NamedTuple):
    """One simulation of a sweep: a grid cell, a planner and a seed."""

    cell: Cell
    planner: str
    seed: int

    @property
    def digest(self) -> str:
        return digest_of(self.cell.digest, self.planner, self.seed)

    def __str__(self) -> str:
        settings = (f"{key}={value}" for key, value in self.cell.settings.items())
        return ", ".join([*settings, self.planner, f"seed {self.seed}"])


def digest_of(*parts: object) -> str:
    return sha256(json.dumps(parts, default=str).encode()).hexdigest()[:20]


def files_digest(document: dict[str, Any]) -> str:
    """Hash the sizes and modification times of the tables and logs that a scenario names."""
    stats = (path.stat() for path in demand_files(document) if path.is_file())
    return digest_of(*((stat.st_size, stat.st_mtime_ns) for stat in stats))


@cache
def code_digest() -> str:
    """Hash the library's code, so that a sweep never mixes results from two versions of it."""
    root = Path(__file__).parents[1]
    folders = (
        "eviction",
        "formats",
        "metrics",
        "model",
        "planners",
        "player",
        "pricing",
        "simulation",
        "workload",
    )
    files = [file for folder in folders for file in sorted((root / folder).rglob("*.py"))]
    return digest_of(*(file.read_text(encoding="utf-8") for file in files))


def parse_axis(text: str) -> Axis:
    """Read `key=a,b`. A comma inside brackets or quotes belongs to its value."""
    key, _, listed = text.partition("=")
    values, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", listed, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    values = [value.strip() for value in values]
    with at(f"--vary {text:.200}"):
        if not key.strip() or not all(values):
            raise InputError("write it as key.path=value,value")
        check_unique("value", values)
    return Axis(key.strip(), values)


def parse_seeds(text: str) -> list[int]:
    """Read a count, or a list of seeds and ranges of them."""
    seeds: list[int] = []
    with at("--seeds"):
        for part in f"1-{text}".split(",") if text.strip().isdecimal() else text.split(","):
            match = _SEEDS.fullmatch(part.strip())
            span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
            if not span:
                raise InputError("give a count such as 5, or seeds such as 3,7 or 6-10")
            if len(seeds) + len(span) > MAX_POINTS:
                raise InputError(f"past the limit of {MAX_POINTS:,} points")
            seeds += span
        check_unique("seed", list(map(str, seeds)))
    return seeds


def make_grid(
    source: str,
    overrides: Sequence[str],
    axes: Sequence[Axis],
    planners: str | Sequence[str],
    seeds: Sequence[int],
    plugins: Sequence[PluginFile] = (),
) -> list[Point]:
    keys = [axis.key for axis in axes]
    with at("--vary"):
        check_unique("field", keys)
    if "seed" in (*keys, *(override.partition("=")[0].strip() for override in overrides)):
        raise InputError("seed: a sweep takes its seeds from --seeds")
    path = locate(source, Path())
    base, traces = read_document(path), Traces()
    cells = math.prod(len(axis.values) for axis in axes)
    points: list[Point] = []
    for values in product(*(axis.values for axis in axes)):
        settings = dict(zip(keys, values, strict=True))
        changes = [f"{key}={value}" for key, value in settings.items()]
        document = self_contained(base, source, path.parent, [*overrides, *changes])
        with at(" with ".join([source, *changes])):
            scenario = read_scenario(document | {"seed": seeds[0]}, traces)
            names = planner_names(scenario, planners)
            check_limits(scenario)
        if (count := cells * len(names) * len(seeds)) > MAX_POINTS:
            raise InputError(f"the grid has {count:,} points, past the limit of {MAX_POINTS:,}")
        files = files_digest(document)
        digest = digest_of(document, [file.source for file in plugins], code_digest(), files)
        cell = Cell(settings, document, plugins, code_digest(), files, digest)
        points += (Point(cell, name, seed) for name in names for seed in seeds)
    return points

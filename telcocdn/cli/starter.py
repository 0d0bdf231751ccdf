"""The generator behind `telcocdn init`: a starter scenario that refers to the user's files."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from jinja2 import Environment, StrictUndefined

from telcocdn.cli.file_kinds import by_kind
from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import check_writable, parse_yaml, write_text
from telcocdn.formats.io.table import Row
from telcocdn.formats.logs import LogOptions
from telcocdn.formats.networks import is_network, read_network
from telcocdn.formats.scenario.background import long_form
from telcocdn.formats.scenario.demand_table import open_demand_table
from telcocdn.formats.scenario.loader import load_catalog, resolve_scenario
from telcocdn.formats.scenario.lookup import built_ins, locate_network
from telcocdn.formats.scenario.overrides import apply_override
from telcocdn.formats.scenario.references import followed
from telcocdn.formats.scenario.topology import read_topology
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Topology
from telcocdn.model.units import RATE, SIZE
from telcocdn.plugins import load_plugin

_LADDER = {"1080p": 5e6, "720p": 3e6, "480p": 1.4e6, "360p": 8e5}
_LADDER_BPS = sum(_LADDER.values()) / len(_LADDER)
_CPU_S_PER_BPS = 3e-7
_MOST_VIEWERS = 200
_LEAST_DISK_BYTES = 1e9


class Inputs(NamedTuple):
    """What `init` makes a scenario from."""

    files: dict[str, list[str]]
    """By kind."""
    keys: dict[str, Any]
    """Of the `topology` block."""
    options: LogOptions


def read_inputs(
    names: Sequence[str], ingress: list[str], settings: list[str], options: LogOptions
) -> Inputs:
    keys: dict[str, Any] = {}
    for setting in settings:
        with at(f"--set {setting}"):
            keys = apply_override(keys, setting.removeprefix("topology."))
    keys |= {"ingress": ingress} if ingress else {}
    return Inputs(by_kind(names, options, keys), keys, options)


def write_starter(out: Path, inputs: Inputs) -> Scenario:
    """Write the scenario file and return it, loaded. If it fails to load, leave no files."""
    if "prefixes" in inputs.files and "trace" not in inputs.files:
        raise InputError(
            f"{inputs.files['prefixes'][0]}: prefixes place the clients of a log; add one, "
            "or give --cache to write an inventory"
        )
    with ExitStack() as undo:
        scenario = write_scenario(out, inputs, undo)
        undo.pop_all()
    return scenario


def write_scenario(
    out: Path,
    inputs: Inputs,
    undo: ExitStack,
    caches: Sequence[str] = (),
    prefixes: Mapping[str, list[str]] | None = None,
) -> Scenario:
    """Write a scenario, and tell `undo` how to remove it. `caches` names a deployment's sites."""
    check_free(out)
    given, keys, options = dict(inputs.files), inputs.keys, inputs.options
    source = given.get("topology", [None if caches else "att-east"])[0]
    located = locate_network(source, Path()) if source else None
    network = read_network(located, keys) if located and is_network(located, keys) else None
    if network:
        block = network.block
        keys = {
            "storage": "5%",
            "cores": block["cores"],
            "ingress": [entry["site"] for entry in block["ingress"]],
            **{key: block[key] for key in ("ingress_capacity", "ingress_delay")},
        } | keys
    elif not source:
        keys = _star(caches) | keys
    make_folder(out.parent, undo)  # References start from there.
    if "manifests" in given and "catalog" not in given:
        # `package` keeps its own catalog up to date, so a reload finds the videos added to it.
        listing = Path(given["manifests"][0], "catalog.yaml")
        if not (caches and listing.is_file()):
            check_free(listing := out.with_name(f"{out.stem}-catalog.yaml"))
            load_plugin("command", "catalog")(given["manifests"], listing)
            undo.callback(listing.unlink)
        given["catalog"] = [str(listing)]
    states_storage = located and not network and located not in built_ins().values()
    if caches and "storage" not in inputs.keys and not states_storage:
        keys = keys | {"storage": _disk_size(given)}
    paths = {kind: [seen_from(out, name) for name in each] for kind, each in given.items()}
    values: dict[str, Any] = {
        "out": out.name,
        "paths": defaultdict(list, paths),
        "topology": ({"from": seen_from(out, source)} if source else {}) | _moved(keys, out),
        "notes": network.notes_unless(keys) if network else [],
        "prefixes": prefixes,
        "options": options.model_dump(exclude_defaults=True),
        "ladder": _ladder(list(_LADDER)),
        "videos": _table_videos(given, options),
        "viewers": 0,
    }
    if "table" not in given and "trace" not in given:
        given_block = ({"from": source} if source else {}) | keys
        inlined = followed({"topology": given_block}, "", Path(), ())["topology"]
        with at(source):
            values["viewers"] = _viewers(read_topology(inlined, 0))
    text = render("starter.yaml.j2", values)
    scenario = resolve_scenario(parse_yaml(text), out, out.parent, ())
    write_text(out, text)
    undo.callback(out.resolve().unlink)
    return scenario


def check_free(path: Path, option: str = "--out") -> None:
    if path.suffix.lower() == ".json":
        raise InputError(f"{path}: JSON has no comments; name a .yaml file")
    with suppress(OSError):  # The next check says why.
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give {option} another name")
    check_writable(path)
    if path.exists():
        raise InputError(f"{path}: exists already; remove it, or give {option} another name")


def make_folder(folder: Path, undo: ExitStack) -> None:
    for each in reversed([folder, *folder.parents]):
        if not each.exists():
            each.mkdir()
            undo.callback(each.rmdir)


def _star(sites: Sequence[str]) -> dict[str, Any]:
    """Return a made-up `topology` block, in which the first site joins the rest to the origin."""
    return {
        "storage": "5%",
        "cores": 1,
        "link_capacity": "10 Gbps",
        "link_delay": "2 ms",
        "ingress_capacity": "10 Gbps",
        "ingress_delay": "20 ms",
        "ingress": [sites[0]],
        "sites": [{"name": site} for site in sites],
        "links": [{"a": sites[0], "b": site} for site in sites[1:]],
    }


def _disk_size(given: dict[str, list[str]]) -> str:
    """Return a real cache's storage. Unlike a percentage, it stays when the catalog grows."""
    size = load_catalog(Path(given["catalog"][0])).size_bytes.sum() if "catalog" in given else 0
    return SIZE.rounded(max(_LEAST_DISK_BYTES, 0.05 * float(size)))


def seen_from(out: Path, name: str) -> str:
    """Return a path relative to the file `out`, so that their folder can be moved whole."""
    if Path(name).is_absolute() or not Path(name).exists():
        return name
    path = Path(name).absolute()
    return os.path.relpath(path.parent.resolve() / path.name, out.parent.resolve())


def _moved(keys: dict[str, Any], out: Path) -> dict[str, Any]:
    """Return the topology's keys, with the background's file as `out` finds it."""
    block = long_form(keys.get("background"))
    if not (isinstance(block, dict) and isinstance(name := block.get("from"), str)):
        return keys
    return keys | {"background": block | {"from": seen_from(out, name)}}


def _viewers(topology: Topology) -> float:
    """Return a number of viewers per site that the network can carry without caches."""
    load_bps = np.zeros(len(topology.arcs.tail))
    for site in map(topology.site, topology.with_viewers):
        load_bps[topology.arcs_along(topology.shortest_path(topology.origin, site))] += _LADDER_BPS
    most = min(_MOST_VIEWERS, 1 / (load_bps / topology.room_bps(1)).max())
    step = 10.0 ** math.floor(math.log10(most))
    return float(f"{most // step * step:.1g}")


def _ladder(names: Sequence[str]) -> list[dict[str, str]]:
    rates = {name: _guessed_bps(name) for name in names}
    top = max(rates.values())
    return [
        {"name": name, "bitrate": RATE.rounded(rate)}
        | ({"cpu": f"{rate * _CPU_S_PER_BPS:.2g} s"} if rate < top else {})
        for name, rate in rates.items()
    ]


def _guessed_bps(name: str) -> float:
    """Guess a bitrate from the resolution in a name such as `720p`."""
    words = {
        "low": 360,
        "sd": 480,
        "medium": 720,
        "hd": 1080,
        "high": 1080,
        "uhd": 2160,
        "4k": 2160,
    }
    found = re.search(r"(?<!\d)([1-9]\d{2,3})p", name)
    lines = int(found[1]) if found else words.get(name.lower(), 720)
    return _LADDER.get(f"{lines}p", float(_LADDER["1080p"] * (lines / 1080) ** 1.6))


def _table_videos(given: dict[str, list[str]], options: LogOptions) -> list[dict[str, Any]]:
    """Return a catalog's entries for the videos that a demand table names."""
    if "table" not in given or "catalog" in given:
        return []
    ladders: defaultdict[str, dict[str, None]] = defaultdict(dict)

    def add(row: Row) -> None:
        named = [table.name(row, "representation")] if row.get("representation") else _LADDER
        ladders[table.name(row, "video")] |= dict.fromkeys(named)

    with at(path := Path(given["table"][0])):
        if "video" in (table := open_demand_table(path, options.columns)):
            table.each_row(add)
    return [
        {"name": name, "duration": "10 min", "representations": _ladder(list(reps))}
        for name, reps in ladders.items()
    ]


def _flow(value: object) -> str:
    style: dict[str, Any] = {"default_flow_style": True, "allow_unicode": True, "sort_keys": False}
    text: str = yaml.safe_dump([value], width=math.inf, **style)
    return text.strip()[1:-1]


def render(template: str, values: Mapping[str, Any]) -> str:
    """Fill in a template. Its output is YAML, so `flow` and `comment` do the escaping."""
    environment = Environment(
        undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["flow"] = _flow
    environment.filters["comment"] = lambda text: "".join(filter(str.isprintable, text))
    source = (files("telcocdn.cli") / template).read_text("utf-8")
    return environment.from_string(source).render(values)

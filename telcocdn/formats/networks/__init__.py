"""Import of third-party network files as `topology` blocks, with format detection."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import Block, PositiveRate, validate
from telcocdn.formats.io.text import NotTextError, plain_suffix, read_text
from telcocdn.formats.io.xml import local_name, parse_xml
from telcocdn.formats.networks.detection import (
    NETWORK_FORMATS,
    SUFFIXES,
    announced_format,
    network_format,
)
from telcocdn.formats.networks.dot import read_dot
from telcocdn.formats.networks.gml import read_gml
from telcocdn.formats.networks.graph import Graph
from telcocdn.formats.networks.graphml import read_graphml
from telcocdn.formats.networks.link_table import read_link_table
from telcocdn.formats.networks.node_link import read_node_link
from telcocdn.formats.networks.repair import Repair
from telcocdn.formats.networks.rocketfuel import read_edge_list, read_routers
from telcocdn.formats.networks.sections import BRITE, read_brite, read_repetita
from telcocdn.formats.networks.sndlib import read_sndlib_native, read_sndlib_xml

MAX_NETWORK_BYTES = 50 * 10**6

_OTHER_SUFFIXES = ".graph", ".inet", ".metis", ".tgf"
"""Of networks that may be in a format that is not read, and whose rows look like a trace's."""


class Options(Block):
    """The options for importing a network file, given next to `from` in a `topology` block."""

    missing_capacity: PositiveRate | None = None
    capacity_unit: str = ""
    delay_unit: str = ""
    columns: dict[str, str] = Field(default_factory=dict)


class Network(NamedTuple):
    """An imported network: its `topology` block, and notes on what was assumed."""

    block: dict[str, Any]
    notes_unless: Callable[[Collection[str]], list[str]]
    """What is still assumed once the user has set some keys."""


def _text(path: Path, limit_bytes: int | None = None) -> str:
    try:
        return read_text(path, limit_bytes, nul_in=BRITE)
    except NotTextError as error:
        raise InputError(f"{error}; {NETWORK_FORMATS}") from None


def is_plainly_network(path: Path, start: Sequence[str]) -> bool:
    """Return whether the file's suffix or its first lines announce a network format.

    Only the suffix distinguishes an edge list of numbered nodes from a trace without a header.
    """
    suffix = plain_suffix(path)
    is_named = SUFFIXES.get(suffix, "table") != "table" or suffix in _OTHER_SUFFIXES
    return is_named or bool(start and announced_format("".join(start)))


def is_network(path: Path, given: Mapping[str, Any], *, by_name: bool = True) -> bool:
    """Return whether the file holds a network. With `by_name`, the suffix decides unclear cases."""
    with at(path):
        # A pipe cannot be read twice, so it is left to the reader of documents.
        return path.is_file() and bool(network_format(path, _text(path), given, by_name).name)


def read_network(path: Path, given: Mapping[str, Any]) -> Network:
    """Import a network file. `given` holds the `topology` block's keys other than `from`."""
    options = validate(Options, {key: given[key] for key in Options.model_fields if key in given})
    units = {"capacity": options.capacity_unit.strip(), "delay": options.delay_unit.strip()}
    graph = Graph({name: unit for name, unit in units.items() if unit})
    with at(path):
        text = _text(path, MAX_NETWORK_BYTES)
        kind, guessed = network_format(path, text, given)
        try:
            if kind == "node-link":
                read_node_link(parse_json(text), graph)
            elif kind == "table":
                read_link_table(path, options.columns, graph)
            elif kind == "edge list":
                read_edge_list(text, path.name, graph)
            else:
                _READERS[kind](text, graph)
        except InputError as error:
            doubt = f" (its format is taken to be {kind}; {NETWORK_FORMATS})"
            raise InputError(f"{error}{doubt * guessed}") from None
        repair = Repair(graph, options.missing_capacity)
        return Network(repair.block(), repair.notes_unless)


def _read_xml(text: str, graph: Graph) -> None:
    root = parse_xml(text.lstrip())
    name = local_name(root)
    if name != "graphml" and (name != "network" or root.find("{*}networkStructure") is None):
        raise InputError(
            f"neither GraphML nor SNDlib: its root element is {name!r:.60}; {NETWORK_FORMATS}"
        )
    (read_graphml if name == "graphml" else read_sndlib_xml)(root, graph)


_READERS = {
    "XML": _read_xml,
    "GML": read_gml,
    "DOT": read_dot,
    "BRITE": read_brite,
    "REPETITA": read_repetita,
    "SNDlib": read_sndlib_native,
    "Rocketfuel": read_routers,
}

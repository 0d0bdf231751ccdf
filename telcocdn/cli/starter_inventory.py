"""The part of `telcocdn init` that writes an inventory, from addresses as people type them."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from ipaddress import IPv6Address, ip_address
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from pydantic import TypeAdapter, ValidationError

from telcocdn.cli.options import is_loopback
from telcocdn.cli.starter import Inputs, check_free, make_folder, render, seen_from, write_scenario
from telcocdn.errors import InputError, at, caution
from telcocdn.formats.inventory import Inventory, load_inventory
from telcocdn.formats.io.documents import read_document, write_text
from telcocdn.formats.io.schema import Name
from telcocdn.formats.networks import is_network
from telcocdn.formats.scenario.loader import load_scenario
from telcocdn.formats.scenario.lookup import locate_network
from telcocdn.model.topology import Topology
from telcocdn.model.units import SIZE
from telcocdn.prefixes import parse_prefix, prefix_text
from telcocdn.report.summary import describe_scenario

_CACHE_PORT = 8080
_STEERING_PORT = 8070
# The last label is no number, so that a mistyped IPv4 address does not pass for a name.
_HOST_NAME = re.compile(r"(\w[\w-]*\.)*(?!\d+\.?$)\w[\w-]*\.?")


class Addresses(NamedTuple):
    """Where a deployment's caches, viewers and steering service are."""

    caches: dict[str, list[str]]
    """The URLs of each site's servers."""
    viewers: dict[str, list[str]]
    """Each site's prefixes."""
    steering: str | None

    @property
    def urls(self) -> list[str]:
        return [url for urls in self.caches.values() for url in urls]

    @property
    def on_loopback(self) -> bool:
        return all(is_loopback(urlsplit(url).hostname or "") for url in self.urls)


def read_addresses(
    caches: Sequence[str], viewers: Sequence[str], steering: str | None
) -> Addresses:
    """Read the values of `--cache`, `--viewers` and `--steering`."""
    found = Addresses({}, {}, None)
    for text in caches:
        with at("--cache"):
            site, address = _pair(text, "west=192.0.2.11:8080")
            if (url := _url(address, _CACHE_PORT)) in found.urls:
                raise InputError(f"{url} is given twice; each cache needs its own address or port")
            found.caches.setdefault(site, []).append(url)
    sites: dict[str, str] = {}
    for text in viewers:
        with at("--viewers"):
            site, listed = _pair(text, "west=198.51.100.0/24")
            for typed in re.split(r"\s*[,\s]\s*", listed):
                prefix = prefix_text(parse_prefix(typed))
                if sites.setdefault(prefix, site) != site:
                    raise InputError(f"{prefix} is at both {sites[prefix]} and {site}")
    for prefix, site in sites.items():
        found.viewers.setdefault(site, []).append(prefix)
    if steering is None and not found.on_loopback:
        return found
    with at("--steering"):
        url = _url("127.0.0.1" if steering is None else steering.strip(), _STEERING_PORT)
        if url in found.urls:
            raise InputError(f"{url} is a cache's; steering needs its own address or port")
    return found._replace(steering=url)


def _pair(text: str, example: str) -> tuple[str, str]:
    site, _, value = text.rpartition("=")
    with suppress(ValidationError):
        if value.strip():
            return TypeAdapter(Name).validate_python(site.strip()), value.strip()
    raise InputError(f"write a site's name and then its address, like {example}")


def _url(address: str, default_port: int) -> str:
    """Complete an address. One that has a scheme is a URL already, and implies its own port."""
    with suppress(ValueError):
        address = f"[{IPv6Address(address)}]"
    has_scheme = "://" in address
    with suppress(ValueError):
        parts = urlsplit(address if has_scheme else f"http://{address}")
        rest = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        if parts.scheme in ("http", "https") and parts.port != 0 and not rest:
            port = parts.port or (None if has_scheme else default_port)
            return f"{parts.scheme}://{_host(parts.hostname or '')}{f':{port}' if port else ''}"
    shown = address.rpartition("@")[2]
    raise InputError(
        f"{shown!r:.80} is not a server's address; write it like 192.0.2.11, [2001:db8::11]:8080 "
        "or https://cache.example.net, with no path and no password"
    )


def _host(text: str) -> str:
    if _HOST_NAME.fullmatch(text):
        return text
    if (address := ip_address(text)).is_unspecified or "%" in text:
        raise ValueError("no other machine can connect to it")
    return f"[{address}]" if address.version == 6 else str(address)


def is_whole_scenario(inputs: Inputs) -> bool:
    """Return whether the network is a scenario, and nothing else that is given would change it."""
    if inputs.files.keys() - {"prefixes"} != {"topology"}:
        return False
    if inputs.keys or inputs.options.model_dump(exclude_defaults=True):
        return False
    path = locate_network(inputs.files["topology"][0], Path())
    keys = set() if is_network(path, {}) else set(read_document(path))
    return "topology" in keys and bool(keys & {"demand", "channels"})


def write_deployment(
    path: Path, out: Path | None, inputs: Inputs, addresses: Addresses
) -> list[str]:
    """Write an inventory and its scenario `out`, or neither. Return what to tell the user.

    Without `out`, the inventory refers to the scenario that was given as the network.
    """
    check_free(path, "--inventory")
    if out and out.resolve() == path.resolve():
        raise InputError(f"{out}: cannot be both files; give --out or --inventory another name")
    source = str(out) if out else inputs.files["topology"][0]
    with ExitStack() as undo:
        if out:
            scenario = write_scenario(out, inputs, undo, [*addresses.caches], addresses.viewers)
        else:
            scenario = load_scenario(source)
        for option, sites in ("--cache", addresses.caches), ("--viewers", addresses.viewers):
            with at(option):
                for site in sites:
                    scenario.topology.site(site)
        make_folder(path.parent, undo)
        values = {
            "out": path.name,
            "scenario": seen_from(path, source),
            "prefixes": [seen_from(path, name) for name in inputs.files.get("prefixes", [])],
            "addresses": addresses,
            "sites": [*addresses.caches | addresses.viewers],
            "neighbours": _neighbours(scenario.topology, next(iter(addresses.caches))),
        }
        write_text(path, render("inventory.yaml.j2", values))
        undo.callback(path.resolve().unlink)
        inventory = load_inventory(path)
        undo.pop_all()
    for doubt in _doubts(inventory, inputs, is_new=bool(out)):
        caution(doubt)
    lines = [f"{'Wrote' if out else 'Using'} {source}: {describe_scenario(scenario)}."]
    if "topology" not in inputs.files:
        lines.append("No network was given, so its links are made up.")
    lines.append(f"Wrote {path}: {_describe(inventory)}.")
    if addresses.on_loopback:
        words = ["pilot", str(path), *inputs.files.get("manifests", ["FOLDER"])]
    else:
        words = ["controller", str(path)]
    return [*lines, f"Next: telcocdn {shlex.join(words)}"]


def _neighbours(topology: Topology, name: str) -> dict[str, int]:
    """Return an example of a switch's `ports`."""
    site = topology.site(name)
    others = [link.a + link.b - site for link in topology.links if site in link.ends]
    return {topology.names[other]: port for port, other in enumerate(others, 2)}


def _describe(inventory: Inventory) -> str:
    sites, prefixes = len(inventory.scenario.topology.sites), len(inventory.prefixes)
    return (
        f"a cache at {len(inventory.caches):,} of {sites:,} site{'s' * (sites != 1)}, "
        f"and {prefixes:,} prefix{'es' * (prefixes != 1)} of viewers"
    )


def _doubts(inventory: Inventory, inputs: Inputs, *, is_new: bool) -> Iterator[str]:
    """Yield what would keep a valid inventory from doing what its user expects."""
    scenario = inventory.scenario
    if is_new and not inputs.files.keys() & {"catalog", "manifests"}:
        yield "no catalog or origin's folder was given, so the caches will not find the videos"
    if len(inventory.caches) > 1 and not len(inventory.prefixes):
        yield "without --viewers or a table of prefixes, all viewers are sent to the same cache"
    sites = [scenario.topology.sites[number] for number in inventory.caches]
    least_bytes = float(scenario.catalog.size_bytes.min())
    if small := [site.name for site in sites if site.storage_bytes < least_bytes]:
        yield (
            f"the scenario's `storage` at {', '.join(small)} is too small for any planned copy, "
            f"which takes at least {SIZE.rounded(least_bytes)}"
        )

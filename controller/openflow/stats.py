"""Switch statistics: port and group counters, as link rates and measured splits."""

from collections import deque
from contextlib import suppress
from typing import Any

from controller.openflow.connection import Counters, Exchange, read_counters
from controller.openflow.fabric import Fabric
from controller.rules.compiler import Split
from telcocdn.errors import RunError

_EVERY_S = 2.0
_SPLIT_READINGS = 15

Document = dict[str, Any]


class StatsPoller:
    """The poller of all switches' counters, with the last half minute of readings."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._asked: dict[int, Exchange] = {}
        self._readings: deque[Document] = deque([{"links": [], "groups": []}], _SPLIT_READINGS)

    def step(self) -> float:
        """Take the answers to the last round, so that a slow switch holds up no other."""
        answered = {node: asked for node, asked in self._asked.items() if asked.done.is_set()}
        self._readings.append(self._document(answered))
        self._asked = self._ask()
        self._fabric.switches.keep_alive()
        return _EVERY_S

    def read_now(self) -> Document:
        return self._document(self._ask())

    def _ask(self) -> dict[int, Exchange]:
        return {node: switch.ask_counters() for node, switch in self._fabric.ready().items()}

    def _document(self, asked: dict[int, Exchange]) -> Document:
        inventory, counters = self._fabric.inventory, dict[int, Counters]()
        for node, exchange in asked.items():
            with suppress(RunError):
                counters[node] = read_counters(exchange)
        names, links = inventory.scenario.topology.names, []
        for tail, head in inventory.scenario.topology.arcs.index:
            if tail in counters and (sent := counters[tail].ports.get(inventory.port(tail, head))):
                counts = {"bytes": sent[0], "packets": sent[1], "time_s": counters[tail].time_s}
                links.append({"from": names[tail], "to": names[head], **counts})
        groups = [
            _group(names, split, counters[split.src].buckets.get(split.group_id, []))
            for split in self._fabric.rules.splits
            if split.src in counters
        ]
        return {"links": links, "groups": groups}

    def rates_bps(self) -> dict[tuple[str, str], float]:
        """Over the last few seconds, by the names of a link's ends."""
        readings = [*self._readings][-3:]
        before = {(link["from"], link["to"]): link for link in readings[0]["links"]}
        return {
            ends: max(link["bytes"] - old["bytes"], 0) * 8 / (link["time_s"] - old["time_s"])
            for link in readings[-1]["links"]
            if (old := before.get(ends := (link["from"], link["to"]), link)) is not link
        }

    def groups(self) -> list[Document]:
        """Return each group with its `measured` shares of the last half minute, if it had any."""
        readings, groups = [*self._readings], []
        starts = {_identity(g): g["bytes"] for each in readings[::-1] for g in each["groups"]}
        for group in readings[-1]["groups"]:
            sent = [
                max(a - b, 0) for a, b in zip(group["bytes"], starts[_identity(group)], strict=True)
            ]
            groups.append(
                group | {"measured": [n / sum(sent) for n in sent] if any(sent) else None}
            )
        return groups


def _identity(group: Document) -> str:
    return repr((group["paths"], group["installed"]))


def _group(names: tuple[str, ...], split: Split, bucket_bytes: list[int]) -> Document:
    weights, sent = [0] * len(split.paths), [0] * len(split.paths)
    for path, weight in split.buckets:
        weights[path] += weight
    for (path, _), count in zip(split.buckets, bucket_bytes, strict=False):
        sent[path] += count
    return {
        "src": names[split.src],
        "dst": names[split.dst],
        "paths": [[names[node] for node in via] for via, _ in split.paths],
        "planned": [share for _, share in split.paths],
        "installed": [weight / sum(weights) for weight in weights],
        "bytes": sent,
    }

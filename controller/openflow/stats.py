"""Switch statistics: port and group counters, as link rates and measured splits."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

from controller.forwarding import Document, Traffic
from controller.openflow.connection import Counters, Exchange, Switch, read_counters
from controller.rules.paths import Split
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory

_EVERY_S = 2.0
_SPLIT_READINGS = 15


class StatsPoller(Traffic):
    """The poller of all switches' counters, with the last half minute of readings."""

    def __init__(
        self,
        inventory: Inventory,
        ready: Callable[[], dict[int, Switch]],
        splits: Callable[[], list[Split]],
    ) -> None:
        self._inventory, self._ready, self._splits = inventory, ready, splits
        self._asked: dict[int, Exchange] = {}
        self._readings: deque[Document] = deque([{"links": [], "groups": []}], _SPLIT_READINGS)

    def step(self) -> float:
        """Take the answers to the last round, so that a slow switch holds up no other."""
        answered = {node: asked for node, asked in self._asked.items() if asked.done.is_set()}
        self._readings.append(self._document(answered))
        self._asked = self._ask()
        return _EVERY_S

    def read_now(self) -> Document:
        return self._document(self._ask())

    def _ask(self) -> dict[int, Exchange]:
        return {node: switch.ask_counters() for node, switch in self._ready().items()}

    def _document(self, asked: dict[int, Exchange]) -> Document:
        inventory, counters = self._inventory, dict[int, Counters]()
        for node, exchange in asked.items():
            with suppress(RunError):
                counters[node] = read_counters(exchange)
        names, links = inventory.scenario.topology.names, []
        for tail, head in inventory.scenario.topology.arcs.index:
            # In an overlay, the other end of a link may have no switch.
            if tail in counters and inventory.has_port(tail, head):
                read, counts = counters[tail], counters[tail].sent.get(inventory.port(tail, head))
            elif (
                head in counters
                and inventory.has_port(head, tail)
                and tail not in inventory.switches
            ):
                read, counts = (
                    counters[head],
                    counters[head].received.get(inventory.port(head, tail)),
                )
            else:
                continue
            if counts and counts[0] is not None:
                amounts = {"bytes": counts[0], "packets": counts[1], "time_s": read.time_s}
                links.append({"from": names[tail], "to": names[head], **amounts})
        groups = [
            _group(names, split, counters[split.src].buckets.get(split.group_id, []))
            for split in self._splits()
            if split.src in counters
        ]
        return {"links": links, "groups": groups}

    def rates_bps(self) -> dict[tuple[str, str], float]:
        readings = [*self._readings][-3:]
        before = {(link["from"], link["to"]): link for link in readings[0]["links"]}
        return {
            ends: max(link["bytes"] - old["bytes"], 0) * 8 / (link["time_s"] - old["time_s"])
            for link in readings[-1]["links"]
            if (old := before.get(ends := (link["from"], link["to"]), link)) is not link
        }

    def groups(self) -> list[Document]:
        readings, groups = [*self._readings], []
        starts = {_identity(g): g["bytes"] for each in readings[::-1] for g in each["groups"]}
        for group in readings[-1]["groups"]:
            ends = zip(group["bytes"] or (), starts[_identity(group)] or (), strict=False)
            sent = [max(now - before, 0) for now, before in ends]
            groups.append(
                group | {"measured": [n / sum(sent) for n in sent] if any(sent) else None}
            )
        return groups


def _identity(group: Document) -> str:
    return repr((group["paths"], group["installed"]))


def _group(names: tuple[str, ...], split: Split, bucket_bytes: list[int | None]) -> Document:
    weights, sent = [0] * len(split.paths), [0] * len(split.paths)
    for path, weight in split.buckets:
        weights[path] += weight
    for (path, _), count in zip(split.buckets, bucket_bytes, strict=False):
        sent[path] += count or 0
    return {
        "src": names[split.src],
        "dst": names[split.dst],
        "paths": [[names[node] for node in via] for via, _ in split.paths],
        "planned": [share for _, share in split.paths],
        "installed": [weight / sum(weights) for weight in weights],
        "bytes": None if None in bucket_bytes else sent,
    }

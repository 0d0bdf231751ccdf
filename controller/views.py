"""The controller's state as the documents that its API returns."""

from typing import Any

from controller.fabric import Fabric
from controller.rollout import Rollout
from controller.rules import Split


def status_document(fabric: Fabric, rollout: Rollout) -> dict[str, Any]:
    caches = list(dict(rollout.caches).values())
    return {
        "state": rollout.state,
        "planner": rollout.plan and rollout.plan.planner,
        "missing_switches": fabric.missing(),
        "segments": sum(cache["segments"] for cache in caches),
        "segments_done": sum(cache["segments_done"] for cache in caches),
        "errors": list(fabric.errors),
    }


def counters_document(fabric: Fabric) -> dict[str, Any]:
    """Read every connected switch's counters now."""
    inventory, splits, counters = fabric.inventory, fabric.rules.splits, fabric.counters()
    topology = inventory.scenario.topology
    links = []
    for tail, head in topology.arcs.index:
        if tail in counters and (sent := counters[tail].ports.get(inventory.port(tail, head))):
            ends = {"from": topology.names[tail], "to": topology.names[head]}
            links.append(ends | {"bytes": sent[0], "packets": sent[1], "time_s": counters[tail][0]})
    groups = [
        _group(topology.names, split, counters[split.src].buckets.get(split.group_id, []))
        for split in splits
        if split.src in counters
    ]
    return {"links": links, "groups": groups}


def _group(names: tuple[str, ...], split: Split, bucket_bytes: list[int]) -> dict[str, Any]:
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

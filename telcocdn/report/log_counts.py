"""Summary statistics of a log, with which users can check that it was parsed correctly."""

import math
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from telcocdn.formats.io.dates import FIRST_TIMESTAMP_S, LAST_TIMESTAMP_S
from telcocdn.formats.io.schema import plain_name
from telcocdn.formats.logs import Log
from telcocdn.model.units import LONG_TIME, SIZE


def log_counts(log: Log) -> dict[str, Any]:
    objects, statuses, sites = set[str](), Counter[str](), Counter[str]()
    first_s, last_s = math.inf, -math.inf
    for entry in log:
        first_s, last_s = min(first_s, entry.time_s), max(last_s, entry.time_s)
        objects.add(entry.url)
        statuses[f"{entry.method} {entry.status}"] += 1
        sites[entry.site] += 1
    del sites[""]
    return {
        "formats": list(log.formats),
        **{name: getattr(log, name) for name in ("requests", "bytes", "malformed")},
        "objects": len(objects),
        "first_s": first_s,
        "last_s": last_s,
        "responses": dict(statuses.most_common()),
        "sites": dict(sites.most_common()),
    }


def print_counts(counts: dict[str, Any]) -> None:
    first_s, last_s = counts["first_s"], counts["last_s"]
    lines = {
        "Format": ", ".join(counts["formats"]),
        "Requests": f"{counts['requests']:,}",
        "Bytes": f"{counts['bytes']:,} ({SIZE.rounded(counts['bytes'])})",
        "Objects": f"{counts['objects']:,}",
        "Malformed lines": f"{counts['malformed']:,}",
        "Time": f"{LONG_TIME.rounded(last_s - first_s)}, from {_moment(first_s)}",
        "Responses": _commonest(counts["responses"]),
        "Sites": _commonest(counts["sites"]) or "none named",
    }
    for name, text in lines.items():
        print(f"{name:16}{text}")


def _moment(time_s: float) -> str:
    if FIRST_TIMESTAMP_S < time_s < LAST_TIMESTAMP_S:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return f"{time_s:g} s"


def _commonest(counts: dict[str, int]) -> str:
    shown = [f"{plain_name(name):.40} ({count:,})" for name, count in [*counts.items()][:6]]
    return ", ".join(shown + ["..."] * (len(counts) > 6))

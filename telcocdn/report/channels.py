"""The table of each live channel's metrics, for the terminal and the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from telcocdn.model.units import RATE, SIZE
from telcocdn.report.tables import percent

HEADINGS = ["Planner", "Channel", "Viewers", "Bitrate", "Stalled", "Delivered", "Origin", "Copies"]


def channel_rows(runs: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    return [
        [
            run["planner"],
            each["channel"],
            f"{each['sessions']:,}",
            "-" if each["bitrate_bps"] is None else RATE.rounded(each["bitrate_bps"]),
            percent(each["stalled_s"], each["stalled_s"] + each["watched_s"]),
            SIZE.rounded(each["delivered_bytes"]),
            SIZE.rounded(each["interdomain_bytes"]),
            "-" if each["origin_copies"] is None else f"{each['origin_copies']:.2f}",
        ]
        for run in runs
        for each in run.get("channels", ())
    ]

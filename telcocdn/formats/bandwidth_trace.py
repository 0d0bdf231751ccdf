"""Readers of bandwidth traces: tables of rates over time, and the JSON of the simulator Sabre."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import ConfigDict, Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.dates import AmbiguousDatesError, Dates, clock_s, is_clock
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import Block, validate
from telcocdn.formats.io.table import Layout, Row, Table, first_row, has_header
from telcocdn.formats.io.text import first_lines, plain_suffix, read_lines, read_text
from telcocdn.model.units import RATE, TIME
from telcocdn.player.access import AccessLink

MAX_PERIODS = 1_000_000
MAX_JSON_BYTES = 100 * 10**6
MAX_ROUND_TRIP_S = 60
MIN_MEAN_BPS = 1000

_YEAR_5138_S = 1e11
_TABLE = Layout(
    {name: [] for name in ("time", "duration", "rate", "round trip", "delay")},
    required=["rate"],
    units={"time": TIME, "duration": TIME, "rate": RATE, "round trip": TIME, "delay": TIME},
    fallbacks={
        "time": ["timestamp", "datetime", "start", "elapsed", "seconds", "t"],
        "duration": ["interval", "length"],
        "rate": ["bandwidth", "throughput", "dl bitrate", "bitrate", "capacity", "downlink", "bw"],
        "round trip": ["rtt", "round trip time", "latency", "ping"],
    },
)

_Amount = Annotated[float, Field(ge=0, le=1e15)]


class _SabrePeriod(Block):
    model_config = ConfigDict(extra="ignore")
    duration_ms: _Amount
    bandwidth_kbps: _Amount
    latency_ms: _Amount = 0


class _Sabre(Block):
    periods: list[_SabrePeriod] = Field(max_length=MAX_PERIODS)


class _Period(NamedTuple):
    duration_s: float
    rate_bps: float
    round_trip_s: float


def steady_link(rate_bps: float, round_trip_s: float = 0.0) -> AccessLink:
    return checked_link(AccessLink((1.0,), (rate_bps,), (round_trip_s,)))


def checked_link(link: AccessLink) -> AccessLink:
    """Refuse a link on which a download would all but never end."""
    if (mean_bps := link.bits[-1] / link.ends_s[-1]) < MIN_MEAN_BPS:
        raise InputError(
            f"the mean rate is {RATE.rounded(mean_bps)}, and must be at least "
            f"{RATE.exact(MIN_MEAN_BPS)}; check the rates and their unit"
        )
    if (longest_s := max(link.round_trips_s)) > MAX_ROUND_TRIP_S:
        raise InputError(
            f"a round trip of {TIME.rounded(longest_s)} is past the limit of {MAX_ROUND_TRIP_S} s"
        )
    return link


def read_bandwidth_trace(path: Path, columns: Mapping[str, str] = {}, unit: str = "") -> AccessLink:
    """Read one trace. In a table, `unit` is that of the rates which have none."""
    with at(path):
        periods = _sabre(path) if plain_suffix(path) == ".json" else _table(path, columns, unit)
        # Rounding keeps the sums short when they are written out.
        periods = [period for period in periods if period.duration_s >= 1e-6]
        if not periods:
            raise InputError("has no period that lasts any time; add rates and their times")
        return checked_link(
            AccessLink(
                tuple(round(end_s, 9) for end_s in accumulate(p.duration_s for p in periods)),
                tuple(round(b, 3) for b in accumulate(p.duration_s * p.rate_bps for p in periods)),
                tuple(round(period.round_trip_s, 9) for period in periods),
            )
        )


def _sabre(path: Path) -> list[_Period]:
    data = parse_json(read_text(path, MAX_JSON_BYTES))
    if not isinstance(data, list):
        raise InputError("expected a list of periods with duration_ms, bandwidth_kbps, latency_ms")
    return [
        _Period(each.duration_ms / 1000, each.bandwidth_kbps * 1000, each.latency_ms / 1000)
        for each in validate(_Sabre, {"periods": data}).periods
    ]


def _table(path: Path, columns: Mapping[str, str], unit: str) -> list[_Period]:
    periods: list[_Period] = []
    times_s: list[float] = []
    dates = Dates("", lambda: read_lines(path), path)

    def add(row: Row) -> None:
        if len(periods) == MAX_PERIODS:
            raise InputError(f"past the limit of {MAX_PERIODS:,} periods")
        duration_s = 0.0
        if "duration" in row:
            duration_s = table.amount(row, "duration", "s")
        else:
            times_s.append(_time_s(table, dates, row))
            if times_s[-1] < times_s[max(len(times_s) - 2, 0)]:
                raise InputError("time: earlier than the line before; sort the rows by time")
        rate_bps = table.amount(row, "rate", unit)
        periods.append(_Period(duration_s, rate_bps, _round_trip_s(table, row)))

    start = first_lines(path)
    if not columns and not has_header(start, _TABLE) and first_row(start)[2][0][:1].isdecimal():
        raise InputError(
            "has no header; add one like 'time (s),rate (Mbps)', or give the scenario "
            "`columns: {time: 1, rate: 2}` and a `unit`"
        )
    with closing(read_lines(path)) as lines:
        table = Table(path, lines, _TABLE, columns)
        if "time" not in table and "duration" not in table:
            raise InputError(
                "no column is called time or duration; name one so, or map it with `columns`"
            )
        table.each_row(add)
    if not times_s:
        return periods
    if not table.unit("time") and _are_spreadsheet_dates(times_s):
        raise InputError(
            "time: these look like a spreadsheet's days; save them as dates, or call the column "
            "'time (d)' or 'time (s)'"
        )
    return [p._replace(duration_s=s) for p, s in zip(periods, _durations_s(times_s), strict=True)]


def _time_s(table: Table, dates: Dates, row: Row) -> float:
    cell = row["time"]
    if ":" in cell:
        with at("time"):
            try:
                return clock_s(cell) if is_clock(cell) else dates.seconds(cell)
            except AmbiguousDatesError:
                raise InputError("day or month could come first; write 2030-12-31") from None
    if (time_s := table.amount(row, "time", "s")) > _YEAR_5138_S:
        raise InputError(f"time: {cell} is not in seconds; call the column 'time (ms)' if in ms")
    return time_s


def _are_spreadsheet_dates(times: Sequence[float]) -> bool:
    """Spreadsheets count days since 1900, so rows seconds apart differ by a tiny fraction."""
    return 30_000 < times[0] < 70_000 and 0 < times[-1] - times[0] < 0.005 * len(times)


def _round_trip_s(table: Table, row: Row) -> float:
    if "round trip" in row:
        return table.amount(row, "round trip")
    return 2 * table.amount(row, "delay") if "delay" in row else 0.0


def _durations_s(times_s: Sequence[float]) -> list[float]:
    """A row holds until the next, and the last for as long as the one before it."""
    gaps_s = [round(later - earlier, 6) for earlier, later in pairwise(times_s)]
    return [*gaps_s, next(filter(None, reversed(gaps_s)), 1.0)]

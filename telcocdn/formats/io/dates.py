"""Parsing of the date and time formats of logs and spreadsheets. The default zone is UTC."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime
from functools import lru_cache

from telcocdn.errors import InputError, caution
from telcocdn.model.units import TIME
from telcocdn.model.variation import DAY_S, HOUR_S

FIRST_TIMESTAMP_S, LAST_TIMESTAMP_S = 1e8, 1e11
"""The range of Unix timestamps. Smaller times are relative to the trace's own start."""

DAY_NUMBER = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])")

_PRESENT_S = 9e8, 4e9
_CLOCK = re.compile(r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!\d)(?:\s*([ap])\.?m\b\.?)?")
_AFTER = re.compile(r"\s*([a-z]*)\s*(?:([-+])(\d\d?):?(\d\d)?)?\s*(?:\(.*\)|utc)?\s*(\d{4})?")
_NUMERIC = re.compile(r"(\d\d?)\s?([-/.])\s?(\d\d?)\s?\2\s?(\d{4}|\d\d)(?!\d)")
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_FILLERS = "mon", "tue", "wed", "thu", "fri", "sat", "sun", "t", "at", "of", "st", "nd", "rd", "th"
# CST, IST and BST each name several zones.
_ZONES_H = {
    **dict.fromkeys(["", "z", "utc", "gmt"], 0),
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "est": -5,
    "edt": -4,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}


class AmbiguousDatesError(InputError):
    """The error for dates that could be either day-first or month-first.

    It rejects the whole file, not just one line.
    """


def timestamp_s(number: float, unit: str = "") -> float:
    """Return a time in seconds. A present-day timestamp's magnitude shows if it is ms, us or ns."""
    if unit:
        per_unit_s = TIME.scaled(1, unit)
        # Dividing by 1e9 is exact where multiplying by 1e-9 is not.
        number = number / round(1 / per_unit_s) if per_unit_s < 1 else number * per_unit_s
    if number < 0:
        raise InputError(f"{number:g} is negative")
    if number <= LAST_TIMESTAMP_S:
        return number
    for per_s in (1e3, 1e6, 1e9) * (not unit):
        if _PRESENT_S[0] < number / per_s < _PRESENT_S[1]:
            return round(number / per_s, 6)
    raise InputError(f"is too late for {unit or 'seconds'}; give its unit, as in 'time (ms)'")


def is_compact_date(text: str) -> bool:
    """Tell a time like 20301231235959 from a number."""
    return len(text) == 14 and bool(DAY_NUMBER.match(text)) and text.isdecimal()


def is_clock(text: str) -> bool:
    """Tell whether this starts with a time of day, and not with a date."""
    return bool(_CLOCK.match(text.lower())) and not re.search(r"\d[-/.]\d\d?[-/.]\d", text)


def clock_s(text: str) -> float:
    """Read `h:mm:ss`, a length or a time without its date."""
    if not (found := re.fullmatch(r"(\d{1,4}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", text, re.ASCII)):
        raise InputError(f"{text!r:.60} is not like 1:02:03, in hours, minutes and seconds")
    return int(found[1]) * HOUR_S + int(found[2]) * 60 + float(found[3].replace(",", "."))


class Dates:
    """A parser for one log's timestamps, which works out whether day or month comes first."""

    def __init__(self, order: str, survey: Callable[[], Iterable[str]], source: object) -> None:
        """`order` is `dmy`, `mdy` or ''. If it is '', it is inferred from the dates of `survey`."""
        self._stated = self._order = order
        self._survey, self._source = survey, source
        self.seconds = lru_cache(64)(self._seconds)
        self._midnight_s = lru_cache(1024)(self._read_day)

    def _seconds(self, text: str) -> float:
        try:
            if text[4:5] == "-" and text[-1].isdigit() and " " not in text[11:]:
                moment = datetime.fromisoformat(text)
                return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            pass
        try:
            return self._spelt(text[:100].lower().strip("[]"))
        except AmbiguousDatesError:
            raise
        except (ValueError, LookupError, OverflowError):
            raise InputError(
                f"{text!r:.60} is neither seconds nor a date like 2030-12-31 23:59:59 +01:00"
            ) from None

    def _spelt(self, text: str) -> float:
        if re.fullmatch(r"\d{8}t?\d{6}(?:z|[-+]\d{4})?", text):
            text = re.sub(r"(\d{8})t?(\d\d)(\d\d)", r"\1 \2:\3:", text)
        if not (clock := _CLOCK.search(text)):
            return self._midnight_s(text)
        day, rest = text[: clock.start()], text[clock.end() :]
        if not day:
            day, rest = rest, ""
        hour, minute = int(clock[1]), int(clock[2])
        second, after = float((clock[3] or "0").replace(",", ".")), _AFTER.fullmatch(rest)
        if not after or hour > (12 if clock[4] else 24) or minute > 59 or second >= 61:
            raise ValueError
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "p")
        zone, sign, hours, minutes, year = after.groups("")
        ahead_s = _ZONES_H[zone] * HOUR_S
        if sign:
            ahead_s = int(f"{sign}1") * (int(hours) * HOUR_S + int(minutes or 0) * 60)
        return self._midnight_s(f"{day} {year}") + hour * HOUR_S + minute * 60 + second - ahead_s

    def _read_day(self, text: str) -> float:
        numbers = re.findall(r"\d+", re.sub(r"\b(\d{4})(\d\d)(\d\d)(?!\d)", r"\1 \2 \3", text))
        words = [word[:3] for word in re.findall(r"[^\W\d_]+", text) if word[:3] not in _FILLERS]
        if words:
            (name,), (day, year) = words, sorted(numbers, key=lambda digits: len(digits) == 4)
            month = str(_MONTHS.index(name) + 1)
        elif len(numbers[0]) == 4:
            year, month, day = numbers
        elif (found := _NUMERIC.search(text)) and (len(found[4]) == 4 or found[2] != "-"):
            day, month, year = numbers
            if not self._order and found[2] != ".":
                self._order = self._settled(found[0])
            if (self._stated if found[2] == "." else self._order) == "mdy":
                day, month = month, day
        else:
            raise ValueError
        if len(year) not in (2, 4):
            raise ValueError
        century = 0 if len(year) == 4 else 1900 if year > "68" else 2000
        return (date(century + int(year), int(month), int(day)) - date(1970, 1, 1)).days * DAY_S

    def _settled(self, example: str) -> str:
        seen = set()
        for found in filter(None, map(_NUMERIC.search, self._survey())):
            if found[2] == ".":  # Dotted dates have their own order, or may be IP addresses.
                continue
            first, second = int(found[1]), int(found[3])
            if min(first, second) <= 12 < max(first, second) <= 31:
                return "dmy" if first > 12 else "mdy"
            seen.add((first, second, found[4]))
        if all(first == second for first, second, _ in seen) and seen:
            return "dmy"
        if len(seen) == 1:  # Within one day, either order gives the same gaps.
            caution(f"{self._source}: {example} is read with the day first")
            return "dmy"
        raise AmbiguousDatesError(
            f"in {example}, the day or the month could come first; set `dates` to dmy or mdy"
        )

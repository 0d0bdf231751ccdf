"""Parsing of numbers in table cells, with a decimal point or comma and thousands separators."""

import re

from telcocdn.errors import InputError

_AMOUNT = re.compile(
    r"(-?)\+?([\d.,](?:[\d.,]|[\s'\u2019](?=\d{3}))*)([eE][-+]?\d{1,3})?\s*(\D\S*)?"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*")


class Numbers:
    """A parser for the numbers in one file, which tracks the decimal mark that the file uses.

    `1,234` and `1.234` are rejected if the rest of the file leaves them ambiguous.
    """

    def __init__(self, *, decimal_comma: bool) -> None:
        self._usual = "," if decimal_comma else "."
        self._decimal_marks: set[str] = set()
        self._doubtful: dict[str, str] = {}

    def split(self, cell: str) -> tuple[float, str]:
        """Return a cell's number and the unit after it."""
        if cell.isascii() and cell.isdecimal() and len(cell) < 20:
            return float(cell), ""
        if not (match := _AMOUNT.fullmatch(cell[:100])):
            raise InputError(f"{cell!r:.60} is not a number" if cell else "is empty")
        sign, digits, exponent, unit = match.groups("")
        try:
            return float(sign + self._plain(re.sub(r"[^\d.,]", "", digits)) + exponent), unit
        except ValueError:
            raise InputError(f"{cell!r:.60} is not a number") from None

    def _plain(self, digits: str) -> str:
        marks = [letter for letter in digits if letter in ".,"]
        if not marks:
            return digits
        if _GROUPED.fullmatch(digits):
            if len(marks) > 1:
                return digits.replace(marks[0], "")
            self._doubtful[marks[0]] = digits
        else:
            self._decimal_marks.add(marks[-1])
        whole, _, fraction = digits.rpartition(marks[-1])
        if len(marks) > 1 and (marks[-1] in whole or not _GROUPED.fullmatch(whole)):
            raise ValueError
        return f"{re.sub('[.,]', '', whole)}.{fraction}"

    def check(self) -> str:
        """After the last cell, raise an error if a number may have been misread.

        Return an ambiguous number whose reading rests only on the file's delimiter, or ''.
        """
        for mark, digits in self._doubtful.items():
            if (self._decimal_marks or {self._usual}) != {mark}:
                raise InputError(
                    f"in {digits}, the {mark!r} could group digits or start decimals; "
                    "save the numbers without grouping, and with a decimal point"
                )
        return "" if self._decimal_marks else self._doubtful.get(self._usual, "")

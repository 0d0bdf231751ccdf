"""Reading stored files without the code under test, and finding what is lost from them."""

import csv
import json
import math
import re
from contextlib import suppress


def read_json(path):
    return json.loads(path.read_bytes())


def read_csv(path):
    """Return a table's rows, with numbers as numbers and empty cells as None."""

    def value(cell):
        for number in int, float:
            with suppress(ValueError):
                return number(cell)
        return cell or None

    with path.open(newline="", encoding="utf-8") as file:
        return [{name: value(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


def losses(old, new, where=""):
    """List what `new` lacks of `old`, or has changed. It may have further keys, at any depth."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{where}.{key} is gone" for key in old if key not in new]
        pairs = [(old[key], new[key], f"{where}.{key}") for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return [f"{where} had {len(old)} items and has {len(new)}"]
        found, pairs = [], [(old[at], new[at], f"{where}[{at}]") for at in range(len(old))]
    else:
        inexact = isinstance(old, float) and isinstance(new, int | float)
        same = math.isclose(old, new, rel_tol=1e-9) if inexact else _same_text(old, new)
        return [] if same else [f"{where} was {old!r} and is {new!r}"]
    return found + [loss for pair in pairs for loss in losses(*pair)]


def _same_text(old, new):
    """The last digit of a computed rate depends on the processor, by which BLAS orders its sums."""
    one, other = (re.fullmatch(r"(\d+\.\d{10,}) (\w+)", str(each)) for each in (old, new))
    if one and other and one[2] == other[2]:
        return math.isclose(float(one[1]), float(other[1]), rel_tol=1e-14)
    return old == new

"""Tables as LaTeX, in the style of the booktabs package."""

import re
from collections.abc import Sequence

_ESCAPES = str.maketrans(
    {
        **{letter: f"\\{letter}" for letter in "&%$#_{}"},
        # After a row's end or a rule, these would be read as its options.
        **{letter: f"{{{letter}}}" for letter in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "×": r"$\times$",
    }
)


def latex_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a `tabular` alone, so that the paper that includes it places and captions it."""
    lines = [
        f"% {_escaped(title)}",
        f"\\begin{{tabular}}{{l{'r' * (len(headings) - 1)}}}",
        r"\toprule",
        _row(headings),
        r"\midrule",
        *map(_row, rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: Sequence[str]) -> str:
    indented = (r"\quad " * cell.startswith("  ") + _escaped(cell) for cell in cells)
    return " & ".join(indented) + r" \\"


def _escaped(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    escaped = re.sub("-(?=-)", "-{}", printable.strip().translate(_ESCAPES))
    return re.sub(r"^-(?=\d)", "$-$", escaped)

"""Tables for the terminal."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from telcocdn.report.page import Table as Titled


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column, heading in enumerate(headings):
        table.add_column(heading, justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    # Cells hold users' names, which must not be read as markup.
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(table)


def print_report(tables: Iterable["Titled"], notes: Iterable[str], page: Path) -> None:
    for table in tables:
        print(table.title)
        print_table(table.headings, table.rows)
    for note in notes:
        print(note)
    print(f"Results are in {page.parent}; open {page}")


def percent(part: float, whole: float = 1.0) -> str:
    return f"{part / whole:.1%}" if whole else "-"

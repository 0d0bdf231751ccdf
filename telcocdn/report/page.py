"""The writer of self-contained HTML reports, which also saves each figure as an SVG file."""

from base64 import b64encode
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from telcocdn.formats.io.documents import write_text
from telcocdn.report.style import svg_text

REPORT_FILE = "report.html"

_WIDE_INCHES = 7


class ReportFigure(NamedTuple):
    """A figure in a report, with its file name, title and caption."""

    name: str
    """The name of the SVG file, without its suffix."""
    title: str
    caption: str
    figure: Figure


class Table(NamedTuple):
    """A titled table of text cells, for a report or the terminal."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def write_page(
    folder: Path,
    title: str,
    *,
    notes: Sequence[str],
    warnings: Sequence[str] = (),
    tables: Sequence[Table],
    exhibits: Sequence[ReportFigure],
) -> Path:
    figures = []
    for exhibit in exhibits:
        svg = svg_text(exhibit.figure)
        write_text(folder / "figures" / f"{exhibit.name}.svg", svg)
        wide = exhibit.figure.get_figwidth() > _WIDE_INCHES
        figures.append((exhibit, b64encode(svg.encode()).decode(), wide))
    templates = Environment(
        loader=PackageLoader("telcocdn.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=title,
        notes=notes,
        warnings=warnings,
        tables=tables,
        figures=figures,
        version=version("telcocdn"),
    )
    write_text(folder / REPORT_FILE, page)
    return folder / REPORT_FILE

"""The writer of self-contained HTML reports, which also saves each figure and table apart."""

import math
import re
from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from telcocdn.formats.io.documents import write_bytes, write_text
from telcocdn.report.export import POINTS_PER_INCH, as_pdf, as_svg, lay_out
from telcocdn.report.latex import latex_table
from telcocdn.report.narrow import WIDTH_INCHES, make_narrow
from telcocdn.report.style import FONT_POINTS

REPORT_FILE = "report.html"

_LEAST_TEXT_PX = 10


class ReportFigure(NamedTuple):
    """A figure in a report, with its file name, title and caption."""

    name: str
    """The name of its files, without their suffixes."""
    title: str
    caption: str
    figure: Figure


class Table(NamedTuple):
    """A titled table of text cells, for a report or the terminal."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    name: str = ""
    """The name of the LaTeX file, without its suffix. By default it is made from the title."""
    labels: int = 1
    """How many columns name a row. The page joins them, and keeps them in view."""


class _Image(NamedTuple):
    """One layout of a figure, as the page embeds it."""

    url: str
    least_px: int
    """The width below which its smallest text is too small to read."""


def write_page(
    folder: Path,
    title: str,
    *,
    notes: Sequence[str],
    warnings: Sequence[str] = (),
    tables: Sequence[Table],
    exhibits: Sequence[ReportFigure],
) -> Path:
    _remove_earlier_files(folder)
    figures = []
    for exhibit in exhibits:
        lay_out(exhibit.figure)
        svg, pdf = as_svg(exhibit.figure), as_pdf(exhibit.figure)
        write_bytes(folder / "figures" / f"{exhibit.name}.svg", svg)
        write_bytes(folder / "figures" / f"{exhibit.name}.pdf", pdf)
        full = _image(exhibit.figure, svg)
        make_narrow(exhibit.figure)
        narrow = _image(exhibit.figure, as_svg(exhibit.figure))
        figures.append((exhibit, full, narrow, exhibit.figure.get_figwidth() > WIDTH_INCHES))
    named = _by_file_name(tables)
    for name, table in named.items():
        text = latex_table(table.title, table.headings, table.rows)
        write_text(folder / "tables" / f"{name}.tex", text)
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
        tables=named,
        figures=figures,
        version=version("telcocdn"),
    )
    write_text(folder / REPORT_FILE, page)
    return folder / REPORT_FILE


def _image(figure: Figure, svg: bytes) -> _Image:
    sizes = (float(text.get_fontsize()) for axes in figure.axes for text in axes.texts)
    scale = _LEAST_TEXT_PX / min([FONT_POINTS, *sizes])
    url = f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
    return _Image(url, math.ceil(POINTS_PER_INCH * figure.get_figwidth() * scale))


def _by_file_name(tables: Sequence[Table]) -> dict[str, Table]:
    named: dict[str, Table] = {}
    for number, table in enumerate(tables, 1):
        name = table.name or "-".join(re.findall("[a-z0-9]{1,20}", table.title.lower())[:8])
        named[name if name and name not in named else f"{name}_{number}"] = table
    return named


def _remove_earlier_files(folder: Path) -> None:
    """Remove the figures and tables of the report that is there, which the next one may lack."""
    with suppress(OSError):
        page = (folder / REPORT_FILE).read_text(encoding="utf-8", errors="replace")
        for name in re.findall(r'<figure id="([\w-]+)"', page):
            for suffix in "svg", "pdf":
                (folder / "figures" / f"{name}.{suffix}").unlink(missing_ok=True)
        for name in re.findall(r'<section id="table-([\w-]+)"', page):
            (folder / "tables" / f"{name}.tex").unlink(missing_ok=True)

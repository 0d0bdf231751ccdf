"""The export of figures to SVG and PDF, with one layout for all formats."""

import io

import matplotlib
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.figure import Figure

POINTS_PER_INCH = 72


class _Canvas(FigureCanvasSVG):
    """A canvas that keeps its renderer, and with it the sizes of the texts that it has measured."""

    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self._renderer = RendererSVG(1, 1, io.StringIO())  # type: ignore[no-untyped-call]

    def get_renderer(self) -> RendererSVG:
        return self._renderer


def lay_out(figure: Figure) -> None:
    """Fix the places of a figure's parts. `savefig` would do so each time, in an extra drawing."""
    _Canvas(figure)
    figure.set_dpi(POINTS_PER_INCH)
    if engine := figure.get_layout_engine():
        engine.execute(figure)


def as_svg(figure: Figure) -> bytes:
    return _export(figure, "svg", "Creator", "Date", "Format", "Type")


def as_pdf(figure: Figure) -> bytes:
    """Export a figure. `pdf.fonttype` is left to the user, since 42 triples the time."""
    return _export(figure, "pdf", "Creator", "CreationDate")


def _export(figure: Figure, kind: str, *left_out: str) -> bytes:
    file = io.BytesIO()
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
        figure.savefig(file, format=kind, metadata=dict.fromkeys(left_out))
    return file.getvalue()

"""The `telcocdn play` command.

Imports are inside the function, to keep `--help` fast.
"""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.errors import InputError, RunError, at
from telcocdn.model.units import RATE, TIME
from telcocdn.player.access import AccessLink
from telcocdn.plugins import use_plugin_files

MAX_VIEWERS = 10_000


def _positive_time(option: str, text: str) -> float:
    with at(option):
        if not (seconds := TIME.parse(text)):
            raise InputError("must be more than zero")
    return seconds


def _access_link(text: str) -> AccessLink:
    from telcocdn.formats.bandwidth_trace import read_bandwidth_trace, steady_link

    with at("--access"):
        if os.path.exists(text):  # noqa: PTH110 (Path.exists fails on a name that is too long)
            return read_bandwidth_trace(Path(text))
        try:
            rate_bps = RATE.parse(text)
        except InputError as error:
            raise InputError(f"no such file, and {error}") from None
        return steady_link(rate_bps)


def play(
    url: Annotated[str, typer.Argument(metavar="URL", help="A DASH manifest or an HLS playlist.")],
    abr: Annotated[
        str, typer.Option(metavar="RULE", help="fixed, throughput, buffer, bola or your own.")
    ] = "throughput",
    representation: Annotated[
        str | None, typer.Option(metavar="ID", help="The representation to start with.")
    ] = None,
    viewers: Annotated[int, typer.Option(min=1, max=MAX_VIEWERS, help="Viewers at once.")] = 1,
    buffer: Annotated[str, typer.Option(metavar="TIME", help="The playback buffer.")] = "20 s",
    watch: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop after this much video.")
    ] = None,
    tls_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A private authority to trust, in PEM.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    access: Annotated[
        str | None,
        typer.Option(metavar="RATE|FILE", help="Each viewer's link: a rate, or a bandwidth trace."),
    ] = None,
    plugins: Annotated[
        list[Path] | None,
        typer.Option("--plugin", metavar="FILE.py", help="A Python file with adaptation rules."),
    ] = None,
) -> None:
    """Watch a video or a live stream as emulated viewers, and print what they experienced."""
    import uvloop

    from clients.viewer import check_visit, watch_all
    from telcocdn.metrics.viewers import viewer_metrics
    from telcocdn.model.viewing import Experience, Visit
    from telcocdn.player.plugin import find_rule
    from telcocdn.report.comparison import print_comparison
    from telcocdn.tls import client_context, trust

    use_plugin_files(plugins or ())
    with at("--abr"):
        find_rule(abr)
    if not url.lower().startswith(("http://", "https://")):
        raise InputError(f"{url}: not an HTTP URL; `telcocdn origin FOLDER` serves local files")
    buffer_s = _positive_time("--buffer", buffer)
    watch_s = None if watch is None else _positive_time("--watch", watch)
    link = None if access is None else _access_link(access)
    visit = Visit(url, representation, abr, buffer_s, watch_s=watch_s, access=link)
    tls = trust(client_context(None), tls_ca) if tls_ca else None

    async def run() -> list[Experience]:
        await check_visit(visit, tls)  # A bad manifest is one error, not one per viewer.
        return await watch_all([visit] * viewers, tls=tls)

    experiences = uvloop.run(run())
    metrics = viewer_metrics(experiences)
    if as_json:
        print(json.dumps(metrics, indent=1))
    else:
        print_comparison({abr: metrics})
    if failures := [failure for seen in experiences for failure in seen.failures]:
        raise RunError(f"{len(failures)} requests failed, the first with: {failures[0]}")

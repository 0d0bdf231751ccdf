"""`telcocdn cache`, `origin` and `steer`. Imports wait for the call, to keep `--help` quick."""

import math
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.cli.options import Host, Port, control_token
from telcocdn.errors import InputError, at
from telcocdn.model.units import SIZE


def cache(
    origin: Annotated[str, typer.Option(metavar="URL", help="The origin server.")],
    store: Annotated[Path, typer.Option(metavar="DIR", help="A folder for this cache alone.")],
    storage: Annotated[str, typer.Option(metavar="SIZE", help="How much to store, as '40 GB'.")],
    cores: Annotated[float, typer.Option(min=0, help="Processor cores for transcoding.")] = 1,
    host: Host = None,
    port: Port = 8080,
) -> None:
    """Run a cache. It is a plain LRU cache until a controller sends it a plan."""
    from dash_server.cache import cache_app
    from dash_server.serving import serve
    from dash_server.store import Store
    from telcocdn.formats.site_plan import server_url

    with at("--origin"):
        origin = server_url(origin)
    with at("--storage"):
        storage_bytes = SIZE.parse(storage)
    if not math.isfinite(cores):
        raise InputError(f"--cores: {cores} is not a number of cores")
    token = control_token(host or ())
    with closing(Store(store, storage_bytes)) as opened:
        serve(cache_app(opened, origin, cores=cores, token=token), host, port)


def steer(
    controller: Annotated[
        list[str], typer.Option(metavar="URL", help="A controller's API. Repeat it for standbys.")
    ],
    host: Host = None,
    port: Port = 8070,
) -> None:
    """Send viewers to their nearest healthy cache, by redirect and by content steering."""
    from dash_server.serving import serve
    from dash_server.steerer import steerer_app
    from telcocdn.formats.site_plan import server_url

    with at("--controller"):
        urls = [server_url(url) for url in controller]
    serve(steerer_app(urls), host, port)


def origin(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The DASH content.")],
    host: Host = None,
    port: Port = 8000,
) -> None:
    """Serve a folder of DASH content as the origin."""
    from dash_server.origin import origin_app
    from dash_server.serving import serve

    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    serve(origin_app(folder), host, port)

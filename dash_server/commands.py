"""`telcocdn cache`, `origin` and `steer`. Imports wait for the call, to keep `--help` quick."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.cli.options import Host, Port, control_token
from telcocdn.errors import InputError, at
from telcocdn.model.units import SIZE, TIME
from telcocdn.plugins import use_plugin_files

TlsCert = Annotated[Path | None, typer.Option(metavar="FILE", help="A certificate, for HTTPS.")]
TlsKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key.")]
TlsPort = Annotated[
    int | None, typer.Option(min=1, max=65535, help="A port for HTTPS, so that --port stays plain.")
]
TlsCa = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A private authority to trust, in PEM.")
]
Tenants = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The hosts, origins and keys of providers.")
]


def _addresses(hosts: list[str] | None) -> list[str]:
    """Return each address to listen on once, without the brackets that it has in a URL."""
    return [*dict.fromkeys(host.strip("[]") for host in hosts or ["127.0.0.1"])]


def cache(
    store: Annotated[Path, typer.Option(metavar="DIR", help="A folder for this cache alone.")],
    storage: Annotated[str, typer.Option(metavar="SIZE", help="How much to store, as '40 GB'.")],
    origin: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The origin server of the ISP's own videos."),
    ] = None,
    tenants: Tenants = None,
    ignore_query: Annotated[
        bool, typer.Option("--ignore-query", help="Keep the whole query out of the cache key.")
    ] = False,
    disks: Annotated[
        list[Path] | None,
        typer.Option("--disk", metavar="DIR", help="A further folder, on another disk. Repeat it."),
    ] = None,
    memory: Annotated[
        str, typer.Option(metavar="SIZE", help="Memory for copies of small objects.")
    ] = "256 MB",
    cores: Annotated[float, typer.Option(min=0, help="Processor cores for transcoding.")] = 1,
    workers: Annotated[int, typer.Option(min=1, max=256, help="Processes that serve.")] = 1,
    drain: Annotated[
        str, typer.Option(metavar="TIME", help="How long downloads may go on after SIGTERM.")
    ] = "30 s",
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="This cache's site. It refuses any other.")
    ] = None,
    host: Host = None,
    port: Port = 8080,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_port: TlsPort = None,
    tls_ca: TlsCa = None,
    access_log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Log each request here; - is standard output."),
    ] = None,
    plugins: Annotated[
        list[Path] | None,
        typer.Option("--plugin", metavar="FILE.py", help="A Python file with eviction policies."),
    ] = None,
) -> None:
    """Run a cache. It is a plain LRU cache until a controller sends it a plan."""
    from dash_server.cache import run_cache
    from dash_server.control_api import site_name
    from dash_server.http.credentials import TlsFiles
    from dash_server.http.listeners import Settings
    from dash_server.http.runner import tls_by_port
    from dash_server.providers.addressing import Tenancy
    from dash_server.storage.layout import check_folders
    from dash_server.telemetry.access_log import check_access_log
    from telcocdn.formats.site_plan import server_url

    if origin is None and not tenants:
        raise InputError("--origin: missing; give the origin server's URL, or a file of --tenants")
    with at("--origin"):
        origin = None if origin is None else server_url(origin)
    tenancy = Tenancy(origin, ignore_query, tenants).read()
    with at("--storage"):
        storage_bytes = SIZE.parse(storage)
    with at("--memory"):
        memory_bytes = SIZE.parse(memory)
    with at("--drain"):
        drain_s = TIME.parse(drain)
    with at("--disk"):
        check_folders(stores := [store, *(disks or ())])
    if not math.isfinite(cores):
        raise InputError(f"--cores: {cores} is not a number of cores")
    with at("--site"):
        site = None if site is None else site_name(site)
    hosts, tls = _addresses(host), TlsFiles(tls_cert, tls_key, tls_ca)
    token, ports = control_token(hosts), tls_by_port(port, tls_port, tls)
    if access_log:
        check_access_log(access_log)
    use_plugin_files(plugins or ())
    sizes = storage_bytes, memory_bytes, cores, workers
    run_cache(
        Settings(tenancy, stores, *sizes, hosts, ports, access_log, token, tls, site, drain_s)
    )


def steer(
    controller: Annotated[
        list[str], typer.Option(metavar="URL", help="A controller's API. Repeat it for standbys.")
    ],
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to keep the table. Default: in ~/.local/state."),
    ] = None,
    tenants: Tenants = None,
    host: Host = None,
    port: Port = 8070,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_port: TlsPort = None,
    tls_ca: TlsCa = None,
) -> None:
    """Send viewers to their nearest healthy cache, by redirect and by content steering."""
    from dash_server.http.credentials import TlsFiles
    from dash_server.http.runner import run, serve, tls_by_port
    from dash_server.providers.tenants_file import Hosts
    from dash_server.steering.saved import default_folder
    from dash_server.steering.server import steerer_app
    from telcocdn.formats.site_plan import server_url

    with at("--controller"):
        urls = [*dict.fromkeys(map(server_url, controller))]
    hosts, tls = _addresses(host), TlsFiles(tls_cert, tls_key, tls_ca, trusts_system=False)
    ports = tls_by_port(port, tls_port, tls)
    folder = state or default_folder(urls, port)
    served = Hosts(tenants)
    make_app = partial(steerer_app, urls, state=folder, hosts=served)
    run(serve(lambda credentials: make_app(credentials.client), hosts, ports, tls, served.renew))


def origin(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The DASH content.")],
    host: Host = None,
    port: Port = 8000,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_port: TlsPort = None,
) -> None:
    """Serve a folder of DASH content as the origin."""
    from dash_server.http.credentials import TlsFiles
    from dash_server.http.runner import run, serve, tls_by_port
    from dash_server.origin import origin_app

    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    tls = TlsFiles(tls_cert, tls_key)
    ports = tls_by_port(port, tls_port, tls)
    run(serve(lambda _: origin_app(folder), _addresses(host), ports, tls))

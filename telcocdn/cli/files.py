"""The `telcocdn topology`, `trace` and `init` commands, which read the user's own files.

Imports are inside the functions, to keep `--help` fast.
"""

import json
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.cli.options import Columns, DateOrder, IgnoreQuery, LogFiles, log_options
from telcocdn.errors import InputError

_SCENARIO = Path("scenario.yaml")

Ingress = Annotated[
    list[str] | None, typer.Option(metavar="SITE", help="A site with a link to the origin.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a key of the topology block."),
]


def topology(
    source: Annotated[
        str,
        typer.Argument(metavar="FILE_OR_NAME", help="A network, a scenario or a topohub name."),
    ],
    ingress: Ingress = None,
    settings: Settings = None,
    draw: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it as .svg, .png or .pdf.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the topology block in its explicit form.")
    ] = False,
) -> None:
    """Summarise and draw a network, and say what had to be assumed."""
    from telcocdn.formats.scenario.loader import load_topology
    from telcocdn.formats.scenario.topology import topology_document
    from telcocdn.report.summary import print_topology

    overrides = [f"topology.{each.removeprefix('topology.')}" for each in settings or ()]
    if ingress:
        overrides.append(f"topology.ingress={json.dumps(ingress, ensure_ascii=False)}")
    loaded = load_topology(source, overrides)
    if draw:
        from telcocdn.report.network_map import write_capacity_map

        write_capacity_map(draw, loaded)
    if as_json:
        print(json.dumps(topology_document(loaded), indent=1))
    else:
        print_topology(loaded)


def trace(
    logs: LogFiles,
    columns: Columns = None,
    dates: DateOrder = "",
    ignore_query: IgnoreQuery = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the counts as JSON.")] = False,
) -> None:
    """Count the requests, bytes and objects of access logs or traces."""
    from telcocdn.formats.logs import Log
    from telcocdn.formats.logs.request_table import FOR_REPLAY
    from telcocdn.report.log_counts import log_counts, print_counts

    counts = log_counts(Log(logs, log_options(columns, dates, ignore_query), FOR_REPLAY))
    if as_json:
        print(json.dumps(counts, indent=1))
    else:
        print_counts(counts)


def init(
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="A network; logs or a demand table; a catalog, an origin's folder; prefixes.",
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE.yaml", help="The scenario to write.")
    ] = _SCENARIO,
    ingress: Ingress = None,
    settings: Settings = None,
    columns: Columns = None,
    dates: DateOrder = "",
    ignore_query: IgnoreQuery = False,
    caches: Annotated[
        list[str] | None,
        typer.Option("--cache", metavar="SITE=ADDRESS", help="A cache. Writes an inventory too."),
    ] = None,
    viewers: Annotated[
        list[str] | None, typer.Option(metavar="SITE=PREFIX", help="Addresses of a site's viewers.")
    ] = None,
    steering: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Where viewers reach `steer`.")
    ] = None,
    inventory: Annotated[
        Path | None,
        typer.Option(metavar="FILE.yaml", help="Default: inventory.yaml, beside --out."),
    ] = None,
) -> None:
    """Write a commented scenario around your own files and, with --cache, an inventory."""
    import shlex

    from telcocdn.cli.starter import check_free, read_inputs, write_starter
    from telcocdn.cli.starter_inventory import is_whole_scenario, read_addresses, write_deployment
    from telcocdn.report.summary import describe_scenario

    options = log_options(columns, dates, ignore_query)
    if not caches:
        if viewers or steering or inventory:
            raise InputError("--viewers, --steering and --inventory need a --cache SITE=ADDRESS")
        check_free(out)
        scenario = write_starter(
            out, read_inputs(files or [], ingress or [], settings or [], options)
        )
        print(f"Wrote {out}: {describe_scenario(scenario)}.")
        print(f"Next: telcocdn plan {shlex.quote(str(out))}")
        return
    path = inventory or out.parent / "inventory.yaml"
    addresses = read_addresses(caches, viewers or [], steering)
    inputs = read_inputs(files or [], ingress or [], settings or [], options)
    is_reused = out == _SCENARIO and is_whole_scenario(inputs)
    print(*write_deployment(path, None if is_reused else out, inputs, addresses), sep="\n")

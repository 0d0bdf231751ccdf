"""The `telcocdn dimension` commands, which size caches and estimate what they save.

Imports are inside the functions, to keep `--help` fast.
"""

import math
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.cli.options import (
    Columns,
    DateOrder,
    IgnoreQuery,
    LogFiles,
    Out,
    Overrides,
    ScenarioName,
    log_options,
    positive,
    warn,
)
from telcocdn.errors import InputError, unknown
from telcocdn.model.units import RATE, SIZE, TIME

dimension = typer.Typer(
    add_completion=False, no_args_is_help=True, help="Find where caches pay for themselves."
)

_MAX_SIZES = 20


def _money(text: str) -> object:
    return typer.Option(min=0, max=1e15, metavar="MONEY", help=text)


@dimension.command()
def forward(
    traffic: Annotated[str, typer.Argument(metavar="TRAFFIC.csv", help="A table, or `example`.")],
    scenario: Annotated[
        str, typer.Option("--scenario", metavar="SCENARIO", help="The network of its sites.")
    ] = "backbone",
    log: Annotated[
        Path | None, typer.Option(metavar="LOG", help="Requests, for cacheability and disk.")
    ] = None,
    backbone_price: Annotated[float, _money("For a Mbps and month over --backbone-miles.")] = 4,
    backbone_miles: Annotated[
        float | None, typer.Option(min=1, max=1e6, help="Default: as far as the mean bit travels.")
    ] = None,
    transit_price: Annotated[float, _money("For a Mbps and month.")] = 4,
    server_price: Annotated[float, _money("For a server and month.")] = 555,
    throughput: Annotated[str, typer.Option(metavar="RATE", help="Of a server.")] = "400 Mbps",
    disk: Annotated[str, typer.Option(metavar="SIZE", help="Of a server.")] = "4 TB",
    budget: Annotated[float | None, _money("For servers, a month. Default: no limit.")] = None,
    method: Annotated[str, typer.Option(metavar="A,B", help="Which to run.")] = "greedy,dp,mip",
    steps: Annotated[
        int | None, typer.Option(min=1, max=10**4, help="dp rounds up to a server ÷ this.")
    ] = None,
    time_limit: Annotated[str, typer.Option(metavar="TIME", help="For mip.")] = "30 s",
    out: Out = Path("out/dimension"),
    overrides: Overrides = None,
) -> None:
    """Choose which sources to cache at which sites, on how many servers."""
    from telcocdn.dimensioning.cacheability import Cacheability
    from telcocdn.dimensioning.forward.output import FILES, write_example, write_study
    from telcocdn.dimensioning.forward.problem import Prices
    from telcocdn.dimensioning.forward.study import METHODS, Study
    from telcocdn.dimensioning.sized import Base, refuse_overwriting
    from telcocdn.formats.logs.cacheable import RequestLog
    from telcocdn.formats.traffic import read_traffic
    from telcocdn.progress import show_progress
    from telcocdn.report.tables import print_report

    methods = list(dict.fromkeys(name.strip() for name in method.split(",")))
    for name in set(methods) - set(METHODS):
        raise unknown("method", name, METHODS)
    amounts = backbone_price, transit_price, server_price
    if math.isnan(sum(amounts) + (budget or 0) + (backbone_miles or 0)):
        raise InputError("prices, miles and the budget must be numbers")
    server = positive("--throughput", throughput, RATE), positive("--disk", disk, SIZE)
    prices = Prices(*amounts, *server, math.inf if budget is None else budget, backbone_miles)
    limit_s, path = positive("--time-limit", time_limit, TIME), Path(traffic)
    base = Base(scenario, overrides or (), out)
    refuse_overwriting([path, log], [out / name for name in FILES])
    if traffic == "example" and not path.is_file():
        path = write_example(out, base.scenario)
    topology = base.scenario.topology
    logged = Cacheability(RequestLog([log]), []) if log else None
    flows = read_traffic(path, topology, logged.reuse if logged else None)
    if logged and (lacking := [*logged.unknown_sources]):
        warn(f"{log} lacks {len(lacking):,} sources, such as {lacking[0]!r}; they get its means")
    with show_progress() as report:
        sites = topology.origin
        study = Study(flows, sites, prices, methods, steps=steps, limit_s=limit_s, report=report)
        report("Changing prices", None)
        tables, page = write_study(out, base, study)
    print_report(tables, study.notes, page)


@dimension.command()
def cacheability(
    logs: LogFiles,
    sizes: Annotated[
        str, typer.Option(metavar="A,B", help="Of the LRU caches.")
    ] = "10 MB,100 MB,1 GB,10 GB,100 GB,1 TB",
    out: Out = Path("out/cacheability"),
    columns: Columns = None,
    dates: DateOrder = "",
    ignore_query: IgnoreQuery = False,
) -> None:
    """Find how much of a request log a cache could have served."""
    from telcocdn.dimensioning.cacheability import Cacheability
    from telcocdn.dimensioning.cacheability_report import FILE, write_cacheability
    from telcocdn.dimensioning.sized import refuse_overwriting
    from telcocdn.formats.io.documents import check_writable
    from telcocdn.formats.logs.cacheable import RequestLog
    from telcocdn.report.tables import print_report

    limits = [positive("--sizes", size, SIZE) for size in sizes.split(",")]
    if len(limits) > _MAX_SIZES:
        raise InputError(f"--sizes: past the limit of {_MAX_SIZES}")
    check_writable(out / FILE)
    refuse_overwriting(logs, [out / FILE])
    requests = RequestLog(logs, log_options(columns, dates, ignore_query))
    tables, page = write_cacheability(out, Cacheability(requests, limits))
    print_report(tables, [], page)


@dimension.command()
def virtual(
    scenario: ScenarioName, out: Out = Path("out/dimension"), overrides: Overrides = None
) -> None:
    """Choose virtual caches and WAN accelerators for each site and content."""
    from telcocdn.dimensioning.sized import Base
    from telcocdn.dimensioning.virtual.study import write_study
    from telcocdn.report.tables import print_report

    print_report(*write_study(out, Base(scenario, overrides or (), out)))

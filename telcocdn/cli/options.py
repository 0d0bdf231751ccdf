"""Arguments and options that several commands share."""

import os
import sys
from collections.abc import Iterable
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from telcocdn.errors import InputError, at
from telcocdn.model.units import Dimension

if TYPE_CHECKING:
    from telcocdn.formats.logs import LogOptions

TOKEN_VARIABLE = "TELCOCDN_TOKEN"

ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A YAML or JSON file, or a built-in name.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override a field of the scenario."),
]
Planners = Annotated[str, typer.Option(metavar="A,B", help="The planners to compare.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for results and the report.")]
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin", metavar="FILE.py", help="A Python file with planners, policies or rules."
    ),
]
Host = Annotated[list[str] | None, typer.Option(help="Address to listen on. Default: 127.0.0.1.")]
Port = Annotated[int, typer.Option(min=1, max=65535, help="TCP port to listen on.")]
LogFiles = Annotated[list[Path], typer.Argument(metavar="LOG...", help="Access logs or traces.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="NAME=TITLE", help="A column's title or position, or a JSON field."
    ),
]
DateOrder = Annotated[str, typer.Option(metavar="dmy|mdy", help="How to read 01/02/2030.")]
IgnoreQuery = Annotated[
    bool, typer.Option("--ignore-query", help="URLs that differ only after ? are one object.")
]


def log_options(columns: list[str] | None, dates: str, ignore_query: bool) -> "LogOptions":
    from telcocdn.formats.io.schema import validate
    from telcocdn.formats.logs import LogOptions

    pairs = [text.partition("=") for text in columns or ()]
    if not all(name.strip() and title.strip() for name, _, title in pairs):
        raise InputError("--column: write it like time=when, or time=1 for the first column")
    mapped = {name.strip(): title for name, _, title in pairs}
    return validate(LogOptions, {"columns": mapped, "dates": dates, "ignore_query": ignore_query})


def positive(option: str, text: str, kind: Dimension) -> float:
    with at(option):
        if not (amount := kind.parse(text)):
            raise InputError("must be more than zero")
    return amount


def control_token(hosts: Iterable[str] = ()) -> str:
    """Return the secret that the controller and its caches share, or '' if none is set.

    Without one, the addresses to listen on must be loopback.
    """
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{TOKEN_VARIABLE} may hold printable ASCII characters only")
    for host in hosts:
        if not token and not is_loopback(host):
            raise InputError(f"to listen on {host!r}, set {TOKEN_VARIABLE} to a secret")
    return token


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)

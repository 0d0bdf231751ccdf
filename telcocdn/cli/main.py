"""The entry point of the `telcocdn` command, which loads subcommands only when needed."""

import signal
import sys

# A service has nothing to reload until it has started. This comes before the slow imports.
if sys.argv[1:2] in (["cache"], ["origin"], ["steer"], ["controller"]):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)

import gc
import io
import logging
from collections.abc import Iterator
from copy import copy
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperGroup, TyperOption

from telcocdn.cli.options import warn
from telcocdn.errors import INPUT_LOG, InputError, TelcoCDNError
from telcocdn.plugins import load_plugin, plugin_names

_KEYED = "--set", "--vary", "--column"
"""The options that may be repeated, but give one value to each key."""


def _refuse_repeats(parent: Any, command: Any, arguments: list[str]) -> None:
    """Refuse the arguments of a command, or of its subcommand, if parsing would drop a value."""
    # The command's own parser lists every value if it is told that all options may be repeated.
    twin = copy(command)
    twin.params = [*map(copy, command.params)]
    for parameter in twin.params:
        parameter.multiple = True
    context = command.context_class(twin, parent, resilient_parsing=True, **twin.context_settings)
    given, rest, _ = twin.make_parser(context).parse_args([*arguments])
    for option in command.params:
        if isinstance(option, TyperOption) and not option.count:
            for conflict in _conflicts(option, [*dict.fromkeys(given.get(option.name, ()))]):
                raise InputError(conflict)
    if (
        isinstance(command, TyperGroup)
        and rest
        and (below := command.get_command(context, rest[0]))
    ):
        _refuse_repeats(context, below, rest[1:])


def _conflicts(option: TyperOption, values: list[Any]) -> Iterator[str]:
    """Say which of an option's different values exclude each other."""
    name = option.opts[0]
    if len(values) > 1 and option.is_flag:
        yield f"{name} and {option.secondary_opts[0]} are both given; keep one"
    elif len(values) > 1 and not option.multiple:
        cure = "list them in one, with commas" if "A,B" in (option.metavar or "") else "keep one"
        yield f"{name} is given twice, as {values[0]!r} and as {values[1]!r}; {cure}"
    elif name in _KEYED:
        firsts: dict[str, str] = {}
        for key, _, value in (map(str.strip, each.partition("=")) for each in values):
            if (first := firsts.setdefault(key, value)) == value:
                continue
            twice = f"{name} gives {key} twice, as {first!r} and as {value!r}"
            if name == "--set":  # Overrides apply in order, so that a script can add its own.
                warn(f"{twice}; the later one replaces the earlier")
            else:
                yield f"{twice}; keep one"


class _LazyGroup(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, arguments = super().resolve_command(ctx, args)
        if command:
            _refuse_repeats(ctx, command, arguments)
        return name, command, arguments

    def list_commands(self, ctx: Any) -> list[str]:
        return plugin_names("command")

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if isinstance(command := load_plugin("command", cmd_name), typer.Typer):
            command.info.name = cmd_name
            return typer.main.get_command(command)
        single = typer.Typer(add_completion=False)
        single.command(cmd_name)(command)
        return typer.main.get_command(single)


app = typer.Typer(
    cls=_LazyGroup, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("telcocdn"))
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Plan, enforce and measure video caching inside an ISP's network."""


class _Cautions(logging.Handler):
    """A log handler that prints each input warning once, even if a sweep rereads the file."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            warn(message)


def main() -> None:
    # Printing a site's name must not crash on a terminal that cannot encode it.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # At the default threshold, garbage collection takes a quarter of a short command's time.
    gc.set_threshold(50_000)
    INPUT_LOG.addHandler(cautions := _Cautions())
    INPUT_LOG.propagate = False
    try:
        app(prog_name="telcocdn")
    except TelcoCDNError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        INPUT_LOG.removeHandler(cautions)
        INPUT_LOG.propagate = True
        gc.freeze()

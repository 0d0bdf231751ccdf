"""The entry point of the `telcocdn` command, which loads subcommands only when needed."""

import signal
import sys

# A service has nothing to reload until it has started. This comes before the slow imports.
if sys.argv[1:2] in (["cache"], ["origin"], ["steer"], ["controller"]):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)

import gc
import io
import logging
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from telcocdn.cli.options import warn
from telcocdn.errors import INPUT_LOG, InputError, TelcoCDNError
from telcocdn.plugins import load_plugin, plugin_names


class _LazyGroup(TyperGroup):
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

"""An option that is given twice is honoured or refused, and never dropped."""

from typing import Annotated

import pytest
import typer

from telcocdn.cli.main import app
from tests.support.programs import telcocdn as in_a_process


def test_a_cache_refuses_two_origins(tmp_path):
    origins = "--origin=http://127.0.0.1:1", "--origin", "http://127.0.0.1:2"
    done = in_a_process("cache", *origins, "--store", tmp_path / "store", "--storage", "many")
    assert (done.returncode, done.stderr) == (
        2,
        "error: --origin is given twice, as 'http://127.0.0.1:1' and as 'http://127.0.0.1:2'; "
        "keep one\n",
    )


def single_valued(command, path=()):
    for each in command.params:
        if each.param_type_name == "option" and not (each.multiple or each.is_flag):
            yield *path, each.opts[0]
    for name in command.list_commands(None) if hasattr(command, "list_commands") else ():
        yield from single_valued(command.get_command(None, name), (*path, name))


@pytest.mark.thorough
def test_every_command_and_subcommand_refuses(telcocdn):
    for *command, option in single_valued(typer.main.get_command(app)):
        done = telcocdn(*command, f"{option}=1", option, 2)
        assert (done.status, f"{option} is given twice" in done.err) == (2, True), command


@pytest.fixture
def plugin(telcocdn, monkeypatch):
    """Another package's command, with a subcommand that prints what it was given."""
    group = typer.Typer(callback=lambda: None)

    @group.command()
    def below(
        words: Annotated[list[str] | None, typer.Argument()] = None,
        name: Annotated[str, typer.Option("--name", "-n")] = "",
        planner: Annotated[str, typer.Option(metavar="A,B")] = "",
        fast: bool = False,
        overrides: Annotated[list[str] | None, typer.Option("--set")] = None,
    ):
        print(words, name, fast, overrides)

    monkeypatch.setattr("telcocdn.cli.main.load_plugin", lambda kind, name: group)
    return lambda arguments: telcocdn("group", "below", *arguments.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--name=1 -n 2", "--name is given twice, as '1' and as '2'; keep one"),
        ("--name 1 --name 1 word --name 2", "--name is given twice"),
        ("--planner a --planner b", "list them in one, with commas"),
        ("--no-fast --fast", "--fast and --no-fast are both given"),
    ],
)
def test_two_values_are_refused(plugin, arguments, message):
    done = plugin(arguments)
    assert (done.status, done.out, message in done.err) == (2, "", True)


@pytest.mark.parametrize(
    ("arguments", "printed"),
    [
        ("--name=1 --name 1 --fast --fast", "None 1 True None"),
        ("--name --name -- --name 2", "['--name', '2'] --name False None"),
        ("--set a=1 --set a.b=2", "None  False ['a=1', 'a.b=2']"),
    ],
)
def test_what_drops_nothing_is_taken(plugin, arguments, printed):
    assert plugin(arguments) == (0, f"{printed}\n", "")


def test_overrides_apply_in_order_and_say_so(plugin):
    done = plugin("--set a=1 --set b=1 --set a=2")
    assert (done.status, "'a=2'" in done.out) == (0, True)
    assert "--set gives a twice, as '1' and as '2'; the later one replaces" in done.err


def test_a_sweep_refuses_two_lists_for_one_key(telcocdn):
    done = telcocdn("sweep", "diamond", "--vary", "seed=1,2", "--vary", "seed=3")
    assert (done.status, "--vary gives seed twice" in done.err) == (2, True)

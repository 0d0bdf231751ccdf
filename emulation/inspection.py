"""The `telcocdn testbed` commands, which look into a running testbed by site name.

Imports are inside the functions, to keep `--help` fast.
"""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.errors import InputError

testbed = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    help="Open a shell, show flows or capture a link in a running testbed. Needs root.",
)

_Site = Annotated[str, typer.Argument(metavar="SITE", help="A site's name, or origin.")]
_Run = Annotated[
    int | None, typer.Option(metavar="PID", help="Which testbed, if `list` shows several.")
]


@testbed.command("list")
def list_testbeds() -> None:
    """List the running testbeds, with their sites, addresses and links."""
    from emulation.network import layout
    from emulation.system.attach import running_testbeds
    from telcocdn.report.tables import print_table

    if not (testbeds := running_testbeds()):
        print("No testbed is running.")
    for each in testbeds:
        print(f"Run {each.run}: {shlex.join(each.command)}")
        rows = [
            [
                name,
                layout.switch_name(node),
                layout.server(node).ip,
                layout.viewer(node).ip if node < len(each.viewers) else "-",
                ", ".join(each.names[other] for other in each.neighbours(node)),
            ]
            for node, name in enumerate(each.names)
        ]
        print_table(["Site", "Switch", "Server", "Viewers", "Links to"], rows)


@testbed.command()
def shell(
    site: _Site,
    command: Annotated[
        list[str] | None,
        typer.Argument(metavar="[-- COMMAND]", help="Run this instead of a shell."),
    ] = None,
    viewers: Annotated[
        bool, typer.Option("--viewers", help="The host of the site's viewers, not of its cache.")
    ] = False,
    run: _Run = None,
) -> None:
    """Open a shell, or run a command, on the host of a site's cache or of the origin."""
    from emulation.system.attach import find_testbed

    running = find_testbed(run)
    node, hosts = running.node(site), running.viewers if viewers else running.servers
    if node >= len(hosts):
        raise InputError("the origin has no viewers; leave out --viewers")
    if not command and sys.stdin.isatty():
        host = "the viewers' host" if viewers else "the server"
        print(f"This is {host} at {site}. The shell ends with `exit`, or with the run.", flush=True)
    raise typer.Exit(running.call(command or [os.environ.get("SHELL") or "bash"], hosts[node]))


@testbed.command()
def flows(site: _Site, run: _Run = None) -> None:
    """Show the ports, flows and groups of a site's switch, with their counters."""
    from emulation.network import layout
    from emulation.system.attach import find_testbed

    running = find_testbed(run)
    node = running.node(site)
    print(f"Ports of {site}:\n {layout.SERVER_PORT}: the server, {layout.server(node).ip}")
    if node < len(running.viewers):
        print(f" {layout.VIEWER_PORT}: the viewers, {layout.viewer_prefix(node)}")
    for other in running.neighbours(node):
        print(f" {layout.port_to(other)}: the link to {running.names[other]}")
    for title, request in [
        ("Flows", ["--rsort", "dump-flows"]),
        ("Groups", ["dump-groups"]),
        ("Groups' counters", ["dump-group-stats"]),
    ]:
        print(f"\n{title}:", flush=True)
        ofctl = "ovs-ofctl", "-O", "OpenFlow13", "--no-names", *request, layout.switch_name(node)
        if status := running.call(ofctl):
            raise typer.Exit(status)


@testbed.command()
def capture(
    a: Annotated[str, typer.Argument(metavar="A", help="The site at whose end to capture.")],
    b: Annotated[str, typer.Argument(metavar="B", help="The site at the other end.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The pcap file, or - for a pipe.")],
    seconds: Annotated[
        int | None,
        typer.Option(min=1, max=604800, help="When to stop. Default: at Ctrl-C or the run's end."),
    ] = None,
    only: Annotated[
        str, typer.Option("--filter", metavar="EXPRESSION", help="A pcap filter, such as tcp.")
    ] = "",
    run: _Run = None,
) -> None:
    """Capture both directions of the link between two sites, for Wireshark."""
    from emulation.network.capture import capture_link
    from emulation.system.attach import find_testbed

    running = find_testbed(run)
    near, far = running.node(a), running.node(b)
    if far not in running.neighbours(near):
        linked = ", ".join(running.names[other] for other in running.neighbours(near))
        raise InputError(f"there is no link between {a} and {b}; {a} has links to {linked}")
    capture_link(running, near, far, None if str(out) == "-" else out, only, seconds)

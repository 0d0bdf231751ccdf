"""`telcocdn controller`. Imports wait for the call, to keep `--help` quick."""

import logging
import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.cli.options import TOKEN_VARIABLE, Plugins, Port, control_token
from telcocdn.errors import InputError
from telcocdn.plugins import use_plugin_files


def controller(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The inventory file.")],
    openflow_host: Annotated[str, typer.Option(help="Address for switches.")] = "127.0.0.1",
    openflow_port: Annotated[int, typer.Option(min=1, max=65535, help="Port for switches.")] = 6653,
    host: Annotated[str, typer.Option(help="Address of the HTTP API.")] = "127.0.0.1",
    port: Port = 8090,
    plugins: Plugins = None,
) -> None:
    """Run the OpenFlow controller: plan, install the paths and instruct the caches."""
    from controller.api import ApiServer
    from controller.app import listen_for_switches
    from controller.fabric import Fabric
    from controller.rollout import Rollout
    from telcocdn.formats.inventory import load_inventory

    use_plugin_files(plugins or ())
    inventory = load_inventory(config)
    if not (token := control_token()):
        raise InputError(f"set {TOKEN_VARIABLE} to a secret, the same here and for every cache")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("os_ken").setLevel(logging.WARNING)
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    fabric = Fabric(inventory)
    rollout = Rollout(fabric, token)
    with ApiServer(host, port, fabric, rollout, token) as api, suppress(KeyboardInterrupt):
        listen_for_switches(fabric, openflow_host, openflow_port)
        if inventory.planner:
            rollout.start(inventory.planner)
        api.serve_forever()

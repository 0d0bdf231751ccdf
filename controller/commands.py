"""`telcocdn controller`, `withdraw` and `agent`. Imports wait, to keep `--help` quick."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from telcocdn.cli.options import (
    TOKEN_VARIABLE,
    Overrides,
    Plugins,
    Port,
    ScenarioName,
    control_token,
    positive,
    warn,
)
from telcocdn.errors import InputError, RunError, at
from telcocdn.plugins import use_plugin_files


def _pem(text: str) -> object:
    return typer.Option(metavar="FILE", help=text)


OpenFlowHost = Annotated[str, typer.Option(help="Address for switches.")]
OpenFlowPort = Annotated[int, typer.Option(min=1, max=65535, help="Port for switches.")]
SwitchCert = Annotated[Path | None, _pem("The certificate to show to switches.")]
SwitchKey = Annotated[Path | None, _pem("Its private key.")]
Authority = Annotated[Path | None, _pem("The authority that signs for caches and switches.")]


def controller(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The inventory file.")],
    openflow_host: OpenFlowHost = "127.0.0.1",
    openflow_port: OpenFlowPort = 6653,
    host: Annotated[str, typer.Option(help="Address of the HTTP API.")] = "127.0.0.1",
    port: Port = 8090,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: CONFIG with the ending .state.")
    ] = None,
    etcd: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Keep state and elect a leader here. Repeat for members."),
    ] = None,
    etcd_prefix: Annotated[str, typer.Option(help="Of this network's keys.")] = "/telcocdn",
    tls_cert: SwitchCert = None,
    tls_key: SwitchKey = None,
    tls_ca: Authority = None,
    api_cert: Annotated[Path | None, _pem("A certificate, to serve the API by HTTPS.")] = None,
    api_key: Annotated[Path | None, _pem("Its private key.")] = None,
    ryu: Annotated[bool, typer.Option("--ryu", help="Run on Ryu 4.34, not on os-ken.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Plan, print the rules for ovs-ofctl, and end.")
    ] = False,
    plugins: Plugins = None,
) -> None:
    """Run the controller: plan, instruct the caches, and install paths if there are switches."""
    hangups: list[int] = []
    if not dry_run:
        signal.signal(signal.SIGHUP, lambda number, frame: hangups.append(number))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    if ryu:
        from controller.openflow.ryu_loader import load_ryu

        load_ryu()
    from telcocdn.cli.commands import checked_inventory

    use_plugin_files(plugins or ())
    inventory = checked_inventory(config)
    if dry_run:
        from controller.preview import preview

        print("\n".join(preview(inventory)))
        return

    from controller.runtime import Configuration, Runtime
    from controller.service import serve
    from controller.sockets import TlsFiles, listen
    from controller.state.backend import FolderBackend
    from controller.state.etcd import Etcd

    token = control_token([host, openflow_host])
    files = TlsFiles(tls_cert, tls_key, tls_ca, api_cert, api_key)
    first = Configuration(inventory, files.read())
    if etcd and state:
        raise InputError("with --etcd the state is kept there; leave out --state")
    with at("--etcd"):
        members = Etcd(etcd, etcd_prefix) if etcd else None
    api = listen(host, port)
    backend = members or FolderBackend(state or config.with_suffix(".state"))
    if not token:
        warn(f"without {TOKEN_VARIABLE}, caches take no orders and the API changes nothing")
    if tls_cert and not inventory.switches:
        warn("--tls-cert is for switches, and there are none; the API's certificate is --api-cert")

    def read() -> Configuration:
        return Configuration(checked_inventory(config), files.read())

    serve(
        Runtime(first, read, backend, token, (openflow_host, openflow_port)), members, api, hangups
    )


def withdraw(
    config: Annotated[Path, typer.Argument(metavar="INVENTORY", help="The inventory file.")],
    openflow_host: OpenFlowHost = "127.0.0.1",
    openflow_port: OpenFlowPort = 6653,
    wait: Annotated[
        str, typer.Option(metavar="TIME", help="How long to wait for the switches.")
    ] = "30 s",
    tls_cert: SwitchCert = None,
    tls_key: SwitchKey = None,
    tls_ca: Annotated[Path | None, _pem("The authority that signs for switches.")] = None,
) -> None:
    """Remove every rule and group of ours from the switches. Stop the controller first."""
    from controller.sockets import TlsFiles
    from telcocdn.formats.inventory import load_inventory
    from telcocdn.model.units import TIME

    wait_s, inventory = positive("--wait", wait, TIME), load_inventory(config)
    tls = TlsFiles(tls_cert, tls_key, tls_ca).read().switches
    if not inventory.switches:
        print("The inventory has no switches, so there is nothing to remove.")
        return

    from controller.journal import Journal
    from controller.openflow import withdrawal
    from controller.openflow.endpoint import Endpoint

    endpoint = Endpoint((openflow_host, openflow_port), lambda: tls, Journal())
    try:
        endpoint.open()
    except RunError as error:
        raise RunError(f"{error}; if the controller runs, stop it first") from None
    gathering = withdrawal.Gathering(inventory)
    print(f"Waiting for {len(gathering.names)} switches to connect.", flush=True)
    switches = gathering.wait(endpoint.registry, wait_s)
    spare_paths = bool(inventory.allotment) and len(switches) < len(gathering.names)
    removed, failures = withdrawal.withdraw(switches, spare_paths=spare_paths)
    for name, held in removed.items():
        print(f"{name}: removed {len(held.cookies)} flows and {len(held.groups)} groups")
    absent = [name for name in gathering.names.values() if name not in {*removed, *failures}]
    problems = [*failures.values()] + [
        f"switch {name} did not connect to {openflow_host} port {openflow_port}" for name in absent
    ]
    if problems:
        spared = ", so the paths on the others are left to lapse" * spare_paths
        raise RunError("\n".join([*problems, f"our rules may still be there{spared}"]))


def agent(
    scenario: ScenarioName,
    site: Annotated[str, typer.Option(metavar="NAME", help="The site to decide for.")],
    etcd: Annotated[list[str], typer.Option(metavar="URL", help="Repeat it for members.")],
    etcd_prefix: Annotated[str, typer.Option(help="Of this run's keys.")] = "/telcocdn-agents",
    previous: Annotated[
        Path | None, typer.Option(metavar="PLAN.json", help="The placement to start from.")
    ] = None,
    patience: Annotated[
        str, typer.Option(metavar="TIME", help="How long to wait for a missing agent.")
    ] = "60 s",
    out: Annotated[Path | None, typer.Option(metavar="PLAN.json", help="Write the plan.")] = None,
    overrides: Overrides = None,
) -> None:
    """Run one site's part of the planner `holistic`, taking turns with other agents."""
    from dataclasses import replace

    from controller.holistic_agent import Agent
    from controller.state.etcd import Etcd
    from telcocdn.cli.commands import check_plan_file, previous_plan
    from telcocdn.formats.io.documents import write_json
    from telcocdn.formats.plan_writer import plan_document
    from telcocdn.formats.scenario.loader import load_scenario
    from telcocdn.model.units import TIME
    from telcocdn.planners import after_channels, check_planners, completed
    from telcocdn.report.summary import print_plan

    loaded = load_scenario(scenario, overrides=overrides or ())
    with at(scenario):
        check_planners(loaded)
    check_plan_file(out, scenario)
    with at("--site"):
        number = loaded.topology.site(site)
    with at("--etcd"):
        Etcd(etcd, etcd_prefix)
    with at("--patience"):
        timeout_s = TIME.parse(patience)
    held = previous_plan(previous, loaded)
    start = loaded.planners.get("holistic", {}).get("start", "previous")
    told, live = after_channels(loaded, "holistic")
    ours = Agent(replace(told, previous=held), number, start, lambda: Etcd(etcd, etcd_prefix))
    plan, missing = ours.run(timeout_s)
    plan = completed(loaded, plan, "holistic", live)
    if out:
        write_json(out, plan_document(loaded, plan))
    print_plan(loaded, plan, held)
    if missing:
        warn(f"no agent answered for {', '.join(missing)}; the copies there stay as they were")

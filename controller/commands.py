"""`telcocdn controller` and `agent`. Imports wait for the call, to keep `--help` quick."""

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
    warn,
)
from telcocdn.errors import InputError, at
from telcocdn.plugins import use_plugin_files


def _pem(text: str) -> object:
    return typer.Option(metavar="FILE", help=text)


def controller(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The inventory file.")],
    openflow_host: Annotated[str, typer.Option(help="Address for switches.")] = "127.0.0.1",
    openflow_port: Annotated[int, typer.Option(min=1, max=65535, help="Port for switches.")] = 6653,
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
    tls_cert: Annotated[Path | None, _pem("The certificate to show to switches.")] = None,
    tls_key: Annotated[Path | None, _pem("Its private key.")] = None,
    tls_ca: Annotated[Path | None, _pem("The authority that signs switches' certificates.")] = None,
    ryu: Annotated[bool, typer.Option("--ryu", help="Run on Ryu 4.34, not on os-ken.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Plan, print the rules for ovs-ofctl, and end.")
    ] = False,
    plugins: Plugins = None,
) -> None:
    """Run the OpenFlow controller: plan, install the paths and instruct the caches."""
    if ryu:
        from controller.openflow.ryu_loader import load_ryu

        load_ryu()
    from telcocdn.cli.commands import checked_inventory

    use_plugin_files(plugins or ())
    inventory = checked_inventory(config)
    if dry_run:
        from controller.rules.compiler import compile_rules
        from controller.rules.ofctl import rule_lines
        from telcocdn.planners import make_plan

        routes = make_plan(inventory.scenario, inventory.planner).routes
        print("\n".join(rule_lines(inventory, compile_rules(inventory, routes))))
        return

    from controller.openflow.channel import Listener, listen, tls_context
    from controller.service import serve
    from controller.state.backend import Backend, FolderBackend
    from controller.state.etcd import Etcd
    from telcocdn.formats.site_plan import server_url

    token = control_token([host, openflow_host])
    tls = tls_context(tls_cert, tls_key, tls_ca) if tls_cert and tls_key and tls_ca else None
    if not tls and (tls_cert or tls_key or tls_ca):
        raise InputError("TLS takes all three of --tls-cert, --tls-key and --tls-ca")
    if etcd and state:
        raise InputError("with --etcd the state is kept there; leave out --state")
    with at("--etcd"):
        urls = [server_url(url) for url in etcd or ()]
    switches, api = Listener(openflow_host, openflow_port, tls), listen(host, port)
    backend: Backend = (
        Etcd(urls, etcd_prefix) if urls else FolderBackend(state or config.with_suffix(".state"))
    )
    if not token:
        warn(f"without {TOKEN_VARIABLE}, caches take no orders and the API changes nothing")
    serve(inventory, backend, token, switches, api)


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
    from telcocdn.formats.site_plan import server_url
    from telcocdn.model.units import TIME
    from telcocdn.planners import check_planners, completed
    from telcocdn.report.summary import print_plan

    loaded = load_scenario(scenario, overrides=overrides or ())
    with at(scenario):
        check_planners(loaded)
    check_plan_file(out, scenario)
    with at("--site"):
        number = loaded.topology.site(site)
    with at("--etcd"):
        urls = [server_url(url) for url in etcd]
    with at("--patience"):
        timeout_s = TIME.parse(patience)
    held = previous_plan(previous, loaded)
    start = loaded.planners.get("holistic", {}).get("start", "previous")
    ours = Agent(replace(loaded, previous=held), number, start, lambda: Etcd(urls, etcd_prefix))
    plan, missing = ours.run(timeout_s)
    plan = completed(loaded, plan, "holistic")
    if out:
        write_json(out, plan_document(loaded, plan))
    print_plan(loaded, plan, held)
    if missing:
        warn(f"no agent answered for {', '.join(missing)}; the copies there stay as they were")

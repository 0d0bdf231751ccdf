"""The Mininet network of a topology. It runs inside the testbed's namespaces only."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mininet.link import Intf
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from emulation.network import layout
from emulation.network.congestion import DEFAULT_CONGESTION_CONTROL
from emulation.network.links import has_netem, shape, start_delay_lines
from emulation.network.ovs import has_kernel_datapath, start_ovs, widen_packet_sockets
from emulation.system.processes import Processes
from emulation.system.tools import run
from telcocdn.errors import RunError
from telcocdn.model.topology import Topology

HOST_MTU = 1496  # A path's label takes four bytes.
_NO_IPV6 = "net.ipv6.conf.all.disable_ipv6=1", "net.ipv6.conf.default.disable_ipv6=1"
_UNHINDERED_BPS = 50e6


class Network:
    """A running Mininet network built from a topology.

    Each node has a switch and a server, and each site also has a host for its viewers.
    """

    def __init__(
        self,
        topology: Topology,
        processes: Processes,
        congestion_control: str = DEFAULT_CONGESTION_CONTROL,
    ) -> None:
        if os.getpid() != 1:
            raise RunError("a network is built through run_isolated, never on the host")
        self.congestion_control = congestion_control
        kernel, netem = has_kernel_datapath(), has_netem()
        self.datapath = "kernel" if kernel else "user"
        self.delays = "netem" if netem else "wirefilter"
        run("sysctl", "-qew", *_NO_IPV6)
        switch_daemon = start_ovs(processes)

        setLogLevel("error")
        Mininet.inited = True  # Mininet's set-up would change machine-wide sysctls.
        self._net = Mininet(controller=None, build=False)
        self._net.addController("c0", RemoteController, ip="127.0.0.1", port=layout.OPENFLOW_PORT)
        nodes = range(len(topology.names))
        self._switches = [self._add_switch(node) for node in nodes]
        self.servers = [self._add_host(n, layout.server(n), layout.SERVER_PORT) for n in nodes]
        self.viewers = [self._add_host(n, layout.viewer(n), layout.VIEWER_PORT) for n in nodes[:-1]]
        for node in nodes:
            self._add_management_link(node)

        links = layout.all_links(topology)
        delayed = [link for link in links if link.delay_s and not netem]
        start_delay_lines(processes, delayed)
        for link in links:
            self._join(link.a, link.b, exists=link in delayed)
        self._net.built = True
        self._net.start()
        self._links, self._netem = links, netem
        shape(links, netem=netem)
        if not kernel:
            widen_packet_sockets(switch_daemon)

    @contextmanager
    def unhindered(self) -> Iterator[None]:
        """Temporarily speed up the slow links, for set-up work whose timing is not measured."""
        fast = [replace(k, capacity_bps=max(k.capacity_bps, _UNHINDERED_BPS)) for k in self._links]
        shape(fast, netem=self._netem)
        yield
        shape(self._links, netem=self._netem)

    def _add_switch(self, node: int) -> Any:
        return self._net.addSwitch(
            layout.switch_name(node),
            OVSSwitch,
            dpid=f"{node + 1:016x}",
            datapath=self.datapath,
            protocols="OpenFlow13",
            batch=True,
        )

    def _add_host(self, node: int, address: layout.Host, port: int) -> Any:
        host = self._net.addHost(address.name)
        # Without tcp_no_metrics_save, one planner's run would inherit TCP metrics from another's.
        _on(host, "sysctl", "-qew", *_NO_IPV6, "net.ipv4.tcp_no_metrics_save=1")
        self._net.addLink(host, self._switches[node], 0, port, addr1=address.mac, intfName1="data")
        # The userspace datapath passes on neither unfinished checksums nor oversized frames.
        _on(host, "ethtool", "-K", "data", "tx", "off", "tso", "off", "gso", "off")
        # A route takes any congestion control; the sysctl, only those that the machine allows.
        tcp = f"congctl {self.congestion_control}"
        _ip(
            host,
            "link set lo up",
            f"link set data mtu {HOST_MTU} up",
            f"address add {address.ip}/32 dev data",
            f"route add {layout.DATA_NETWORK} via {layout.GATEWAY_IP} dev data onlink {tcp}",
        )
        return host

    def _add_management_link(self, node: int) -> None:
        """Keep control traffic off the measured links."""
        host, name = self.servers[node], f"m{node + 1}"
        near, far = layout.management_ips(node)
        _ip(
            None,
            f"link add {name} type veth peer name management netns {host.pid}",
            f"address add {near}/30 dev {name}",
            f"link set {name} up",
        )
        Path(f"/proc/sys/net/ipv4/conf/{name}/forwarding").write_text("1")
        _ip(
            host,
            f"address add {far}/30 dev management",
            "link set management up",
            f"route add {layout.MANAGEMENT_NETWORK} via {near}",
        )

    def _join(self, a: int, b: int, *, exists: bool) -> None:
        names, ports = (layout.interface(a, b), layout.interface(b, a)), map(layout.port_to, (b, a))
        switches = self._switches[a], self._switches[b]
        if exists:
            for name, switch, port in zip(names, switches, ports, strict=True):
                Intf(name, node=switch, port=port)
        else:
            self._net.addLink(*switches, *ports, intfName1=names[0], intfName2=names[1])


def _on(host: Any, *command: str, stdin: str = "") -> None:
    run(*(["mnexec", "-a", host.pid] if host else []), *command, stdin=stdin)


def _ip(host: Any, *commands: str) -> None:
    _on(host, "ip", "-batch", "-", stdin="\n".join(commands) + "\n")

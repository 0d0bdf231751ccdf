"""The ARP responder, which answers for hosts so that no request is flooded round a loop."""

import struct
from ipaddress import IPv4Address

from telcocdn.formats.inventory import Inventory

_FRAME = struct.Struct("!6s6s8sH6s4s6s4s")
_IPV4_OVER_ETHERNET = bytes.fromhex("0806 0001 0800 06 04")
_REQUEST, _REPLY = 1, 2
_SHORTEST_FRAME = 60


def arp_reply(inventory: Inventory, in_port: int, node: int, frame: bytes) -> bytes | None:
    """Return the answer to a request that came in at a node's port, if it is ours to give."""
    if len(frame) < _FRAME.size or not (gateway := inventory.gateway):
        return None
    _, _, kind, operation, asker_mac, asker_ip, _, wanted_ip = _FRAME.unpack_from(frame)
    if (kind, operation) != (_IPV4_OVER_ETHERNET, _REQUEST) or asker_ip == wanted_ip:
        return None
    wanted = IPv4Address(wanted_ip)
    if wanted != gateway.ip and _owner(inventory, wanted) in (None, (node, in_port)):
        return None  # Nobody has the address, or its owner is on the asker's own wire.
    # Switches forward by IP address and write the receiver's MAC address at the last hop.
    mac = bytes.fromhex(gateway.mac.replace(":", ""))
    reply = _FRAME.pack(asker_mac, mac, kind, _REPLY, mac, wanted_ip, asker_mac, asker_ip)
    return reply.ljust(_SHORTEST_FRAME, b"\0")


def _owner(inventory: Inventory, address: IPv4Address) -> tuple[int, int] | None:
    """Return the node and port of the longest prefix that holds an address."""
    matches = []
    for number, node in inventory.switches.items():
        for server in node.servers:
            if server.ip == address:
                return number, server.port
        matches += [
            (v.prefix.prefixlen, number, v.port) for v in node.viewers if address in v.prefix
        ]
    return max(matches)[1:] if matches else None

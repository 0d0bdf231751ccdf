import pytest
from os_ken.lib.packet import arp, ethernet, packet

from controller.openflow.arp import arp_reply
from emulation.network.layout import GATEWAY_MAC, VIEWER_PORT
from tests.support.flow_tables import inventory_of
from tests.support.scenarios import triangle

ASKER = "02:00:00:01:01:02", "10.1.1.2"
INVENTORY = inventory_of(triangle())


def request(wanted, opcode=arp.ARP_REQUEST):
    frame = ethernet.ethernet("ff:ff:ff:ff:ff:ff", ASKER[0], 0x0806) / arp.arp_ip(
        opcode, *ASKER, "00:00:00:00:00:00", wanted
    )
    frame.serialize()
    return bytes(frame.data)


@pytest.mark.parametrize("wanted", ["10.0.0.1", "10.1.0.2", "10.3.0.2", "10.2.1.77"])
def test_the_gateway_and_other_ports_hosts_are_answered_for(wanted):
    head, body, *_ = packet.Packet(arp_reply(INVENTORY, VIEWER_PORT, 0, request(wanted)))
    assert (head.dst, head.src, body.opcode) == (ASKER[0], GATEWAY_MAC, arp.ARP_REPLY)
    assert (body.src_mac, body.src_ip, body.dst_mac, body.dst_ip) == (GATEWAY_MAC, wanted, *ASKER)


@pytest.mark.parametrize(
    "frame",
    [
        request("10.9.9.9"),
        request("10.1.1.3"),
        request(ASKER[1]),
        request("10.0.0.1", arp.ARP_REPLY),
        request("10.0.0.1")[:30],
    ],
    ids=["unknown", "on the same wire", "announcement", "reply", "cut short"],
)
def test_the_rest_gets_no_answer(frame):
    assert arp_reply(INVENTORY, VIEWER_PORT, 0, frame) is None

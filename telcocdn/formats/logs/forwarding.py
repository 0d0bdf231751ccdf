"""The viewer's address behind a proxy or load balancer, as `X-Forwarded-For` gives it."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

_BETWEEN = re.compile(r"(?:[\s,+]|%20|%2[Cc]|\\x20)+")
_FIELD = re.compile(r'(?:([\w-]+)=)?(?:"((?:[^"\\]|\\.)*+)"|((?:[^\s,]|, ?)+))')
_NAMED = re.compile(r"(?i)forward|xff|real.?ip")
_LIST = re.compile(r"(?:[\da-fA-F.:\[\], ]|unknown){3,1000}")
_PORTLESS = re.compile(
    r"(?:::ffff:)?(?:\d{1,3}\.){3}\d{1,3}|(?:[\da-fA-F]{0,4}:){2,7}[\da-fA-F]{0,4}"
)
_MOST_HOPS = 20


def address_in(client: str) -> IPv4Address | IPv6Address | None:
    """Parse a client's IP address, which may be followed by a port."""
    for text in client, client.rpartition(":")[0]:
        with suppress(ValueError):
            address = ip_address(text.strip("[]"))
            return getattr(address, "ipv4_mapped", None) or address
    return None


def addresses_in(listed: str) -> list[str]:
    """Return the addresses in a forwarding list, from the viewer's to the last proxy's."""
    return list(filter(address_in, _BETWEEN.split(listed, _MOST_HOPS)))


def forwarding_field(rest: str) -> str:
    """Return the forwarding list among the fields that follow a combined log line's size."""
    if rest.count('"') == 4 and rest.endswith('"') and rest.startswith('"'):
        return ""  # Only the referrer and the user agent.
    for place, (name, quoted, bare) in enumerate(_FIELD.findall(rest[:10_000])):
        if name and _NAMED.search(name):
            return str(quoted or bare)
        # Other addresses, such as an upstream server's, have a port or come later and bare.
        if not name and _LIST.fullmatch(listed := quoted or bare * (place == 2)):
            hops = [hop.strip() for hop in listed.split(",") if hop.strip() != "unknown"]
            if hops and _PORTLESS.fullmatch(hops[0]):
                return str(listed)
    return ""

"""The OpenFlow app: switch connections, link discovery, ARP, statistics and rule installation."""

"""The controller's client for one cache."""

import signal

from controller.caches.client import CacheClient
from controller.caches.connection import Credentials
from controller.caches.site_plans import Parts
from controller.journal import Journal
from emulation.system.tools import wait_for
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.tls import client_context
from tests.support.certificates import Authority
from tests.support.clock import FakeClock
from tests.support.programs import TOKEN
from tests.support.scenarios import triangle


def test_a_bad_renewal_of_a_caches_certificate_is_noticed(programs, servers, tmp_path):
    authority, clock = Authority(tmp_path), FakeClock()
    cert, key = authority.issue("cache", "127.0.0.1")
    options = "--tls-cert", cert, "--tls-key", key
    cache = programs.cache(servers.origin(tmp_path), cores=0, options=options)
    sites = {"A": {"caches": [{"url": f"https://127.0.0.1:{cache.port}"}]}}
    document = {"version": 2, "scenario": "unused", "forwarding": "none", "sites": sites}
    inventory = read_inventory(document, read_scenario(triangle()))
    client = CacheClient(
        inventory.servers[0], 0, "A", Parts(inventory), Journal(), clock, lambda: None
    )
    client.lead(Credentials(TOKEN, None, client_context(authority.path)))
    client.step()
    assert client.healthy

    authority.issue("cache", "elsewhere.example")
    cache.process.send_signal(signal.SIGHUP)
    wait_for("the verdict", lambda: (clock.sleep(10), client.step(), not client.healthy)[-1], 20)
    assert "its certificate is refused: IP address mismatch" in client.silence
    client.stop()

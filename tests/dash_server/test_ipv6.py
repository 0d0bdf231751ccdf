"""The three servers, as processes that reach each other at IPv6 addresses."""

import json
import socket
from types import SimpleNamespace

import pytest

from emulation.system.tools import wait_for
from tests.support.certificates import Authority
from tests.support.programs import call, film, telcocdn, way

pytestmark = pytest.mark.thorough


@pytest.fixture(params=["::1", "::"])
def hosts(request):
    """The options for an IPv6 address, and for the one at which `programs` awaits a server."""
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("loopback has no IPv6 address")
    return "--host", request.param, "--host", "127.0.0.1"


def by_ipv6(server, scheme="http"):
    server.url = f"{scheme}://[::1]:{server.port}"
    return server


def test_a_viewer_is_steered_and_served_by_a_peer(programs, packaged, tmp_path, hosts):
    origin, log = by_ipv6(programs.start("origin", packaged, *hosts)), tmp_path / "access.log"
    options = *hosts, "--workers=2", "--access-log", log
    west = by_ipv6(programs.cache(origin, "west", options=hosts))
    east = by_ipv6(programs.cache(origin, "east", options=options))
    west.follow("west", videos=film(stored=["0"]))
    videos = film(serve={"0": [way("west")]})
    east.follow("east", videos=videos, peers={"west": west}, cooperative=True)
    wait_for("the peer's holdings", lambda: not east.status()["unheard_peers"])

    regions = [{"prefixes": ["::1/128"], "pathways": ["east"]}]
    urls = {"west": west.url, "east": east.url}
    table = {"ttl_s": 1, "urls": urls, "regions": regions, "elsewhere": ["west"]}
    (tmp_path / "steering").write_text(json.dumps(table))
    controller = by_ipv6(programs.start("origin", tmp_path, *hosts))
    steer = by_ipv6(programs.start("steer", "--controller", controller.url, *hosts))
    wait_for("the table", lambda: steer.get("/_telcocdn/steering").ok)
    redirect = call("GET", f"{steer.url}/a?b", allow_redirects=False)
    assert redirect.headers["Location"] == f"{east.url}/a?b"
    played = telcocdn("play", f"{steer.url}/film/manifest.mpd", "--abr=fixed", "--json")
    assert json.loads(played.stdout)["segments"] == 8
    wait_for("the log", lambda: log.read_text().count('"source":"peer"') >= 8)
    assert {json.loads(line)["client"] for line in log.read_text().splitlines()} == {"::1"}


def test_the_origin_is_named_in_brackets(programs, hosts):
    with socket.create_server(("::1", 0), family=socket.AF_INET6) as listening:
        origin = by_ipv6(SimpleNamespace(port=listening.getsockname()[1]))
        cache = programs.cache(origin, options=hosts)
        with socket.create_connection(("::1", cache.port), 30) as viewer:
            viewer.sendall(b"GET /old HTTP/1.0\r\n\r\n")
            listening.settimeout(30)
            with listening.accept()[0] as asked, viewer.makefile("rb") as answer:
                assert f"Host: [::1]:{origin.port}\r\n" in asked.recv(4096).decode()
                moved = f"Location: {origin.url}/new\r\nContent-Length: 0"
                asked.sendall(f"HTTP/1.1 302 Found\r\n{moved}\r\n\r\n".encode())
                assert b"Location: /new\r\n" in answer.read()


def test_a_certificate_may_name_an_ipv6_address(programs, packaged, tmp_path, hosts):
    authority = Authority(tmp_path)
    cert, key = authority.issue("origin", "::1")
    origin = programs.start("origin", packaged, *hosts, "--tls-cert", cert, "--tls-key", key)
    cache = programs.cache(by_ipv6(origin, "https"), options=["--tls-ca", authority.path])
    assert cache.source("/film/0/1.m4s") == "origin"
